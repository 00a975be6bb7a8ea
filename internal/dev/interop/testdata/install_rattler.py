"""Solves a spec for linux-64 with py-rattler, and installs the result.

install_rattler.py SCRATCH SPEC [CHANNEL,... [MIRROR]]

The channel defaults to $TUFSHARD_PROXY_URL. With a mirror, every request for the
channel goes there, as with pixi's `[mirrors]`. The environment is SCRATCH/env.
"""

import asyncio
import os
import sys
from pathlib import Path

from rattler import Channel, Client, Gateway, install, solve
from rattler.networking import MirrorMiddleware


async def main(scratch: str, spec: str, channel: str = "", mirror: str = "") -> None:
    channel = channel or os.environ["TUFSHARD_PROXY_URL"]
    client = Client([MirrorMiddleware({channel + "/": [mirror + "/"]})] if mirror else [])
    gateway = Gateway(cache_dir=Path(scratch, "repodata"), client=client)
    channels = [Channel(url) for url in channel.split(",")]
    records = await solve(channels, [spec], gateway=gateway, platforms=["linux-64", "noarch"])
    await install(records, Path(scratch, "env"), cache_dir=Path(scratch, "pkgs"), client=client, show_progress=False)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
    os._exit(0)  # py-rattler's threads can abort the interpreter while it shuts down
