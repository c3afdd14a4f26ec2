"""An analyst's own host, from which the daemons are reached over SSH.

console ----- management link ----- router, with sshd and an embedder
        `---- management link ----- a monitoring host, with sshd and a detector
"""

import os
import shlex
import subprocess
from ipaddress import IPv4Network
from typing import Any

from ipdmark._text.units import MILLISECOND

from .daemons import BIN, Daemon
from .host import Host, Word
from .network import Lab
from .ssh import ANALYST, Ssh

ROUND_TRIP = 10 * MILLISECOND
_MANAGEMENT = IPv4Network("198.18.0.0/16")  # set aside for test networks


def socket_of(daemon: Daemon) -> str:
    """Where a login finds it, which is where the packaged unit puts it."""
    return f"/run/ipdmark-{daemon.kind}/status.sock"


class Console:
    """Its commands run in the lab's folder."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self.host, self.ssh = Host(lab), Ssh(lab)
        self.environment = {**os.environ, "IPDMARK_SSH": shlex.join(self.ssh.command)}
        self.interfaces: dict[str, str] = {}  # its own, by the name of the host that each leads to
        self._networks = enumerate(_MANAGEMENT.subnets(new_prefix=30))

    def link(self, name: str, host: Host, round_trip: int = ROUND_TRIP) -> str:
        """Returns that host's address on the new link."""
        number, network = next(self._networks)
        here, there = network.hosts()
        interface = self.interfaces[name] = f"mgmt{number}"
        peer = f"to{self.host.descriptor}-{number}"  # other consoles may be linked to that host too
        self._lab.start_link(self.host, self._lab.open_taps(self.host, interface, host, peer), round_trip // 2)
        self.host.configure(interface, f"{here}/30")
        host.configure(peer, f"{there}/30")
        return str(there)

    def join(self, name: str, *daemons: Daemon, round_trip: int = ROUND_TRIP, forced: str | None = None) -> str:
        """Makes `name` an SSH destination for the host of these daemons, and returns it. They need not run yet.

        The login is root's, or with a `forced` command the analyst's.
        """
        host = daemons[0].host
        address = self.link(name, host, round_trip)
        runtime = {f"ipdmark-{daemon.kind}": daemon.folder for daemon in daemons}
        self.ssh.serve(host, address, known_as=name, runtime=runtime, forced=forced)
        self.ssh.name(name, address, user=ANALYST if forced else "root")
        return name

    def _options(self, options: dict[str, Any]) -> dict[str, Any]:
        return {"cwd": self._lab.folder, "env": self.environment, **options}

    def run(self, *words: Word, **options: Any) -> "subprocess.CompletedProcess[str]":
        """`ipdmark` with these words. The options are those of `Host.run`."""
        return self.host.run(BIN / "ipdmark", *words, **self._options(options))

    def spawn(self, *words: Word, **options: Any) -> "subprocess.Popen[str]":
        return self.host.spawn(BIN / "ipdmark", *words, **self._options(options))
