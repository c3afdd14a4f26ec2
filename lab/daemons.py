"""The real daemons, run on a lab's hosts and watched as an operator would."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from prometheus_client.parser import text_string_to_metric_families

from ipdmark._daemon.status import ask

from .host import Host, Word, wait_for
from .network import Lab

BIN = Path(sys.executable).parent
PORTS = {"embedder": 19780, "detector": 19781}
PRIORITY = 10  # an embedder's real-time priority, since the lab's hosts all share the same CPUs
_NICENESS = 15
_START = 180  # seconds; an emulated CPU takes 30 to load Python and numpy
_STOP = 60  # seconds
_SCRAPE = 10  # seconds

Table = Mapping[str, Any]
Step = str | Sequence[str] | None  # with None, there are only challenges


def as_toml(tables: Table, prefix: str = "") -> str:
    plain, nested = "", ""
    for name, value in tables.items():
        if isinstance(value, Mapping):
            nested += f"[{prefix}{name}]\n{as_toml(value, f'{prefix}{name}.')}"
        elif isinstance(value, list) and value and isinstance(value[0], Mapping):
            nested += "".join(f"[[{prefix}{name}]]\n{as_toml(entry)}" for entry in value)
        elif value is not None:
            plain += f"{name} = {json.dumps(value, default=str)}\n"
    return plain + nested


class Daemon:
    """`settings` is its table of the config; change it and call `reload`."""

    def __init__(self, lab: Lab, host: Host, kind: str, step: Step, key_file: Path | None, settings: Table) -> None:
        self.host, self.kind = host, kind
        self.folder = Path(tempfile.mkdtemp(prefix=kind, dir=lab.folder))
        self.config, self.event_log = self.folder / "ipdmark.toml", self.folder / "events.jsonl"
        self.mark: Any = {"key_file": key_file or lab.key_file, "step": step}
        self.settings = {"status_socket": self.folder / "status.sock", **settings}
        self.command: list[Word] = [BIN / f"ipdmark-{kind}", "--config", self.config]
        self.write_config()

    def on_host_named(self, name: str) -> "Daemon":
        """For its events. The lab's hosts otherwise all have this machine's name."""
        self.command = ["unshare", "--uts", "sh", "-c", 'hostname "$0" && exec "$@"', name, *self.command]
        return self

    def keyless(self) -> "Daemon":
        """With no [mark] in its config."""
        self.mark = None
        self.write_config()
        return self

    def giving_way(self) -> "Daemon":
        """A detector on a host of its own would not keep relays and senders waiting."""
        self.command = ["nice", "-n", _NICENESS, *self.command]
        return self

    def write_config(self) -> None:
        self.config.write_text(as_toml({"mark": self.mark, self.kind: self.settings}))

    def start(self, environment: Mapping[str, str] | None = None, stdout: int | None = None) -> "Daemon":
        with open(self.event_log, "a") as events, open(self.folder / "log", "w") as log:
            variables = {**os.environ, **(environment or {})}
            self.process = self.host.spawn(*self.command, stdout=stdout or events, stderr=log, env=variables)
        wait_for(lambda: "is ready" in self.log() or self.process.poll() is not None, f"the {self.kind}", _START)
        if self.process.poll() is not None:
            raise RuntimeError(f"the {self.kind} did not start: {self.log()}")
        return self

    def stop(self) -> None:
        self.process.terminate()
        if self.process.wait(_STOP):
            raise RuntimeError(f"the {self.kind} exited with {self.process.returncode}: {self.log()}")

    def reload(self, write: bool = True) -> None:
        if write:
            self.write_config()
        before = self.log().count(": reload")
        self.process.send_signal(signal.SIGHUP)
        wait_for(lambda: self.log().count(": reload") > before, "the reload")

    def log(self) -> str:
        return (self.folder / "log").read_text()

    def events(self, kind: str) -> list[dict[str, Any]]:
        whole_lines = self.event_log.read_text().split("\n")[:-1]
        return [event for event in map(json.loads, whole_lines) if event["event_type"] == kind]

    def tags(self, port: int | None = None) -> list[str]:
        """Detected so far, on flows to this port."""
        detections = self.events("detection")
        return [event["detection"]["tag"] for event in detections if port in (None, event.get("dest_port"))]

    def select(self, *words: Word, check: bool = True) -> "subprocess.CompletedProcess[str]":
        return self.host.run(BIN / "ipdmark", "select", *words, "--socket", self.settings["status_socket"], check=check)

    def status(self, limit: int = 1000) -> dict[str, Any]:
        return ask(str(self.settings["status_socket"]), limit)

    def scrape(self) -> str:
        address = "127.0.0.1", PORTS[self.kind]
        with self.host.entered(), socket.create_connection(address, _SCRAPE) as client:
            client.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
            with client.makefile(newline="") as answer:
                return answer.read().partition("\r\n\r\n")[2]

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the series that have these labels. There must be one."""
        samples = (sample for family in text_string_to_metric_families(self.scrape()) for sample in family.samples)
        wanted = f"ipdmark_{self.kind}_{name}"
        named = (sample for sample in samples if sample.name in (name, wanted))
        values = [sample.value for sample in named if labels.items() <= sample.labels.items()]
        if not values:
            raise KeyError(f"no series {wanted}{labels}")
        return sum(values)


def embedder(
    lab: Lab, select: Sequence[Table], step: Step = "12ms", key_file: Path | None = None, **settings: Any
) -> Daemon:
    """Not yet started."""
    selectors = [{"name": f"s{number}", **selector} for number, selector in enumerate(select)]
    return Daemon(lab, lab.router, "embedder", step, key_file, {"priority": PRIORITY, **settings, "select": selectors})


def detector(
    lab: Lab, step: Step = "12ms", key_file: Path | None = None, host: Host | None = None, **settings: Any
) -> Daemon:
    """Not yet started."""
    return Daemon(lab, host or lab.monitor, "detector", step, key_file, {"interface": "eth0", **settings})
