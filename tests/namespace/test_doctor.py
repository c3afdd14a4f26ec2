"""`ipdmark doctor` on the lab's router, and what a live detector says to a terminal."""

import os
import pty

from ipdmark._daemon.host import clock_is_synchronised
from lab import daemons
from lab.host import wait_for
from lab.traffic import Stream


def doctor(lab, config, *more, before=()):
    """The subjects to fix, but for this machine's clock, and all that was printed."""
    done = lab.router.run(*before, daemons.BIN / "ipdmark", "doctor", "--config", config, *more, check=False)
    faults = [line.split()[1] for line in done.stdout.splitlines() if line.startswith("FIX")]
    assert (done.returncode, done.stderr) == (bool(faults), "")
    assert ("clock" in faults) != clock_is_synchronised()
    return [subject for subject in faults if subject != "clock"], done.stdout


def test_a_host_is_told_what_to_fix_until_nothing_is_left(lab):
    embedder = daemons.embedder(lab, [{"in_interface": "lan"}])
    lab.router.run("ethtool", "-K", "lan", "gro", "on")
    lab.key_file.chmod(0o644)
    rules = lab.router.run("nft", "list", "ruleset").stdout
    faults, said = doctor(lab, embedder.config, "--role", "embedder")
    assert faults == ["key", "offloads"] and "chmod 600" in said and "ethtool -K lan gro off" in said

    lab.router.run("ethtool", "-K", "lan", "gro", "off")
    lab.key_file.chmod(0o600)
    faults, said = doctor(lab, embedder.config, "--role", "embedder")
    assert faults == [] and lab.key.id in said and "runs an embedder" in said
    assert lab.router.run("nft", "list", "ruleset").stdout == rules


def test_an_interface_that_receives_nothing_is_named(lab):
    lab.router.run("sysctl", "net.ipv6.conf.default.disable_ipv6=1")  # or they would greet each other
    for name in ("quiet", "unplugged", "off"):
        lab.router.run("ip", "link", "add", name, "type", "veth", "peer", f"{name}-far")
    for name in ("quiet", "quiet-far", "unplugged"):
        lab.router.run("ip", "link", "set", name, "up")
    Stream(lab, 5001)
    config = daemons.detector(lab, interface=["lan", "quiet", "unplugged", "off"]).config
    faults, said = doctor(lab, config, "--role", "detector")
    assert faults == ["traffic"] * 3
    assert all(each in said for each in ("on lan\n", "quiet received nothing", "unplugged has no link", "off is down"))


def test_faults_of_the_config_and_the_kernel_are_named(lab):
    faults, said = doctor(lab, daemons.detector(lab, interface="eth9").config, "--role", "detector")
    assert faults == ["capture"] and "no interface eth9" in said and "lan, lo, wan" in said
    assert doctor(lab, lab.folder / "missing")[0][0] == "config"

    config = daemons.embedder(lab, [{"in_interface": "lan"}]).config
    faults, said = doctor(lab, config, "--role", "embedder", before=[lab.compile("tests/namespace/no_netfilter.c")])
    assert faults == ["kernel"] and "modprobe" in said
    unprivileged = "setpriv", "--bounding-set", "-net_admin,-net_raw"
    faults, said = doctor(lab, config, "--role", "embedder", before=unprivileged)
    assert faults == [] and "only root can check" in said


def test_a_live_detector_ends_with_a_few_lines_for_a_terminal(lab):
    daemons.embedder(lab, [{"destination_port": 5001, "tag": 1}]).start()
    events = lab.folder / "events"
    detector = daemons.detector(lab, events=events)
    screen, terminal = pty.openpty()
    for descriptor in (screen, terminal):
        lab.callback(os.close, descriptor)
    process = lab.monitor.spawn(*detector.command, stderr=terminal)
    Stream(lab, 5001)
    wait_for(lambda: events.exists() and "detection" in events.read_text(), "the tag")
    process.terminate()
    assert process.wait(60) == 0
    assert "Found 1 mark:\r\n  0x00000001  UDP" in os.read(screen, 4096).decode()
