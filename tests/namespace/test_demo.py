"""What `scripts/demo` runs."""

import os
import re
import signal
import subprocess
import sys

from lab.demo.incident import CASE, REPORT, misjudged
from lab.host import wait_for
from lab.network import ROOT

INTERRUPTED = 128 + signal.SIGINT  # an exit status


def children_of(process):
    with open(f"/proc/{process.pid}/task/{process.pid}/children") as children:
        return children.read().split()


def test_the_demo_fails_on_a_wrong_or_missing_proof_but_not_on_a_sighting():
    def problems(**verdicts):
        return len(misjudged([{"address": host, "verdict": verdict} for host, verdict in verdicts.items()], "source"))

    assert problems(source="proven", other="seen") == 0
    assert problems(source="seen", other="not_seen") == problems(source="proven", other="proven") == 1
    assert problems(other="proven") == 2


def test_the_demo_succeeds_and_cleans_up_on_ctrl_c(lab):
    (scratch := lab.folder / "tmp").mkdir()
    options = {"cwd": ROOT, "env": os.environ | {"TMPDIR": str(scratch)}, "text": True, "stdout": subprocess.PIPE}
    command = [sys.executable, "-m", "lab.demo", lab.folder]
    done = subprocess.run(command, stderr=subprocess.STDOUT, **options)
    assert done.returncode == 0, done.stdout
    (drawn,) = re.findall(r"the lab had drawn (\S+)\.\s", done.stdout)
    assert set(re.findall(r"^Proven: ([\d.]+\d)", done.stdout, re.MULTILINE)) == {drawn}, done.stdout
    assert drawn in (lab.folder / CASE).read_text() and drawn in (lab.folder / REPORT).read_text()
    typed = re.findall(r"^\$ (ipdmark .*)", done.stdout, re.MULTILINE)
    tutorial = " ".join((ROOT / "docs/tutorial.md").read_text().replace("\\\n", "").split())
    assert len(typed) == 2 and all(each in tutorial for each in typed)

    with subprocess.Popen(command, **options) as demo:
        started = wait_for(lambda: len(children := children_of(demo)) >= 4 and children, "the demo's daemons")
        demo.send_signal(signal.SIGINT)
        assert demo.wait(60) == INTERRUPTED
    assert not [pid for pid in started if os.path.exists(f"/proc/{pid}")]
    assert not list(scratch.iterdir())
