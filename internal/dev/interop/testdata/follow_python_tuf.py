"""Verifies packages with unmodified python-tuf, and keeps its trust between runs.

follow_python_tuf.py URL ROOT CACHE SUBDIR NAME...
"""

import hashlib
import sys
from pathlib import Path

from tuf.ngclient.updater import Updater


def download(root: bytes, cache: Path, metadata_url: str, targets_url: str, target: str) -> bytes:
    """Continues from the newest trusted root, for as long as the initial one is the same."""
    state = cache / hashlib.sha256(root).hexdigest()
    known = state.exists()
    state.mkdir(parents=True, exist_ok=True)
    updater = Updater(str(state), metadata_url, str(state), targets_url, bootstrap=None if known else root)
    info = updater.get_targetinfo(target)
    if info is None:
        sys.exit(f"no target {target}")
    return Path(updater.download_target(info)).read_bytes()


def main(url: str, root: str, cache: str, subdir: str, *names: str) -> None:
    shipped = Path(root).read_bytes()
    for name in names:
        anchor = download(shipped, Path(cache), f"{url}/tuf/top/", f"{url}/tuf/", f"packages/{name}/root.json")
        download(anchor, Path(cache), f"{url}/tuf/packages/{name}/", f"{url}/", f"{subdir}/shards/msgpack.zst")


if __name__ == "__main__":
    main(*sys.argv[1:])
