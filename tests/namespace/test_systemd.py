"""The life of an install under real systemd, on a new Debian system that is the lab's router.

It is one test, since the container takes a minute to make and each stage builds on the one before.
"""

import json
import os
import re
import shutil
from contextlib import contextmanager
from itertools import count
from urllib.request import ProxyHandler, build_opener

import pytest

from ipdmark import Key, __version__
from ipdmark._daemon.host import NET_ADMIN, NET_RAW, clock_is_synchronised
from lab.container import Container, copy_checkout
from lab.daemons import PORTS, as_toml
from lab.host import wait_for
from lab.network import INSIDE, MONITOR, OUTSIDE
from lab.traffic import Recording, Stream
from tests.namespace.checks import our_tables

EMBEDDER, DETECTOR = UNITS = "ipdmark-embedder", "ipdmark-detector"
BOTH = " ".join(UNITS)
TAG, NEW_TAG = "0xc0ffee42", "0x0badcafe"
STEP = "24ms"
RELAYED = 8443  # the port beyond the relay
EVENT_LOG = "var/log/ipdmark-detector/events.jsonl"

pytestmark = pytest.mark.skipif(
    not (shutil.which("debootstrap") and shutil.which("systemd-nspawn")),
    reason="debootstrap and systemd-container are not installed",
)


class Router(Container):
    """What an operator does and sees there."""

    def __init__(self, lab, packages):
        super().__init__(lab, lab.router)
        self.lab, self.checkout, self._ports = lab, self.root / "root/ipdmark", count(5001)
        copy_checkout(self.checkout)
        shutil.copy(*packages.glob("*.deb"), self.root / "srv")

    def apt(self, arguments):
        """With no index for Python's packages."""
        unset = "unset ${!PIP_*}; export DEBIAN_FRONTEND=noninteractive"
        return self.run(f"{unset}; umask 077; cd /srv; apt-get -y --no-install-recommends {arguments}", online=True)

    def install(self, arguments="", check=True):
        return self.run(f"umask 077; /root/ipdmark/scripts/install {arguments}", check, online=True)

    def configure(self, tag=TAG, key="key", also=None, expect_log=None, **settings):
        """With the settings that need something of the sandbox."""
        select = [{"name": "lab", "protocol": "udp", "destination_port": "5001-5999", "tag": tag}]
        embedder = {"cpus": [max(os.sched_getaffinity(0))], "select": select, **settings}
        detector = {"interface": "wan", "filter": "udp", "workers": 2, "events": f"/{EVENT_LOG}"}
        detector |= {"also": also and [{"key_file": also, "step": STEP}], "expect_log": expect_log}
        tables = {"mark": {"key_file": key, "step": STEP}, "embedder": embedder, "detector": detector}
        (self.root / "etc/ipdmark/ipdmark.toml").write_text(as_toml(tables))

    @contextmanager
    def overriding(self, unit, *lines):
        (folder := self.root / f"etc/systemd/system/{unit}.service.d").mkdir()
        (folder / "override.conf").write_text("\n".join(["[Service]", *lines]))
        self.run("systemctl daemon-reload")
        yield
        shutil.rmtree(folder)
        self.run("systemctl daemon-reload")

    def show(self, unit, name):
        return self.run(f"systemctl show --value --property {name} {unit}").stdout.strip()

    def pids(self):
        return [self.show(unit, "MainPID") for unit in UNITS]

    def wait_for_restart(self, unit, old):
        wait_for(lambda: self.show(unit, "MainPID") not in (old, "0"), f"a new {unit}", 60)
        wait_for(lambda: self.show(unit, "ActiveState") == "active", f"{unit} to be ready", 60)

    def journal(self, unit):
        return self.run(f"journalctl --unit {unit} --output cat").stdout

    def wait_for_line(self, unit, text):
        wait_for(lambda: text in self.journal(unit), f"{unit} to log {text!r}")

    def rules(self):
        return our_tables(self.run("nft list ruleset").stdout)

    def metric(self, unit, name):
        address = f"http://127.0.0.1:{PORTS[unit.removeprefix('ipdmark-')]}/metrics"
        with self.lab.router.entered(), build_opener(ProxyHandler({})).open(address, timeout=30) as answer:
            return float(re.search(rf"^\w*{name} (.*)", answer.read().decode(), re.MULTILINE)[1])

    def status(self):
        return {report["daemon"]: report for report in json.loads(self.run("ipdmark status --json").stdout)}

    def stream(self):
        return Stream(self.lab, next(self._ports), gap=0.025, count=20_000)

    def detection(self, stream, tag=TAG):
        def found():
            path = self.root / EVENT_LOG
            events = map(json.loads, path.read_text().split("\n")[:-1] if path.exists() else [])
            details = (event.get("detection") for event in events if event.get("dest_port") == stream.port)
            return next((each for each in details if each and tag in (None, each["tag"])), None)

        return wait_for(found, f"{tag} on port {stream.port}", 60)

    def edit_checkout(self, name, old, new):
        text = (self.checkout / name).read_text()
        assert old in text
        (self.checkout / name).write_text(text.replace(old, new))

    def contents(self, folder):
        return {path: path.is_file() and path.read_bytes() for path in (self.root / folder).rglob("*")}


def installs_the_package(router):
    router.apt("update")
    router.apt("install ./ipdmark_*.deb")
    assert router.run("command -v cc gcc pip pip3", check=False).stdout == ""
    assert "installed as a package" in router.install(check=False).stderr
    assert "runs an embedder" not in router.run("runuser -u nobody ipdmark doctor", check=False).stdout
    assert "has the id" in router.run("ipdmark doctor", check=False).stdout
    router.apt("install iptables logrotate")
    router.run("logrotate --debug /etc/logrotate.d/ipdmark")


def purges_the_package(router):
    stream, key = router.stream(), (router.root / "etc/ipdmark/key").read_bytes()
    stream.go_on(10)
    assert router.rules()
    router.apt("purge ipdmark")
    stream.go_on(10)
    assert stream.finish().intact and "ipdmark" not in router.run("nft list ruleset").stdout
    assert router.run("find /usr /etc/systemd /etc/logrotate.d /var/lib/private -name '*ipdmark*'").stdout == ""
    assert (router.root / "etc/ipdmark/key").read_bytes() == key and router.run(f"cat /{EVENT_LOG}").stdout


def installs_by_script(router):
    assert router.install("--frobnicate", check=False).returncode == 2
    before = router.contents("root/ipdmark")
    router.install()
    assert router.contents("root/ipdmark") == before


def marks_nothing(router):
    assert router.run("stat -c %a /etc/ipdmark/key").stdout == "600\n"
    assert router.pids() == ["0", "0"]
    assert router.show("nftables", "UnitFileState") == "disabled", "it would flush the operator's rules at each boot"

    router.run(f"systemctl enable --now {BOTH}")
    stream = router.stream()
    stream.go_on(20)
    assert stream.finish().intact
    assert router.status()["embedder"]["flow_count"] == 0


def units_are_sound(router):
    for unit, capability in zip(UNITS, (NET_ADMIN, NET_RAW), strict=True):
        assert router.run(f"systemd-analyze verify --recursive-errors=no {unit}.service").stderr == ""
        exposure = re.search(r"exposure level for \S+ ([\d.]+)", router.run(f"systemd-analyze security {unit}").stdout)
        assert float(exposure[1]) <= 2.5
        process = dict(
            re.findall(r"(\w+):\t(\w+)", router.run(f"cat /proc/{router.show(unit, 'MainPID')}/status").stdout)
        )
        assert process["Uid"] != "0"
        assert int(process["CapBnd"], 16) == int(process["CapEff"], 16) == 1 << capability

    # A daemon that could not ask the kernel would go by this file, so let it say the opposite.
    if not (synchronised := clock_is_synchronised()):
        router.run("mkdir -p /run/systemd/timesync; touch /run/systemd/timesync/synchronized")
    for unit in UNITS:
        assert router.metric(unit, "clock_synchronised") == synchronised
        assert router.metric(unit, "process_cpu_seconds_total") > 0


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
    tables = {"embedder": {"events": "/var/log/ipdmark-embedder/events.jsonl"}, "detector": detector}
    (router.root / "etc/ipdmark/ipdmark.toml").write_text(as_toml({"mark": {"key_file": "key", "step": STEP}} | tables))
    router.run(f"systemctl restart {BOTH}")
    lab.monitor.spawn("socat", "TCP-LISTEN:1080", f"TCP:{OUTSIDE[4]}:{RELAYED},nodelay")
    wait_for(lambda: lab.monitor.run("ss", "-Hltn", "sport = 1080").stdout, "the relay")
    recording = Recording(lab, lab.monitor, "eth0", f"dst port {RELAYED}")
    stream = Stream(lab, RELAYED, "tcp", gap=0.025, count=20_000, via=1080, sink=(lab.router, OUTSIDE[4]))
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

    (found,) = json.loads(
        router.run(f"ipdmark trace {logs} --host {INSIDE[4]} --since 10min --json --html /root/report.html").stdout
    )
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
    assert "TO-IPDMARK" in (rules := router.run("iptables -t security -S").stdout)
    router.run(f"systemctl start {EMBEDDER}; systemctl stop {EMBEDDER}")
    assert router.run("iptables -t security -S").stdout == rules
    router.run("for tool in iptables ip6tables; do $tool -t security -F; $tool -t security -X; done")
    router.configure()
    router.run(f"systemctl start {EMBEDDER}")


def survives_kills_and_hangs(router):
    """The detector's watchdog is slow, so it runs out meanwhile. Only a worker hangs: the main process lives."""
    embedder, detector = router.pids()
    router.run(f"kill -STOP $(cut -d ' ' -f 1 /proc/{detector}/task/{detector}/children)")

    stream = router.stream()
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
        router.run(f"kill -{signal} {(embedder := router.show(EMBEDDER, 'MainPID'))}")
        router.wait_for_restart(EMBEDDER, embedder)
    router.wait_for_restart(DETECTOR, detector)
    for unit in UNITS:
        router.wait_for_line(unit, "Watchdog timeout")
    stream.finish()


def upgrades(router):
    def versions():
        return {router.run("ipdmark --version").stdout.split()[-1], *(r["version"] for r in router.status().values())}

    def state():
        units = router.contents("usr/local/lib/systemd/system")
        return router.contents("etc/ipdmark"), units, sorted((router.root / "opt/ipdmark").iterdir())

    router.configure()
    router.run(f"systemctl restart {BOTH}")
    before, pids, stream = state(), router.pids(), router.stream()
    router.edit_checkout("ipdmark/__init__.py", f'"{__version__}"', '"99.0"')
    router.edit_checkout("setup.py", '"-O3"', '"-O0"')  # only to save time

    router.edit_checkout("pyproject.toml", "[project]", "[project")
    assert "the build failed" in router.install(check=False).stderr
    assert (state(), router.pids()) == (before, pids)
    router.edit_checkout("pyproject.toml", "[project\n", "[project]\n")

    router.edit_checkout(f"systemd/{DETECTOR}.service", "CAP_NET_RAW", "CAP_WAKE_ALARM")
    assert "the new release did not start" in router.install(check=False).stderr
    assert state() == before
    assert len(router.status()) == 2
    assert versions() == {__version__}
    router.edit_checkout(f"systemd/{DETECTOR}.service", "CAP_WAKE_ALARM", "CAP_NET_RAW")

    router.install()
    assert versions() == {"99.0"}
    assert router.contents("etc/ipdmark") == before[0]
    assert len(list((router.root / "opt/ipdmark").glob("release-*"))) == 1
    assert stream.finish().intact
    router.detection(stream := router.stream())
    stream.finish()


def stops_and_uninstalls(router):
    stream = router.stream()
    stream.go_on(10)
    router.run(f"systemctl stop {BOTH}")
    assert [router.show(unit, "Result") for unit in UNITS] == ["success", "success"]
    assert not router.rules()

    router.run(f"systemctl start {BOTH}")
    router.run("tar -cPf /root/installed.tar /opt/ipdmark /usr/local/bin /usr/local/lib/systemd")  # saves a build below
    kept = router.contents("etc/ipdmark")
    for _ in range(2):
        router.install("--uninstall")
    stream.go_on(10)
    assert stream.finish().intact
    assert not router.rules()
    assert router.run("find /opt /usr/local /etc/systemd /run -name '*ipdmark*'").stdout == ""
    assert router.run("systemctl list-units --all --no-legend 'ipdmark*'").stdout == ""
    assert router.contents("etc/ipdmark") == kept


def moves_from_script_to_package(router):
    """And on to the same package again, as an upgrade."""
    router.run(f"tar -xPf /root/installed.tar; systemctl daemon-reload; systemctl enable --now {BOTH}")
    router.run("ipdmark example logrotate.conf | sed s/30/90/ > /etc/logrotate.d/ipdmark")
    kept, log = [router.contents(f"etc/{name}") for name in ("ipdmark", "logrotate.d")], router.root / EVENT_LOG
    for option in ("", "--reinstall"):
        pids, events, stream = router.pids(), log.read_text(), router.stream()
        stream.go_on(10)
        router.apt(f"install {option} ./ipdmark_*.deb")
        assert not set(pids) & set(router.pids()) and stream.finish().intact
        assert [report["version"] for report in router.status().values()] == [__version__] * 2
        assert [router.contents(f"etc/{name}") for name in ("ipdmark", "logrotate.d")] == kept
        assert log.read_text().startswith(events)
    assert router.run("find /opt /usr/local -name '*ipdmark*'; find /etc/systemd -xtype l").stdout == ""
    assert [router.show(unit, "UnitFileState") for unit in UNITS] == ["enabled"] * 2
    router.detection(stream := router.stream())
    router.apt("remove ipdmark")
    assert stream.finish().intact and "ipdmark" not in router.run("nft list ruleset").stdout
    assert router.contents("etc/ipdmark") == kept[0]


def test_the_life_of_an_install(lab, packages):
    router = Router(lab, packages)
    try:
        installs_the_package(router)
        marks_nothing(router)
        units_are_sound(router)
        runs_in_real_time(router)
        marks_and_detects(router)
        reloads(router)
        reads_a_shipped_log(router)
        investigates(router)
        rotates_keys(router)
        answers_a_complaint(router)
        refuses_bad_keys(router)
        leaves_the_operators_rules(router)
        survives_kills_and_hangs(router)
        purges_the_package(router)
        installs_by_script(router)
        marks_nothing(router)
        upgrades(router)
        stops_and_uninstalls(router)
        moves_from_script_to_package(router)
        assert not re.search("Traceback|ipdmark-key-v1", router.journal("'ipdmark-*'"))
    finally:
        print(router.run("journalctl --unit 'ipdmark-*' --output cat", check=False).stdout)
