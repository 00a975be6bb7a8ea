"""What conda-index and rattler make of archives, patches and records.

Usage: indexing_peer.py build CHANNEL | index CHANNEL | patch DIR | read URL SHARDED NAME...
"""

import asyncio
import json
import os
import sys
import tempfile
from pathlib import Path
from types import ModuleType
from typing import Any

import msgpack
import zstandard


def stand_in_for_conda() -> None:
    """conda-index imports two names from conda, which pip cannot install. Records depend on neither."""
    for name in ("conda", "conda.base", "conda.base.constants", "conda.models", "conda.models.version"):
        sys.modules[name] = ModuleType(name)
    vars(sys.modules["conda.base.constants"])["PLATFORM_DIRECTORIES"] = ("linux-64", "noarch", "osx-64")
    vars(sys.modules["conda.models.version"])["VersionOrder"] = None


def build(channel: Path) -> None:
    """Make archives of both formats with conda-package-handling."""
    from conda_package_handling.api import create

    base = {"version": "1.0", "build": "h0_2", "build_number": 2, "timestamp": 1700000000000}
    packages: list[tuple[dict[str, Any], Any]] = [
        ({"name": "plain", "subdir": "linux-64", "depends": []}, None),
        (
            {"name": "native", "subdir": "linux-64", "depends": ["plain >=1"], "license": "MIT © é"}
            | {"arch": "x86_64", "platform": "linux", "has_prefix": True, "target-triplet": "x", "mtime": 1}
            | {"constrains": ["other <2"], "track_features": "a b", "custom": {"b": [1, 2.5], "a": True}},
            {"weak": ["native >=1.0,<2"], "strong": ["plain"]},
        ),
        ({"name": "pure", "subdir": "noarch", "noarch": "python", "depends": ["python"], "arch": None}, {}),
    ]
    for index, run_exports in packages:
        files = {"info/index.json": json.dumps(base | index), "info/about.json": "{}", "lib/data": "x" * 3_000_000}
        if run_exports is not None:
            files["info/run_exports.json"] = json.dumps(run_exports)
        folder = channel / index["subdir"]
        folder.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory() as prefix:
            for name, text in files.items():
                Path(prefix, name).parent.mkdir(exist_ok=True)
                Path(prefix, name).write_text(text)
            for extension in (".conda", ".tar.bz2"):
                create(prefix, list(files), f"{index['name']}-1.0-h0_2{extension}", str(folder))


def index(channel: Path) -> dict[str, Any]:
    """Return the records in conda-index's shards, by SUBDIR/FILE."""
    from conda_index.index import ChannelIndex

    indexer = ChannelIndex(
        channel, None, threads=1, write_shards=True, write_current_repodata=False, write_run_exports=True
    )
    patches = channel.parent / "patches.tar.bz2"
    indexer.index(str(patches) if patches.exists() else None)
    records = {}
    for path in channel.glob("*/repodata_shards.msgpack.zst"):
        for digest in unpack(path)["shards"].values():
            shard = unpack(path.parent / f"{digest.hex()}.msgpack.zst")
            for name, record in (shard["packages"] | shard["packages.conda"]).items():
                records[f"{path.parent.name}/{name}"] = record
    return records


def unpack(path: Path) -> dict[str, Any]:
    return dict(msgpack.unpackb(zstandard.decompress(path.read_bytes(), 1 << 26)))


def patch(folder: Path) -> dict[str, Any]:
    """Return the folder's repodata after conda-index has applied its patches."""
    from conda_index.index import _apply_instructions

    repodata, instructions = (
        json.loads((folder / name).read_text()) for name in ("repodata.json", "patch_instructions.json")
    )
    patched = _apply_instructions(folder.name, repodata, instructions)
    records = patched["packages"] | patched["packages.conda"] | {name: {} for name in patched["removed"]}
    return {f"{folder.name}/{name}": record for name, record in records.items()}


async def read(url: str, sharded: bool, names: list[str]) -> dict[str, Any]:
    """Return the records of some packages as rattler's gateway reads them."""
    from rattler import Channel, Gateway, SourceConfig

    with tempfile.TemporaryDirectory() as cache:
        gateway = Gateway(cache_dir=Path(cache), default_config=SourceConfig(sharded_enabled=sharded))
        found = await gateway.query([Channel(url)], ["noarch", "linux-64"], names, recursive=False)
    return {f"{record.url}": {} for records in found for record in records}


def main(command: str, where: str, *rest: str) -> None:
    stand_in_for_conda()
    result: dict[str, Any] | None
    if command == "read":
        result = asyncio.run(read(where, rest[0] == "true", list(rest[1:])))
    else:
        result = {"build": build, "index": index, "patch": patch}[command](Path(where))
    json.dump(result or {}, sys.stdout, default=bytes.hex)
    sys.stdout.flush()
    os._exit(0)  # rattler's threads can abort the interpreter while it shuts down


if __name__ == "__main__":
    main(*sys.argv[1:])
