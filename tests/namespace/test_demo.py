"""What `scripts/demo` runs."""

import os
import re
import signal
import subprocess
import sys

from lab.demo.challenge import misjudged
from lab.host import wait_for
from lab.network import ROOT

INTERRUPTED = 128 + signal.SIGINT  # an exit status


def children_of(process):
    with open(f"/proc/{process.pid}/task/{process.pid}/children") as children:
        return children.read().split()


def test_the_demo_fails_on_a_wrong_or_missing_proof_but_not_on_a_sighting():
    def traced(server, *hosts):
        return {"seen": {"dest_ip": server}, "origins": [{"src_ip": host} for host in hosts]}

    sources = {"target": "a", "other": "b"}
    right = [traced("target", "a"), traced("other", "b")]
    assert not misjudged([*right, traced("call")], sources)
    for found in (right[1:], [*right, traced("target", "b")], [*right, traced("call", "a")]):
        assert len(misjudged(found, sources)) == 1


def test_the_demo_succeeds_and_cleans_up_on_ctrl_c(lab):
    (scratch := lab.folder / "tmp").mkdir()
    options = {"cwd": ROOT, "env": os.environ | {"TMPDIR": str(scratch)}, "text": True, "stdout": subprocess.PIPE}
    report = lab.folder / "report.html"
    done = subprocess.run([sys.executable, "-m", "lab.demo", report], **options)
    assert done.returncode == 0 and "2 attributed, 0 ambiguous" in done.stdout, done.stdout
    assert "seen at exit on far, came from 192.0.2.2, behind router." in report.read_text()
    (drawn,) = re.findall(r"the lab had drawn (\S+)\.\s", done.stdout)
    assert re.findall(r"carries or waits on the packets of\s+(\S+)\.\s", done.stdout) == [drawn], done.stdout

    with subprocess.Popen([sys.executable, "-m", "lab.demo"], **options) as demo:
        started = wait_for(lambda: len(children := children_of(demo)) >= 4 and children, "the demo's daemons")
        demo.send_signal(signal.SIGINT)
        assert demo.wait(60) == INTERRUPTED
    assert not [pid for pid in started if os.path.exists(f"/proc/{pid}")]
    assert not list(scratch.iterdir())
