"""Solves a spec for linux-64 with py-rattler, and prints each chosen file with its hash.

solve_rattler.py CHANNEL CACHE SPEC
"""

import asyncio
import os
import sys
from pathlib import Path

from rattler import BuildString, Channel, Gateway, GenericVirtualPackage, PackageName, Version, solve

SYSTEM = {"__glibc": "2.39", "__linux": "6.8", "__unix": "0"}


async def main(channel: str, cache: str, spec: str) -> None:
    records = await solve(
        [Channel(channel)],
        [spec],
        gateway=Gateway(cache_dir=Path(cache)),
        platforms=["linux-64", "noarch"],
        virtual_packages=[
            GenericVirtualPackage(PackageName(n), Version(v), BuildString("0")) for n, v in SYSTEM.items()
        ],
    )
    for record in sorted(records, key=lambda r: r.file_name):
        print(record.file_name, (record.sha256 or b"").hex())


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
    sys.stdout.flush()
    os._exit(0)  # rattler's threads can abort the interpreter while it shuts down
