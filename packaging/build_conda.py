"""Repacks a wheel as a conda package for one subdir and any Python: build_conda.py WHEEL SUBDIR FOLDER"""

import hashlib
import json
import sys
import tempfile
import time
import zipfile
from pathlib import Path

from conda_package_handling import api


def main(wheel: str, subdir: str, folder: str) -> None:
    version = Path(wheel).name.split("-")[1]
    files: dict[str, bytes] = {}
    with zipfile.ZipFile(wheel) as archive:
        for member in archive.namelist():
            _, is_script, name = member.partition(".data/scripts/")
            scripts = "Scripts" if subdir.startswith("win-") else "bin"
            files[f"{scripts}/{name}" if is_script else f"site-packages/{member}"] = archive.read(member)
    paths = [
        {"_path": path, "path_type": "hardlink", "sha256": hashlib.sha256(data).hexdigest(), "size_in_bytes": len(data)}
        for path, data in files.items()
    ]
    # "noarch: python" in a platform's subdir puts site-packages wherever the environment has it (CEP 20).
    index = {"name": "tufshard", "version": version, "build": "0", "build_number": 0, "subdir": subdir}
    files["info/index.json"] = json.dumps(
        {**index, "noarch": "python", "depends": ["python >=3.9"], "timestamp": int(time.time() * 1000)}
    ).encode()
    files["info/link.json"] = json.dumps({"noarch": {"type": "python"}, "package_metadata_version": 1}).encode()
    files["info/paths.json"] = json.dumps({"paths": paths, "paths_version": 1}).encode()
    with tempfile.TemporaryDirectory() as scratch:
        for path, data in files.items():
            Path(scratch, path).parent.mkdir(parents=True, exist_ok=True)
            Path(scratch, path).write_bytes(data)
            Path(scratch, path).chmod(0o755 if path.startswith("bin/") else 0o644)
        Path(folder, subdir).mkdir(exist_ok=True)
        api.create(scratch, list(files), f"tufshard-{version}-0.conda", str(Path(folder, subdir).resolve()))


if __name__ == "__main__":
    main(*sys.argv[1:])
