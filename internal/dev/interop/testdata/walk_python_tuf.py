"""Walks from root.json to a shard with unmodified python-tuf, and prints the shard's path.

walk_python_tuf.py URL ROOT CACHE NAME SUBDIR
"""

import sys
from pathlib import Path

from tuf.ngclient.updater import Updater


def download(root: Path, cache: Path, metadata_url: str, targets_url: str, target: str) -> Path:
    cache.mkdir()
    updater = Updater(str(cache), metadata_url, str(cache), targets_url, bootstrap=root.read_bytes())
    info = updater.get_targetinfo(target)
    if info is None:
        sys.exit(f"no target {target}")
    return Path(updater.download_target(info))


def main(url: str, root: str, cache: str, name: str, subdir: str) -> None:
    anchor = download(Path(root), Path(cache, "top"), f"{url}/tuf/top/", f"{url}/tuf/", f"packages/{name}/root.json")
    target = f"{subdir}/shards/msgpack.zst"
    print(download(anchor, Path(cache, "package"), f"{url}/tuf/packages/{name}/", f"{url}/", target))


if __name__ == "__main__":
    main(*sys.argv[1:])
