"""The conda plugin. It only passes questions on: the tufshard program does all the verifying.

`tufshard setup conda` turns it on, by naming its handler in channel_settings.
"""

from __future__ import annotations

import atexit
import json
import os
import subprocess
import sys
import sysconfig
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatch
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict
from urllib.parse import urlsplit

import conda
from conda import plugins
from conda.base.context import context
from conda.plugins import types

if TYPE_CHECKING:
    from conda.models.match_spec import MatchSpec
    from conda.models.records import PackageRecord

NAME = "tufshard"
INSTALLING = {"create", "install", "update", "upgrade", "env_create", "env_update"}


class TufshardError(conda.CondaError):
    """Unlike an HTTP error, this does not make conda go on from its cache."""

    def __init__(self, reason: str) -> None:
        wanted = f"cannot install {', '.join(requested)}: " if requested else ""
        super().__init__("%(reason)s", reason=wanted + reason)


class Answer(TypedDict):
    url: str
    error: str
    notes: list[str]


# The names that the user asked for, since a channel that fails as a whole names none.
requested: list[str] = []


def settings() -> list[Mapping[str, str]]:
    return [entry for entry in context.channel_settings if entry.get("auth", "").strip() == NAME]


def channel_urls() -> list[str]:
    return [entry["channel"] for entry in settings() if "*" not in entry["channel"]]


def program() -> str:
    """The program that came with this plugin, and never one from the PATH."""
    name = NAME + (".exe" if os.name == "nt" else "")
    beside = Path(sysconfig.get_path("scripts"), name)
    recorded = [Path(str(file.locate())) for file in metadata.files(NAME) or [] if file.name == name]
    return str(next((path for path in recorded if path.is_file()), beside))


class Helper:
    """The program's process. It ends when its input closes, so it cannot outlive conda."""

    lock = threading.RLock()
    running: Helper | None = None

    @classmethod
    def get(cls) -> Helper:
        with cls.lock:
            cls.running = cls.running or cls()
            return cls.running

    def __init__(self) -> None:
        env = {**os.environ, "TUFSHARD_CHANNELS": settings()[-1].get("channels_file", "")}
        for certificates in (context.ssl_verify, env.get("REQUESTS_CA_BUNDLE")):
            if isinstance(certificates, str) and os.path.isfile(certificates):
                env.setdefault("TUFSHARD_CA_FILE", certificates)
        for scheme in ("http", "https"):
            if proxy := context.proxy_servers.get(scheme):
                env[f"{scheme.upper()}_PROXY"] = proxy
        try:
            command = [program(), "conda-plugin", *(["--offline"] if context.offline else [])]
            self.process = subprocess.Popen(command, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        except OSError as error:
            raise TufshardError(f"the tufshard program does not start: {error}") from error
        atexit.register(self.stop)
        self.proxy_url = self.ask(configured=channel_urls())["url"]

    def ask(self, **question: str | Sequence[str] | Sequence[Mapping[str, str]]) -> Answer:
        assert self.process.stdin and self.process.stdout
        with self.lock:
            try:
                self.process.stdin.write(json.dumps(question).encode() + b"\n")
                self.process.stdin.flush()
                answer: Answer = json.loads(self.process.stdout.readline())
            except (OSError, ValueError) as error:
                raise TufshardError("the tufshard program has ended, for the reason above") from error
        if answer["error"]:
            raise TufshardError(answer["error"])
        for note in answer["notes"]:
            print(f"tufshard: {note}", file=sys.stderr)
        return answer

    def stop(self) -> None:
        with suppress(OSError, subprocess.TimeoutExpired):
            self.process.communicate(timeout=5)
        self.process.kill()


@plugins.hookimpl
def conda_auth_handlers() -> Iterator[types.CondaAuthHandler]:
    # Imported here, since every conda command loads this module and few need the network.
    from conda.gateways.connection.session import CondaHttpAuth, CondaSession
    from requests import PreparedRequest, Response
    from requests.adapters import HTTPAdapter
    from requests.auth import AuthBase

    class Direct(HTTPAdapter):
        """Reaches the helper past any HTTP proxy, whose answers nobody would have verified."""

        def send(self, request: PreparedRequest, stream: bool = False, *_: object, **__: object) -> Response:
            # conda can do without notices, and waits this long for them.
            # All else has no timeout: an archive is checked whole before its first byte comes.
            optional = request.path_url.endswith("/notices.json")
            response = super().send(request, stream=stream, timeout=5 if optional else None)
            if response.status_code == 502:
                reason = response.json()["message"]
                if not optional:
                    raise TufshardError(reason)
                print(f"tufshard: a channel's notices are not shown: {reason}", file=sys.stderr)
            return response

    class Verified(types.ChannelAuthBase):
        verified_by = NAME

        def __init__(self, channel_name: str) -> None:
            super().__init__(channel_name)
            # conda keeps one session for each handler and thread, so this is the one that it is about to use.
            session, prefix = CondaSession(auth=self), Helper.get().proxy_url
            if prefix not in session.adapters:
                session.mount(prefix, Direct(pool_maxsize=64))

        def __call__(self, request: PreparedRequest) -> PreparedRequest:
            url = Helper.get().ask(route=str(request.url))["url"]
            if not url:
                unchanged: PreparedRequest = self.otherwise(str(request.url))(request)
                return unchanged
            request.url = url
            return request

        def otherwise(self, url: str) -> AuthBase:
            """The handler that conda would have taken for another channel that our patterns match too."""
            parts, name = urlsplit(url), ""
            bare = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
            for entry in context.channel_settings:
                pattern, auth = entry.get("channel", ""), entry.get("auth", "").strip()
                if auth != NAME and (pattern == self.channel_name or "://" in pattern and fnmatch(bare, pattern)):
                    name = auth
            handler = name and context.plugin_manager.get_auth_handler(name)
            auth_handler: AuthBase = handler(self.channel_name) if handler else CondaHttpAuth()
            return auth_handler

    yield types.CondaAuthHandler(name=NAME, handler=Verified)


def check_settings(_command: str = "") -> None:
    """Stops conda if another entry of channel_settings has taken a channel from the plugin."""
    from conda.gateways.connection.session import get_session

    for url in channel_urls():
        if getattr(get_session(f"{url}/noarch").auth, "verified_by", "") != NAME:
            cause = "another entry of channel_settings overrides ours, or conda is too old"
            raise TufshardError(f"{url} would not be verified: {cause}")


@plugins.hookimpl
def conda_pre_commands() -> Iterator[types.CondaPreCommand]:
    yield types.CondaPreCommand(name=NAME, action=check_settings, run_for=INSTALLING)


@plugins.hookimpl(optionalhook=True)
def conda_pre_solves() -> Iterator[types.CondaPreSolve]:
    def note(add: frozenset[MatchSpec], _remove: frozenset[MatchSpec]) -> None:
        requested[:] = sorted(str(spec.name) for spec in add)

    yield types.CondaPreSolve(name=NAME, action=note)


def describe(record: PackageRecord) -> dict[str, str]:
    from conda.core.package_cache_data import PackageCacheData

    cached = PackageCacheData.get_entry_to_link(record)
    return {
        "name": record.name,
        "url": record.get("url") or "",
        "subdir": f"{record.channel.base_url or ''}/{record.subdir}",
        "archive": cached.package_tarball_full_path,
        "unpacked": cached.extracted_package_dir,
        "sha256": cached.get("sha256") or "",
    }


@plugins.hookimpl(optionalhook=True)
def conda_pre_transaction_actions() -> Iterator[types.CondaPreTransactionAction]:
    from conda.core.path_actions import Action

    class CheckTransaction(Action):
        def verify(self) -> Exception | None:
            try:
                self.execute()
            except TufshardError as error:
                return error
            return None

        def execute(self) -> None:
            """Checks again, because `safety_checks: disabled` skips verify."""
            if not self.verified and self.link_precs and settings():
                Helper.get().ask(link=[describe(record) for record in self.link_precs])
            self._verified = True

        def reverse(self) -> None:
            """Nothing was changed."""

        def cleanup(self) -> None:
            """Nothing was left."""

    yield types.CondaPreTransactionAction(name=NAME, action=CheckTransaction)


def report(_args: Sequence[str]) -> None:
    if not channel_urls():
        raise TufshardError("conda's settings have no channel to verify; run 'tufshard setup conda'")
    check_settings()
    print(f"conda {conda.__version__} verifies {', '.join(channel_urls())}")
    if not hasattr(types, "CondaPreTransactionAction"):
        print("Before 25.5, conda installs what is already in its caches unchecked.")


@plugins.hookimpl
def conda_subcommands() -> Iterator[types.CondaSubcommand]:
    yield types.CondaSubcommand(name=NAME, summary="Show which channels are verified.", action=report)
