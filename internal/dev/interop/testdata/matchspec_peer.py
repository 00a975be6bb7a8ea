"""Answers questions about specs and versions with py-rattler.

Reads versions, specs and records as JSON. Prints each version's rank, and for each spec a 0 or 1
for every version and for every record of the spec's name.
"""

import json
import sys
from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise

from rattler import BuildString, MatchSpec, PackageRecord, Version, VersionSpec


def bits(answers: Iterable[bool]) -> str:
    return "".join("1" if answer else "0" for answer in answers)


def ranks(versions: list[Version]) -> list[int]:
    order = sorted(range(len(versions)), key=versions.__getitem__)
    result = [0] * len(versions)
    for before, after in pairwise(order):
        result[after] = result[before] + (versions[before] < versions[after])
    return result


def main() -> None:
    question = json.load(sys.stdin)
    versions = [Version(text) for text in question["versions"]]
    records: dict[str, list[PackageRecord]] = defaultdict(list)
    for r in question["records"]:
        record = PackageRecord(r["name"], r["version"], BuildString(r["build"]), r["build_number"], "noarch")
        records[r["name"]].append(record)
    specs = [MatchSpec(text) for text in question["specs"]]
    constraints = {str(spec.version) for spec in specs if spec.version}
    answers = {text: bits(map(VersionSpec(text).matches, versions)) for text in constraints}
    answer = {
        "ranks": ranks(versions),
        "names": [spec.name.normalized for spec in specs],
        "constraints": [str(spec.version or "") for spec in specs],
        "version_matches": answers,
        "record_matches": [bits(map(spec.matches, records[spec.name.normalized])) for spec in specs],
    }
    json.dump(answer, sys.stdout)


if __name__ == "__main__":
    main()
