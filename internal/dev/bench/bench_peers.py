"""The Python sides of the benchmark. Each times only its work, not Python's start or its imports."""

import asyncio
import importlib.util
import json
import os
import resource
import subprocess
import sys
import time
import types
from collections.abc import Callable
from pathlib import Path

Work = Callable[[], int]
proxies: list[subprocess.Popen[str]] = []


def json_load(channel: str, *subdirs: str) -> Work:
    """Loads the given subdirs' repodata.json, or every one."""
    files = [Path(channel, s, "repodata.json") for s in subdirs] or sorted(Path(channel).glob("*/repodata.json"))

    def work() -> int:
        for file in files:
            with file.open("rb") as stream:
                loaded.append(json.load(stream))
        return sum(len(data["packages"]) + len(data["packages.conda"]) for data in loaded)

    loaded: list[dict[str, dict[str, object]]] = []  # freed after the clock stops
    return work


def rattler_fetch(url: str, cache: str, name: str) -> Work:
    from rattler import Channel, Gateway

    async def query() -> int:
        found = await Gateway(cache_dir=Path(cache)).query([Channel(url)], ["linux-64", "noarch"], [name])
        return sum(len(records) for records in found)

    return lambda: asyncio.run(query())


def start_proxy(command: tuple[str, ...]) -> str:
    proxies.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
    return next(proxies[-1].stdout or iter([""])).strip()


def cold_proxy(cache: str, name: str, *command: str) -> Work:
    """The proxy's start is part of the work."""
    importlib.import_module("rattler")
    return lambda: rattler_fetch(start_proxy(command), cache, name)()


def warm_proxy(cache: str, name: str, *command: str) -> Work:
    """Another client has asked the proxy for the same before."""
    url = start_proxy(command)
    rattler_fetch(url, cache + "/earlier", name)()
    return rattler_fetch(url, cache, name)


def rattler_index(channel: str) -> Work:
    from rattler.index import index_fs

    def work() -> int:
        asyncio.run(index_fs(Path(channel), write_zst=True, write_shards=True))
        return 0

    return work


def stand_in_for_conda() -> None:
    """conda-index imports conda, which PyPI lacks, but uses it only for files that are not written here."""
    if importlib.util.find_spec("conda") is None:
        for name in ("conda", "conda.base", "conda.base.constants", "conda.models", "conda.models.version"):
            sys.modules[name] = types.ModuleType(name)
        vars(sys.modules["conda.base.constants"])["PLATFORM_DIRECTORIES"] = ("linux-64", "noarch")
        vars(sys.modules["conda.models.version"])["VersionOrder"] = None


def conda_index(channel: str) -> Work:
    stand_in_for_conda()
    from conda_index.index import ChannelIndex

    def work() -> int:
        ChannelIndex(channel, None, write_zst=True, write_shards=True, write_current_repodata=False).index(None)
        return 0

    return work


def cpu() -> tuple[float, float]:
    used = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    return sum(u.ru_utime for u in used), sum(u.ru_stime for u in used)


def main(side: str, *arguments: str) -> None:
    sides: list[Callable[..., Work]] = [json_load, rattler_fetch, cold_proxy, warm_proxy, rattler_index, conda_index]
    try:
        work = {s.__name__: s for s in sides}[side](*arguments)
        before, began = cpu(), time.perf_counter()
        records = work()
        wall, after = time.perf_counter() - began, cpu()
    finally:
        for proxy in proxies:
            proxy.terminate()
            proxy.wait()
    print(records, wall, after[0] - before[0], after[1] - before[1], flush=True)
    os._exit(0)  # rattler's threads can abort the interpreter while it shuts down


if __name__ == "__main__":
    main(*sys.argv[1:])
elif __name__ == "__mp_main__":  # one of conda-index's workers
    stand_in_for_conda()
