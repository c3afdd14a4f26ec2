"""The lab's router as a new Debian system under real systemd, for test_systemd.py."""

import json
import os
import re
import shutil
from contextlib import contextmanager
from itertools import count
from urllib.request import ProxyHandler, build_opener

from lab.container import DEBIAN_12, Container, copy_checkout
from lab.daemons import PORTS, as_toml
from lab.host import wait_for
from lab.traffic import Stream
from tests.namespace.checks import TAG, our_tables

EMBEDDER, DETECTOR = UNITS = "ipdmark-embedder", "ipdmark-detector"
BOTH = " ".join(UNITS)
STEP = "24ms"
TRAFFIC = {"gap": 0.025, "count": 20_000}  # suits the step, and outlasts any stage
EVENT_LOG = "var/log/ipdmark-detector/events.jsonl"


class Router(Container):
    """What an operator does and sees there."""

    def __init__(self, lab, packages, suite=DEBIAN_12, host=None):
        self.lab, self.host = lab, host or lab.router
        super().__init__(lab, self.host, suite)
        self.checkout = self.root / "root/ipdmark"
        self._ports = count(5001)
        copy_checkout(self.checkout)
        self.edit_checkout("setup.py", '"-O3"', '"-O0", "-g0"')  # only to save time: the packages have the real build
        shutil.copy(*packages.glob("*.deb"), self.root / "srv")

    def apt(self, arguments):
        """With no index for Python's packages."""
        unset = "unset ${!PIP_*}; export DEBIAN_FRONTEND=noninteractive"
        return self.run(f"{unset}; umask 077; cd /srv; apt-get -y --no-install-recommends {arguments}", online=True)

    def install(self, arguments="", check=True):
        """Python compiles the few modules that are used, which is quicker than pip's compiling all."""
        return self.run(f"umask 077; PIP_COMPILE=false /root/ipdmark/scripts/install {arguments}", check, online=True)

    def configure(self, tag=TAG, key="key", also=None, expect_log=None, **settings):
        """With the settings that need something of the sandbox."""
        select = [{"name": "lab", "protocol": "udp", "destination_port": "5001-5999", "tag": tag}]
        embedder = {"cpus": [max(os.sched_getaffinity(0))], "select": select, **settings}
        detector = {"interface": "wan", "filter": "udp", "workers": 2, "events": f"/{EVENT_LOG}"}
        detector["expect_log"] = expect_log
        if also:
            detector["also"] = [{"key_file": also, "step": STEP}]
        self.write_config(embedder, detector, key)

    def write_config(self, embedder, detector, key="key"):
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
        """To a port that no earlier one had."""
        return Stream(self.lab, next(self._ports), **TRAFFIC)

    def detection(self, stream, tag=TAG):
        """Waits for one. With no tag, any will do."""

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
