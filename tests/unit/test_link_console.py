"""The console's end of a link, the agent, and the fleet's table. tests/namespace/test_reach.py has the real ssh."""

import json
import os
import re
import shlex
import shutil
import signal
import socket
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Thread

import pytest

from ipdmark._investigate.reach import fleet, sockets
from ipdmark._investigate.reach.channels import check_where
from ipdmark._investigate.reach.link import Link, exchange
from ipdmark._link.messages import Greeting, Hello, Ping, Tell
from ipdmark._link.terms import GREETING_PATIENCE, LEASE
from ipdmark._text.errors import UsageError
from lab.daemons import BIN
from lab.host import wait_for
from tests.unit.commands import run
from tests.unit.linked import Stage, asked, line_of, settle

HELLO = Hello(daemon="embedder", case="c1")
GREETING = Greeting(daemon="embedder", version="1\x1b[2J", host="h").model_dump_json()
GREET = f"read hello; printf '%s\\n' {shlex.quote(GREETING)}"


@pytest.fixture
def stage(tmp_path):
    with Stage(tmp_path / "s") as stage:
        yield stage


@pytest.fixture
def far_end(monkeypatch):
    """Has a shell script stand for ssh. Its arguments are the host and the command."""
    return lambda script: monkeypatch.setenv("IPDMARK_SSH", shlex.join(["sh", "-c", script, "ssh"]))


def agent_for(*paths):
    return f'shift; PATH={BIN}; exec "$@" ' + " ".join(f"--socket {path}" for path in paths)


@contextmanager
def older_daemon(path, knows_commands):
    """The server of 0.1.0, or that of the release which added `select`."""

    def serve():
        with suppress(OSError):
            while True:
                with listener.accept()[0] as client:
                    if not client.recv(16_384 if knows_commands else 32).startswith(b"{"):
                        client.sendall(b'{"daemon": "embedder"}')
                    elif knows_commands:
                        client.sendall(b'{"error": "action is missing", "usage": true}')

    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(path))
        listener.listen()
        Thread(target=serve, daemon=True).start()
        yield str(path)
        listener.shutdown(socket.SHUT_RDWR)


@pytest.mark.parametrize("where", ["edge", "ann@edge.example", "2001:db8::1", "ssh://ann@edge:2222", "/run/a b.sock"])
def test_destinations(where):
    check_where(where)


@pytest.mark.parametrize(
    "where", ["", "-v", "ann@-v", "ssh://-v", "a b", "a\n", "a;b", "$(a)", "`a`", "a'", "a*", "./s", "/\0", "/" * 200]
)
def test_no_other_word_reaches_ssh(where):
    with pytest.raises(UsageError):
        Link(where, HELLO, time.time_ns)


def test_ssh_gets_the_host_and_the_command_and_nothing_else(stage, far_end, tmp_path):
    far_end(f'echo "$@" >{tmp_path}/words; {GREET}; read request')
    assert stage.link("ann@edge").greeting.version == "1\\x1b[2J"
    assert (tmp_path / "words").read_text() == "ann@edge ipdmark agent\n"


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("printf 'Welcome\\033[2J\\n'; cat", 'spoke first: "Welcome\\x1b[2J"'),
        (f"printf hi; {GREET}; cat", "spoke first"),
        ("echo {}; cat", "spoke first"),
        ("head -c 5000000 /dev/zero; cat", "a line has more than"),
        (
            "yes | head -c 3000000 >&2; printf 'the end\\033' >&2; exit 3",
            "status 3 before the agent spoke: the end\\x1b",
        ),
        ("echo \"Error: No such command 'agent'.\" >&2; exit 2", "older release, with no `agent`"),
        ('shift; PATH=/nowhere; exec "$@"', "not installed"),
    ],
)
def test_a_far_end_that_is_no_agent(stage, far_end, script, cause):
    far_end(script)
    link = stage.link("edge")
    assert cause in link.fault.cause and not link.is_ready


@pytest.mark.parametrize(("script", "cause"), [("echo {}; cat", "broke the protocol"), ("exit", "link was lost")])
def test_a_far_end_that_fails_later(stage, far_end, script, cause):
    far_end(f"{GREET}; read request; {script}")
    link = stage.link("edge")
    assert asked(link, Ping()) is None and cause in link.fault.cause


def test_no_ssh(stage, monkeypatch):
    monkeypatch.setenv("IPDMARK_SSH", "/nowhere/ssh")
    assert "cannot run /nowhere/ssh" in stage.link("edge").fault.cause
    monkeypatch.setenv("IPDMARK_SSH", "ssh '")
    with pytest.raises(UsageError, match="IPDMARK_SSH"):
        stage.link("edge")


@pytest.mark.parametrize(("greet", "patience"), [("read hello", GREETING_PATIENCE), (GREET, LEASE)])
def test_silence_times_out_and_leaves_no_process(far_end, tmp_path, greet, patience):
    far_end(f"trap '' TERM; echo $$ >{tmp_path}/pid; {greet}; exec sleep 60")
    now = 0
    link = Link("edge", HELLO, lambda: now)
    if patience == LEASE:
        settle(link)
        link.ask(Ping())
    pid = wait_for(lambda: (tmp_path / "pid").exists() and (tmp_path / "pid").read_text().strip(), "the script")
    now = patience - 1
    assert not exchange([link], 0.05) and not link.fault
    now = patience
    settle(link)
    assert "timed out" in link.fault.cause and not Path("/proc", pid).exists()


def test_a_wrappers_ssh_is_ended_while_it_connects(far_end, tmp_path):
    os.mkfifo(tmp_path / "alive")
    far_end(f"sh -c 'echo; exec sleep 600' >{tmp_path}/alive; true")
    link = Link("edge", HELLO, time.time_ns)
    with open(tmp_path / "alive") as alive:
        alive.readline()
        link.close()
        os.set_blocking(alive.fileno(), False)
        wait_for(lambda: alive.buffer.raw.read(1) == b"", "its end")


def test_ctrl_c_leaves_ssh_running(stage, far_end):
    far_end(f"kill -{signal.SIGINT:d} $$; {GREET}; cat")
    assert stage.link("edge").is_ready


@pytest.mark.parametrize("knows_commands", [False, True])
def test_an_older_daemon(stage, far_end, tmp_path, knows_commands):
    with older_daemon(tmp_path / "old", knows_commands) as path:
        far_end(agent_for(path))
        for where in (path, "edge"):
            assert "the embedder is of an older release" in stage.link(where).fault.cause
        assert "no detector was found" in stage.link("edge", daemon="detector").fault.cause


def test_the_agent_finds_its_daemon_and_says_who_called(stage, far_end, tmp_path, monkeypatch):
    monkeypatch.setenv("SSH_CONNECTION", "192.0.2.9 50000 192.0.2.1 22")
    monkeypatch.delenv("SUDO_USER", raising=False)
    with Stage(tmp_path / "d", "detector") as detector:
        far_end(agent_for(tmp_path / "none", detector.path, stage.path))
        link = stage.link("edge", origin="elsewhere", sudo_user="boss", reason="why")
        asked(link, Tell())
    assert [(each.origin, each.sudo_user, each.reason) for each in stage.callers] == [("192.0.2.9", None, "why")]
    link.close()
    assert wait_for(lambda: stage.closings, "the close") == [False]
    far_end(agent_for(tmp_path / "none"))
    assert "no embedder is running" in stage.link("edge").fault.cause


@pytest.mark.parametrize(
    ("lines", "status"),
    [
        ("100\n", 1),
        ('{"action": "list"}\n', 1),
        ('{"daemon": "embedder", "action": "list"}\n{"action": "list"}\n', 0),
        (line_of(HELLO).decode() + "100\n", 0),
    ],
)
def test_the_agent_passes_on_nothing_but_a_link(stage, lines, status):
    environment = {**os.environ, "SSH_ORIGINAL_COMMAND": "ipdmark select list"}
    done = run("ipdmark", "agent", "--socket", stage.path, input=lines, status=status, env=environment)
    assert json.loads(done.stdout.splitlines()[-1])["refused"] == "request"
    assert not stage.commands and not stage.listings


def test_the_agent_loads_no_heavy_library(stage):
    words = "-X", "importtime", BIN / "ipdmark", "agent", "--socket", stage.path
    done = run(sys.executable, *words, input=line_of(HELLO).decode())
    imported = set(re.findall(r"\| +(\w+)", done.stderr))
    assert json.loads(done.stdout)["version"] == "9.9"
    assert "click" in imported and not imported & {"numpy", "pydantic", "rich"}


def test_local_sockets_are_the_configs_and_the_usual_ones(stage, tmp_path, monkeypatch):
    usual = [str(tmp_path / name) for name in ("ipdmark-embedder/status.sock", "detector-1.sock", "embedder-2.sock")]
    (tmp_path / "ipdmark.toml").write_text('[embedder]\nstatus_socket = "s"\n')
    monkeypatch.setattr(sockets, "_CONFIG", str(tmp_path / "ipdmark.toml"))
    monkeypatch.setattr(sockets, "default_sockets", lambda: usual)
    with Stage(usual[0]), Stage(usual[1], "detector"):
        assert sockets.local_sockets("embedder") == [stage.path, usual[0]]
        assert sockets.local_sockets("detector") == [usual[1]]


def test_a_daemon_that_hangs_holds_up_no_other(stage, far_end):
    far_end(f"{GREET}; exec sleep 60")
    hung, *others = stage.link("edge"), *(stage.link() for _ in range(50))
    coming = fleet.standings([hung, *others])
    assert {next(coming)[0] for _ in others} == set(others) and not hung.fault
    assert not list(coming) and "no answer in 2 s" in hung.fault.cause
    assert {len(link.clock.readings) for link in others} == {2}


def test_a_prompt_may_take_longer_than_a_login(far_end, stage):
    """`script` gives the console a terminal, on which the question is asked."""
    far_end(f"exec 3</dev/tty; sleep 2; exec 3<&-; shift 3; exec socat - UNIX-CONNECT:{stage.path}")
    program = (
        "from ipdmark._investigate.reach import fleet; fleet.LOGIN_PATIENCE //= 4; import ipdmark._cli as c; c.main()"
    )
    console = shlex.join([sys.executable, "-c", program, "status", "--router", "edge"])
    assert "0badcafe" in run(shutil.which("script"), "-qec", console, "/dev/null", input="").stdout


def test_the_fleets_table(stage, tmp_path):
    table = run("ipdmark", "status", "--router", stage.path).stdout
    assert re.search(r"router +9.9 +0badcafe +[+-]\S+ ±\S+ +1,234 in 0s +7 +case: 3 held at 400ms, by ann", table)

    words = "status", "--router", stage.path, "--detector", tmp_path / "none"
    assert "remedy: on that host, run: systemctl enable" in run("ipdmark", *words, status=1).stdout
    router, detector = json.loads(run("ipdmark", *words, "--json", status=1).stdout)
    assert router["fault"] is None and abs(router["clock_offset_seconds"]) <= router["clock_error_seconds"]
    assert "no detector is running" in detector["fault"]["cause"]
    assert "SSH destination" in run("ipdmark", *words, "--router=-v", status=2).stderr
