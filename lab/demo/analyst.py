"""The person at the demo's terminal."""

import shlex
import time
from collections.abc import Sequence

from ..daemons import BIN, Daemon
from ..network import Lab

_POLL = 0.1  # seconds


class Interrupted(Exception):
    pass


class Analyst:
    """Works in the lab's folder, with a /run of their own. `signals` are those that the demo has had so far."""

    def __init__(self, lab: Lab, signals: Sequence[int]) -> None:
        self._lab, self._signals = lab, signals
        self._links: list[str] = []  # the commands that fill that /run

    def start(self, name: str, daemon: Daemon) -> str:
        """With no key, on a host of this name. Returns the path at which the analyst finds its socket."""
        daemon.keyless().on_host_named(name).start()
        path = f"/run/{name}.sock"
        self._links.append(shlex.join(["ln", "-s", str(daemon.settings["status_socket"]), path]))
        return path

    def type(self, *words: str) -> int:
        """Shows a command, and what it prints. Returns its exit status."""
        print(f"\n$ {shlex.join(['ipdmark', *words])}", flush=True)
        prepare = " && ".join(self._links)
        command = self._lab.monitor.spawn_sealed(BIN / "ipdmark", *words, prepare=prepare, cwd=self._lab.folder)
        while command.poll() is None:
            if self._signals:
                raise Interrupted
            time.sleep(_POLL)
        return command.returncode
