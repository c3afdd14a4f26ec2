"""The two ways to install with pip, each into a new virtual environment outside the checkout."""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path
from subprocess import run

import pytest

from lab import daemons
from lab.container import copy_checkout
from lab.host import wait_for
from lab.network import ROOT, Lab
from lab.traffic import Stream
from tests.namespace.checks import NOBODY, TAG

WITHOUT_HEADERS = """
for folder in /usr/include/libnetfilter_queue /usr/include/libnfnetlink; do
    [ ! -d $folder ] || mount -t tmpfs tmpfs $folder
done
exec "$@"
"""


def output(*command, **options):
    done = run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def folder():
    """Unlike tmp_path, it is open to other users, and does not keep a large environment after the test."""
    with tempfile.TemporaryDirectory(prefix="ipdmark-install-") as name:
        os.chmod(name, 0o755)
        yield Path(name)


def pip(folder, *arguments):
    """The pip of a new environment, on a system with no libnetfilter-queue headers."""
    if not (folder / "venv").exists():
        output(sys.executable, "-m", "venv", "--without-pip", folder / "venv", umask=0o022)
    command = (sys.executable, "-m", "pip", "--python", folder / "venv/bin/python", "--no-cache-dir", *arguments)
    return output("unshare", "--mount", "sh", "-ec", WITHOUT_HEADERS, "sh", *command, cwd=folder, umask=0o022)


def check_marking_live(folder):
    assert "netfilterqueue" not in pip(folder, "list").lower()
    with Lab() as lab:
        embedder = daemons.embedder(lab, [{"destination_port": 5001, "tag": TAG}], "24ms")
        detector = daemons.detector(lab, "24ms")
        for daemon in (embedder, detector):
            daemon.command[0] = folder / f"venv/bin/ipdmark-{daemon.kind}"
            daemon.start()
            assert str(ROOT) not in Path(f"/proc/{daemon.process.pid}/maps").read_text()
        stream = Stream(lab, 5001, gap=0.025)
        assert wait_for(detector.tags, "the tag", 60) == [TAG]
        assert stream.finish().intact


def check_use_without_root(folder):
    (home := folder / "home").mkdir()
    os.chown(home, NOBODY, NOBODY)

    def user(line):
        variables = {"PATH": str(folder / "venv/bin"), "HOME": str(home)}
        return output(*line.split(), cwd=home, env=variables, user=NOBODY, group=NOBODY, extra_groups=[])

    shipped = [file for name in ("configs", "systemd") for file in (ROOT / name).glob("[!_]*")]
    assert user("ipdmark example").split() == sorted(file.name for file in shipped)
    for file in shipped:
        assert user(f"ipdmark example {file.name}") == file.read_text()

    user("ipdmark sample plain.pcap")
    user("ipdmark keygen key")
    user(f"ipdmark mark plain.pcap marked.pcap --key-file key --step 12ms --tag {TAG}")
    events = map(json.loads, user("ipdmark-detector --read marked.pcap --key-file key --step 12ms").splitlines())
    assert [event["detection"]["tag"] for event in events if "detection" in event] == [TAG] * 3
    assert json.loads(user("ipdmark plan plain.pcap --jitter 1ms --json"))
    simulated = user("ipdmark simulate --step 24ms --mean-gap 20ms --cv 0.5 --chains 4 --json")
    assert json.loads(simulated)["mean_dwell_seconds"] > 0


def test_the_wheel_which_is_built_from_the_sdist(folder, packages):
    pip(folder, "install", "--no-compile", "--only-binary", ":all:", *packages.glob("*.whl"))
    check_marking_live(folder)
    check_use_without_root(folder)


def test_pip_install_from_git(folder):
    copy_checkout(source := folder / "source")
    setup = source / "setup.py"
    setup.write_text(setup.read_text().replace('"-O3"', '"-O0", "-g0"'))  # to save time: the wheel has the real build
    for line in ("init", "add .", "-c user.name=test -c user.email=test@example.org commit --no-gpg-sign -m all"):
        output("git", *line.split(), cwd=source)
    pip(folder, "install", "--no-compile", f"git+file://{source}")
    shutil.rmtree(source)
    check_marking_live(folder)
