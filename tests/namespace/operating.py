"""The stages of test_systemd.py in which an operator runs the installed daemons. Each builds on the one before."""

import json
import re
import shutil
from contextlib import contextmanager

from ipdmark import Key
from ipdmark._daemon.host import NET_ADMIN, NET_RAW, clock_is_synchronised
from lab.host import wait_for
from lab.network import INSIDE, MONITOR, OUTSIDE
from lab.traffic import Recording, Stream
from tests.namespace.checks import TAG
from tests.namespace.router import BOTH, DETECTOR, EMBEDDER, EVENT_LOG, TRAFFIC, UNITS

NEW_TAG = "0x0badcafe"
RELAY = 1080  # the port that it listens on
RELAYED = 8446  # the port beyond it
MAX_EXPOSURE = 2.1  # of 10, as `systemd-analyze security` rates a unit


def units_are_sound(router):
    for unit, capability in zip(UNITS, (NET_ADMIN, NET_RAW), strict=True):
        assert router.run(f"systemd-analyze verify --recursive-errors=no {unit}.service").stderr == ""
        exposure = re.search(r"exposure level for \S+ ([\d.]+)", router.run(f"systemd-analyze security {unit}").stdout)
        assert float(exposure[1]) <= MAX_EXPOSURE
        status = router.run(f"cat /proc/{router.show(unit, 'MainPID')}/status").stdout
        process = dict(re.findall(r"(\w+):\t(\w+)", status))
        assert process["Uid"] != "0"
        assert int(process["CapBnd"], 16) == int(process["CapEff"], 16) == 1 << capability

    # A daemon that could not ask the kernel would go by this file, so let it say the opposite.
    if not (synchronised := clock_is_synchronised()):
        router.run("mkdir -p /run/systemd/timesync; touch /run/systemd/timesync/synchronized")
    for unit in UNITS:
        assert router.metric(unit, "clock_synchronised") == synchronised
        assert router.metric(unit, "process_cpu_seconds_total") > 0


def makes_a_key(router):
    router.run("ipdmark keygen /etc/ipdmark/key")
    assert router.run("stat -c %a /etc/ipdmark/key").stdout == "600\n"
    router.configure()
    assert "has the id" in router.run("ipdmark doctor", check=False).stdout


def runs_in_real_time(router):
    """Where this machine's own hard limit keeps systemd from granting LimitRTPRIO, a capability stands in."""
    assert router.show(EMBEDDER, "LimitRTPRIO") == "99"
    granted = router.run("ulimit -r 99", check=False).returncode == 0
    lines = [] if granted else ["CapabilityBoundingSet=CAP_SYS_NICE", "AmbientCapabilities=CAP_SYS_NICE"]
    router.configure(priority=10)
    with router.overriding(EMBEDDER, *lines):
        router.run(f"systemctl restart {EMBEDDER}")
        assert "SCHED_FIFO" in router.run(f"chrt --all-tasks --pid {router.show(EMBEDDER, 'MainPID')}").stdout


def marks_and_detects(router):
    router.configure()
    router.run(f"systemctl restart {BOTH}")
    stream = router.stream()
    router.detection(stream)
    assert [flow["tag"] for report in router.status().values() for flow in report["flows"]] == [TAG, TAG]
    assert '"mark_start"' in router.journal(EMBEDDER)
    assert sum("ct state" in rule for rule in router.rules()) == 2  # it has seen both IPv6 and conntrack
    refused = router.run("runuser -u nobody ipdmark status", check=False)
    assert "run as root" in refused.stderr
    assert stream.finish().intact


def reloads(router):
    pids, stream = router.pids(), router.stream()
    router.run(f"mv /{EVENT_LOG} /{EVENT_LOG}.1")
    router.configure(NEW_TAG)
    router.run(f"systemctl reload {BOTH}")
    router.detection(stream, NEW_TAG)

    router.configure("not a tag")
    for unit in UNITS:
        assert router.run(f"systemctl reload {unit}", check=False).returncode
        router.wait_for_line(unit, "the old config stays")
        assert router.metric(unit, "config_last_reload_successful") == 0
    assert router.pids() == pids
    assert stream.finish().intact


def reads_a_shipped_log(router):
    """With the owner and mode that Debian's rsyslog gives a file."""
    router.run(f"journalctl --unit {EMBEDDER} > /var/log/router.log; chgrp adm /var/log/router.log")
    router.run("chmod 640 /var/log/router.log")
    router.configure(expect_log="/var/log/router.log")
    router.run(f"systemctl reload {DETECTOR}")
    router.wait_for_line(DETECTOR, "cannot read /var/log/router.log: Permission denied")
    with router.overriding(DETECTOR, "SupplementaryGroups=adm"):
        router.run(f"systemctl restart {DETECTOR}")
        wait_for(lambda: router.metric(DETECTOR, "expected_tags"), "the open mark to be expected")


def investigates(router):
    """From an idle router to a report. The relay is on the monitor, and sends on to a port of the router's."""
    lab, logs = router.lab, "/var/log/ipdmark-*/events.jsonl"
    detector = {"interface": "wan", "filter": f"dst port {RELAYED}", "sensor": "exit", "events": f"/{EVENT_LOG}"}
    router.write_config({"events": "/var/log/ipdmark-embedder/events.jsonl"}, detector)
    router.run(f"systemctl restart {BOTH}")
    lab.monitor.spawn("socat", f"TCP-LISTEN:{RELAY}", f"TCP:{OUTSIDE[4]}:{RELAYED},nodelay")
    lab.monitor.await_listener(RELAY)
    recording = Recording(lab, lab.monitor, "eth0", f"dst port {RELAYED}")
    stream = Stream(lab, RELAYED, "tcp", via=RELAY, sink=(lab.router, OUTSIDE[4]), **TRAFFIC)
    stream.go_on(10)
    assert not router.rules()

    add = f"ipdmark select add --source {INSIDE[4]} --for 10min --reason alert"
    assert "run as root" in router.run(f"runuser -u nobody -- {add}", check=False).stderr
    router.run(f"SUDO_USER=analyst {add}")
    router.detection(stream, tag=None)
    router.run(f"systemctl restart {EMBEDDER}")
    assert [each["name"] for each in json.loads(router.run("ipdmark select list --json").stdout)] == [INSIDE[4]]
    stream.go_on(100)
    router.run(f"ipdmark select remove {INSIDE[4]}")
    assert not router.rules() and stream.finish().intact
    recording.times()
    shutil.copy(recording.path, router.root / "root/complaint.pcap")

    trace = f"ipdmark trace {logs} --host {INSIDE[4]} --since 10min --json --html /root/report.html"
    (found,) = json.loads(router.run(trace).stdout)
    assert (found["status"], found["seen"]["sensor"], found["seen"]["src_ip"]) == ("attributed", "exit", MONITOR[4])
    assert "asked for by analyst (as root): alert" in (router.root / "root/report.html").read_text()


def answers_a_complaint(router):
    """About the flow of the investigation, whose key has been replaced since."""
    trace = "ipdmark trace /var/log/ipdmark-embedder/events.jsonl* --capture /root/complaint.pcap --keys /etc/ipdmark"
    (found,) = json.loads(router.run(f"{trace} --json").stdout)
    assert [origin["src_ip"] for origin in found["origins"]] == [INSIDE[4]]
    assert found["key_id"] == Key.load(router.root / "etc/ipdmark/key.~1~").id


def rotates_keys(router):
    router.run("ipdmark keygen /etc/ipdmark/key.next")
    router.configure(also="key.next")
    router.run(f"systemctl reload {DETECTOR}")
    router.wait_for_line(DETECTOR, "/etc/ipdmark/key.next is new or has changed")
    router.run(f"systemctl restart {DETECTOR}")

    new = Key.load(router.root / "etc/ipdmark/key.next")
    router.run("cp /etc/ipdmark/key.next /root/key; mv --backup=numbered /root/key /etc/ipdmark/key")
    router.run(f"systemctl reload {EMBEDDER}")
    router.wait_for_line(EMBEDDER, "/etc/ipdmark/key is new or has changed")
    router.run(f"systemctl restart {EMBEDDER}")
    stream = router.stream()
    assert router.detection(stream)["key_id"] == new.id
    assert stream.finish().intact


def refuses_bad_keys(router):
    def refused(cause):
        assert router.run(f"systemctl restart {EMBEDDER}", check=False).returncode
        router.wait_for_line(EMBEDDER, cause)
        assert (router.show(EMBEDDER, "ActiveState"), router.show(EMBEDDER, "ExecMainStatus")) == ("failed", "2")
        assert not router.rules()

    router.run("chmod 644 /etc/ipdmark/key")
    refused("/etc/ipdmark/key is world-readable")
    router.run("chmod 600 /etc/ipdmark/key; ipdmark keygen /etc/key")
    router.configure(key="/etc/key")  # the credential of the same name is another key
    refused("cannot read /etc/key")


def leaves_the_operators_rules(router):
    router.configure(manage_firewall=False)
    router.run(f"systemctl stop {EMBEDDER}")
    router.run(f"{EMBEDDER} --config /etc/ipdmark/ipdmark.toml --check | sed -n 's/^#   //p' | sh -e")
    rules = router.run("iptables -t security -S").stdout
    assert "TO-IPDMARK" in rules
    router.run(f"systemctl start {EMBEDDER}; systemctl stop {EMBEDDER}")
    assert router.run("iptables -t security -S").stdout == rules
    router.run("for tool in iptables ip6tables; do $tool -t security -F; $tool -t security -X; done")
    router.configure()
    router.run(f"systemctl start {EMBEDDER}")


@contextmanager
def outlasting_a_hung_detector(router):
    """Its watchdog is slow, so other stages run meanwhile. Only a worker hangs: the main process lives."""
    detector = router.show(DETECTOR, "MainPID")
    router.run(f"kill -STOP $(cut -d ' ' -f 1 /proc/{detector}/task/{detector}/children)")
    yield
    router.wait_for_restart(DETECTOR, detector)
    router.wait_for_line(DETECTOR, "Watchdog timeout")


def survives_kills_and_hangs(router):
    embedder, stream = router.show(EMBEDDER, "MainPID"), router.stream()
    stream.go_on(10)
    with router.overriding(EMBEDDER, "Restart=no"):  # so that only ExecStopPost can remove the rules
        assert router.rules()
        router.run(f"kill -KILL {embedder}")
        wait_for(lambda: router.show(EMBEDDER, "ActiveState") == "failed", "the clean-up")
        assert not router.rules()
    stream.go_on(10)
    router.run(f"systemctl start {EMBEDDER}")

    for signal in ("KILL", "STOP"):
        assert "Watchdog timeout" not in router.journal(EMBEDDER)
        embedder = router.show(EMBEDDER, "MainPID")
        router.run(f"kill -{signal} {embedder}")
        router.wait_for_restart(EMBEDDER, embedder)
    router.wait_for_line(EMBEDDER, "Watchdog timeout")
    stream.finish()
