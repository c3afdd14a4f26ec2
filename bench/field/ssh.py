"""An SSH session from the far host to the inside host, by way of the monitor.

Output travels from server to client. So the inside host is the server, behind a forwarded port: the router
marks what it sends, and the detector sees that only after the monitor has wrapped it anew for the client.
"""

import os
import shlex
import shutil
import subprocess
import sys
import time
from collections import deque
from pathlib import Path

from lab.host import Host
from lab.network import INSIDE, OUTSIDE
from lab.site import FAR, FAR_GATEWAY, Site

from . import output
from .messages import arrivals
from .passage import Passage, from_port
from .run import READ_SIZE, Run

_USER = "field"
_KEYSTROKE = b"#"
_TYPING_GAP = 0.25  # seconds, on average


def write_files(site: Site) -> Path:
    """Keys, configs and accounts for these servers and clients alone."""
    home = site.folder / "ssh"
    home.mkdir(0o700)
    for name in ("host", "user"):
        site.inside.run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", name, "-f", home / name)
    (home / "known_hosts").write_text(f"{_USER} {(home / 'host.pub').read_text()}")
    (home / "passwd").write_text(f"{_USER}:*:0:0::{home}:/bin/sh\nsshd:*:65534:65534::/run/sshd:/bin/false\n")
    (home / "sshd_config").write_text(
        f'HostKey "{home}/host"\nAuthorizedKeysFile "{home}/user.pub"\nAuthenticationMethods publickey\n'
        "PidFile none\nPrintMotd no\nLogLevel ERROR\n"
    )
    (home / "ssh_config").write_text(
        f'User {_USER}\nIdentityFile "{home}/user"\nIdentitiesOnly yes\nIdentityAgent none\nBatchMode yes\n'
        f'HostKeyAlias {_USER}\nUserKnownHostsFile "{home}/known_hosts"\nGlobalKnownHostsFile none\n'
        "UpdateHostKeys no\n"
    )
    return home


def serve(host: Host, home: Path, address: str, port: int) -> None:
    """The server sees only our accounts, and its login records go nowhere."""
    accounts = shlex.quote(str(home / "passwd"))
    prepare = f"mkdir -m 755 /run/sshd && mount -n -t tmpfs log /var/log && mount -n --bind {accounts} /etc/passwd"
    sshd = shutil.which("sshd") or "/usr/sbin/sshd"
    options = "-D", "-E", home / "log", "-f", home / "sshd_config", "-o", f"ListenAddress={address}:{port}"
    host.spawn_sealed(sshd, *options, prepare=prepare)
    host.await_listener(port, address)


def client_command(home: Path, port: int) -> list[str]:
    """With a terminal, and as yet no destination."""
    return ["ssh", "-F", str(home / "ssh_config"), "-tt", "-p", str(port)]


def _attend(run: Run, client: "subprocess.Popen[str]") -> None:
    """Reads the output, and times the echo of a few keystrokes a second."""
    assert client.stdin and client.stdout
    keyboard, screen = client.stdin, client.stdout
    typed = deque[float]()  # when each key that is not yet echoed was pressed

    def type_keys() -> None:
        for _ in run.ticks(lambda: _TYPING_GAP * run.random.uniform(0.5, 1.5)):
            typed.append(time.monotonic())
            os.write(keyboard.fileno(), _KEYSTROKE)

    def read() -> None:
        started = False
        for _ in arrivals(run, screen):
            if not (text := os.read(screen.fileno(), READ_SIZE)):
                return
            if not started:
                started = True
                run.background(type_keys)
            run.meter.delivered(len(text))
            for _ in range(text.count(_KEYSTROKE)):
                run.meter.answered(time.monotonic() - typed.popleft())

    run.background(read)


class Logins:
    """Servers on the inside host and the monitor, and a client that reaches the one through the other."""

    def __init__(self, site: Site) -> None:
        self._home = write_files(site)
        forward = f"-t nat -A PREROUTING -i wan -p tcp -j DNAT --to-destination {INSIDE[4]}"
        site.router.run("iptables", *forward.split())

    def start(self, run: Run, client_host: Host, monitor: str = FAR_GATEWAY, nested: bool = False) -> None:
        """With `nested` the client logs in to the monitor and runs ssh there; otherwise it uses `ssh -J`."""
        serve(run.inside, self._home, INSIDE[4], run.port)
        serve(run.monitor, self._home, FAR_GATEWAY, run.port)
        ssh = client_command(self._home, run.port)
        program = shlex.join([sys.executable, "-IS", output.__file__, str(run.random.random()), str(run.seconds)])
        if nested:
            command = [*ssh, monitor, shlex.join([*ssh, OUTSIDE[4], program])]
        else:
            command = [*ssh, "-J", f"{monitor}:{run.port}", OUTSIDE[4], program]
        client = client_host.spawn(*command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        run.depend_on(client)
        _attend(run, client)


def session(site: Site, nested: bool = False) -> Passage:
    logins = Logins(site)
    return Passage(lambda run: logins.start(run, run.far, nested=nested), site.far, FAR, from_port)
