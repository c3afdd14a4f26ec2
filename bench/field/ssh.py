"""An SSH session from the far host to the inside host, by way of the monitor.

Output travels from server to client. So the inside host is the server, behind a forwarded port: the router
marks what it sends, and the detector sees that only after the monitor has wrapped it anew for the client.
"""

import os
import shlex
import subprocess
import sys
import time
from collections import deque

from lab.host import Host
from lab.network import INSIDE, OUTSIDE
from lab.site import FAR, FAR_GATEWAY, Site
from lab.ssh import Ssh

from . import output
from .messages import arrivals
from .passage import Passage, from_port
from .run import READ_SIZE, Run

_KEYSTROKE = b"#"
_TYPING_GAP = 0.25  # seconds, on average


def client_command(ssh: Ssh, port: int) -> list[str]:
    """With a terminal, and as yet no destination."""
    return [*ssh.command, "-tt", "-p", str(port)]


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
        self._ssh = Ssh(site)
        forward = f"-t nat -A PREROUTING -i wan -p tcp -j DNAT --to-destination {INSIDE[4]}"
        site.router.run("iptables", *forward.split())

    def start(self, run: Run, client_host: Host, monitor: str = FAR_GATEWAY, nested: bool = False) -> None:
        """With `nested` the client logs in to the monitor and runs ssh there; otherwise it uses `ssh -J`."""
        self._ssh.serve(run.inside, INSIDE[4], run.port)
        self._ssh.serve(run.monitor, FAR_GATEWAY, run.port)
        ssh = client_command(self._ssh, run.port)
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
