"""The console's links over Debian's OpenSSH, to real daemons. test_systemd.py has the packaged units."""

import json
import signal
import time
from contextlib import closing

from ipdmark import Key, __version__
from ipdmark._investigate.reach.link import Link
from ipdmark._link.messages import Hello, Hold
from ipdmark._text.units import MILLISECOND
from lab import daemons
from lab.console import Console
from lab.host import wait_for
from lab.network import INSIDE
from lab.ssh import ANALYST
from lab.traffic import Stream
from tests.unit.linked import asked, settle


def fleet(console, status, *words):
    done = console.run("status", *words, "--json", check=False)
    assert done.returncode == status, done.stdout + done.stderr
    return json.loads(done.stdout)


def test_an_analyst_whose_key_is_held_to_the_agent(lab, monkeypatch):
    console, router, detector = Console(lab), daemons.embedder(lab, []), daemons.detector(lab).keyless()
    for name, daemon in (("edge", router), ("monitor", detector)):
        console.join(name, daemon, forced="ipdmark agent")
        daemon.command = console.ssh.with_accounts(*daemon.command)
        daemon.start()
    Stream(lab, 5001)

    monkeypatch.setenv("IPDMARK_SSH", console.environment["IPDMARK_SSH"])
    with console.host.entered():
        link = Link("edge", Hello(daemon="embedder", case="c1", reason="ticket 4711"), time.time_ns)
    with closing(link):
        hold = Hold(suspects=[INSIDE[4]], hold=400 * MILLISECOND)
        assert settle(link), link.fault
        (sender,) = wait_for(lambda: asked(link, hold).senders, "the suspect to send")
        assert str(sender.flow.source) == INSIDE[4]
    line = next(line for line in router.event_log.read_text().splitlines() if "ticket 4711" in line)
    assert f'"{ANALYST}"' in line and '"198.18.0.1"' in line

    def rows_once_counted():
        rows = fleet(console, 0, "--router", "edge", "--detector", "monitor")
        return rows[1]["packets_lately"] and rows

    rows = wait_for(rows_once_counted, "the detector to count")
    assert [(row["version"], row["key_ids"]) for row in rows] == [
        (__version__, [Key.load(lab.key_file).id]),
        (__version__, []),
    ]
    assert all(abs(row["clock_offset_seconds"]) <= row["clock_error_seconds"] for row in rows)

    other = console.host.run(*console.ssh.command, "edge", "ipdmark select list", input="100\n", check=False)
    assert json.loads(other.stdout)["refused"] == "request"

    detector.process.send_signal(signal.SIGSTOP)
    edge, monitor = fleet(console, 1, "--router", "edge", "--detector", "monitor")
    assert edge["fault"] is None and "timed out" in monitor["fault"]["cause"]


def test_each_way_that_ssh_fails_has_its_own_fault(lab):
    console, router = Console(lab), daemons.embedder(lab, []).start()  # where there is no group
    ssh, address = console.ssh, console.link("edge", lab.router)
    runtime = {"ipdmark-embedder": router.folder}
    ssh.serve(lab.router, address, 22, "edge,stranger")
    ssh.serve(lab.router, address, 23, "changed,outsider", runtime, forced="ipdmark agent")
    ssh.serve(lab.router, address, 24, "bare", forced="PATH=/nowhere ipdmark agent")
    ssh.serve(lab.router, address, 25, "chatty", forced="echo Welcome; ipdmark agent")
    cases = {
        "edge": (22, "root", "no embedder is running"),
        "stranger": (22, ANALYST, "the login was refused"),
        "unknown": (22, "root", "its host key is not known"),
        "changed": (22, "root", "its host key has changed"),
        "outsider": (23, ANALYST, "no permission"),
        "bare": (24, ANALYST, "ipdmark is not installed"),
        "chatty": (25, ANALYST, 'spoke first: "Welcome"'),
        "down": (26, "root", "the host cannot be reached"),
    }
    router.settings["status_socket"].chmod(0o600)  # in case this machine has the group
    for name, (port, user, _) in cases.items():
        ssh.name(name, address, port, user)
    for row in fleet(console, 1, *(f"--router={name}" for name in cases)):
        assert cases[row["name"]][2] in row["fault"]["cause"]
