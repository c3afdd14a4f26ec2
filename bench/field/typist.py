"""A person at the inside host, who has logged in to the monitor and from there to the far host, and types commands."""

import os
import shlex
import subprocess

from lab.network import MONITOR
from lab.site import FAR, Site
from lab.ssh import Ssh

from .messages import arrivals
from .output import LOGNORMAL
from .passage import Passage
from .run import READ_SIZE, Run
from .ssh import client_command

_COMMANDS = "id", "pwd", "uname -a", "ls -l /usr", "df -h /", "cat /etc/os-release", "ip route", "ss -tn", "date"
_PROMPT = b"# "
_KEY_GAP = 0.2  # seconds, on average: 60 words a minute
_THINKING = 1, 4  # seconds before each command: the least and the most


def _type(run: Run, keyboard: int) -> None:
    while run.pause(run.random.uniform(*_THINKING)):
        for key in f"{run.random.choice(_COMMANDS)}\r":
            if not run.pause(_KEY_GAP * run.random.lognormvariate(*LOGNORMAL)):
                return
            with run.act():
                os.write(keyboard, key.encode())


def _sit(run: Run, client: "subprocess.Popen[str]") -> None:
    """Reads the screen, and begins to type at the first prompt."""
    assert client.stdin and client.stdout
    keyboard, screen = client.stdin.fileno(), client.stdout
    for _ in arrivals(run, screen):
        if not (text := os.read(screen.fileno(), READ_SIZE)):
            return
        if text.endswith(_PROMPT) and not run.meter.flowing:
            run.meter.delivered(len(text))
            run.background(lambda: _type(run, keyboard))


def typed_session(site: Site) -> Passage:
    logins = Ssh(site)

    def start(run: Run) -> None:
        logins.serve(run.monitor, MONITOR[4], run.port)
        logins.serve(run.far, FAR, run.port)
        ssh = client_command(logins, run.port)
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        client = run.inside.spawn(*ssh, MONITOR[4], shlex.join([*ssh, FAR]), **pipes)
        run.depend_on(client)
        run.background(lambda: _sit(run, client))

    return Passage(start, site.far, FAR)
