"""The person at the demo's terminal."""

import json
import shlex
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .. import daemons
from ..host import Host

_POLL = 0.1  # seconds


class Interrupted(Exception):
    pass


class Analyst:
    """Works in `folder`. `signals` are those that the demo has had so far."""

    def __init__(self, folder: Path, signals: Sequence[int]) -> None:
        self._folder, self._signals = folder, signals

    def start(self, name: str, daemon: daemons.Daemon) -> None:
        """On a host of this name, with its events in NAME.jsonl."""
        daemon.on_host_named(name).start()
        (self._folder / f"{name}.jsonl").symlink_to(daemon.event_log)

    def _run(self, host: Host, *words: str) -> str:
        return host.run(daemons.BIN / "ipdmark", *words, cwd=self._folder).stdout

    def type(self, host: Host, *words: str) -> None:
        """Shows a command, and what it prints."""
        print(f"\n$ {shlex.join(['ipdmark', *words])}", flush=True)
        print(self._run(host, *words), end="", flush=True)

    def ask(self, host: Host, *words: str) -> list[dict[str, Any]]:
        """A command's answer, unseen, for the demo's own checks."""
        return list(json.loads(self._run(host, *words, "--json")))

    def wait(self, condition: Callable[[], object], seconds: float) -> None:
        """Until it holds, or the time is up."""
        deadline = time.monotonic() + seconds
        while not self._signals and not condition() and time.monotonic() < deadline:
            time.sleep(_POLL)
        if self._signals:
            raise Interrupted
