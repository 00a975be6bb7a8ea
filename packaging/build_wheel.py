"""Hatchling's hooks: they give the wheel its version, its platform and the program.

TUFSHARD_PROGRAM and TUFSHARD_WHEEL_PLATFORM name a program that is built already, and its wheel tag.
"""

import os
import re
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface


def git(root: str, *args: str) -> str:
    """Returns nothing outside a clone."""
    if not shutil.which("git"):
        return ""
    return subprocess.run(["git", "-C", root, *args], capture_output=True, text=True, check=False).stdout.strip()


def version_of(root: str) -> str:
    """A release's tag, such as v1.2.0, or else the commit."""
    tag = os.environ.get("VERSION") or git(root, "describe", "--tags", "--match", "v*", "--dirty")
    if release := re.fullmatch(r"v?(\d+(\.\d+)*((a|b|rc)\d+)?)", tag):
        return release[1]
    return "0.0.0+g" + (git(root, "rev-parse", "--short=12", "HEAD") or "unknown")


class Version(MetadataHookInterface):
    def update(self, metadata: dict[str, object]) -> None:
        metadata["version"] = version_of(self.root)


class Program(BuildHookInterface):  # type: ignore[type-arg]  # its parameters differ between releases
    def initialize(self, _version: str, build_data: dict[str, object]) -> None:
        self.scratch = tempfile.TemporaryDirectory()
        program = Path(os.environ.get("TUFSHARD_PROGRAM") or self.build())
        platform = os.environ.get("TUFSHARD_WHEEL_PLATFORM") or re.sub(r"[-.]", "_", sysconfig.get_platform())
        build_data.update(pure_python=False, tag=f"py3-none-{platform}", shared_scripts={str(program): program.name})

    def build(self) -> Path:
        if not shutil.which("go"):
            raise SystemExit("tufshard is built from source with Go; install that first")
        stamp = f"-X main.version={version_of(self.root)} -X main.commit={git(self.root, 'rev-parse', 'HEAD')}"
        command = ["go", "build", "-ldflags", f"-s -w {stamp}", "-o", self.scratch.name]
        env = {**os.environ, "CGO_ENABLED": "0", "GOTOOLCHAIN": "go1.27.3"}
        subprocess.run([*command, "./cmd/tufshard"], cwd=self.root, env=env, check=True)
        return next(Path(self.scratch.name).iterdir())
