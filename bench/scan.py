"""What a scan costs the router and the other hosts, and how long `ipdmark select` takes after it and in a crowd."""

import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from ipdmark._text.times import parse_timestamp
from ipdmark._text.units import SECOND
from lab import daemons
from lab.network import INSIDE, MONITOR, Lab
from lab.traffic import Recording, Stream

from .lateness import STEP, lateness_on
from .load import OTHER_PORT, PORT, Flood
from .processes import MEASURED_CPU, MEBIBYTE, cpu_seconds, resident_bytes
from .report import Figure, heading, row

_PACKET_RATE, _SECONDS = 110_000, 15  # which with 1 to 10 packets each is 20,000 flows a second
_SCANNED_PORTS = 6  # every other one, which one host needs for so many flows
_ESTABLISHED, _LATE, _FIRST_PORT = 8, 7, 5001  # flows of the quiet host, from before the scan and during it
_GAP = 0.02  # seconds between their packets
_CLIENTS = 50


class _Scan(NamedTuple):
    title: str
    hosts: int | None = 1  # with None, each flow has an address of its own
    longest: int = 10  # packets in a flow
    nat: bool = False
    port: int = PORT

    @property
    def packets_per_flow(self) -> float:
        return (self.longest + 1) / 2


_SCANS = (
    _Scan("Not selected", port=OTHER_PORT),
    _Scan("One host"),
    _Scan("One host, through NAT", nat=True),
    _Scan("200 hosts", hosts=200),
    _Scan("An address for each flow", hosts=None),
    _Scan("One host, with 1 to 40 packets a flow", longest=40),
)


def _start(lab: Lab, scan: _Scan) -> tuple[Flood, "subprocess.Popen[str]"]:
    flows = round(_PACKET_RATE * _SECONDS / scan.packets_per_flow)
    flood = Flood(lab, -(-flows // (scan.hosts or flows)))
    for port in range(scan.port + 2, scan.port + 2 * _SCANNED_PORTS, 2):
        lab.monitor.socket(socket.AF_INET, socket.SOCK_DGRAM).bind((MONITOR[4], port))
    return flood, flood.start(flows, _PACKET_RATE, _SECONDS, order=str(scan.longest), port=scan.port)


def _open_late_flows(lab: Lab) -> dict[Stream, int]:
    """Spread over the scan. Each comes with the time just before its first packet."""
    streams = {}
    for number in range(_LATE):
        time.sleep(_SECONDS / (_LATE + 1))
        began = time.time_ns()
        streams[Stream(lab, _FIRST_PORT + _ESTABLISHED + number, gap=_GAP)] = began
    return streams


def _longest_wait(late: dict[Stream, int], embedder: daemons.Daemon) -> str:
    starts = {each["dest_port"]: each["timestamp"] for each in reversed(embedder.events("mark_start"))}
    if any(stream.port not in starts for stream in late):
        return "never"
    return f"{max(parse_timestamp(starts[each.port]) - began for each, began in late.items()) / SECOND:.3f} s"


def _beside(scan: _Scan) -> list[str]:
    ports = f"{_FIRST_PORT}-{_FIRST_PORT + _ESTABLISHED - 1}"
    with Lab(jitter=None, nat=scan.nat) as lab:
        if scan.nat:  # or NAT runs out of ports, with an embedder or without
            lab.router.sysctl("net/netfilter/nf_conntrack_udp_timeout", 1)
        embedder = daemons.embedder(lab, [{"source": INSIDE[4], "protocol": "udp"}], STEP, cpus=MEASURED_CPU).start()
        scanned_ports = ",".join(str(PORT + 2 * number) for number in range(_SCANNED_PORTS))
        embedder.select("add", "--name", "scan", "--destination-port", scanned_ports, "--for", "1h")
        streams = [Stream(lab, _FIRST_PORT + number, gap=_GAP) for number in range(_ESTABLISHED)]
        streams[-1].go_on(20)
        detector = daemons.detector(lab, STEP, filter=f"dst portrange {ports}").start()
        wire = Recording(lab, lab.router, "wan", f"udp dst portrange {ports}", immediate=False)

        pid = embedder.process.pid
        memory_before, cpu_before = resident_bytes(pid), cpu_seconds(pid)
        flood, sender = _start(lab, scan)
        late = _open_late_flows(lab)
        packets, seconds = map(float, sender.communicate()[0].split())
        memory = resident_bytes(pid) - memory_before
        cpu = cpu_seconds(pid) - cpu_before

        began = time.monotonic()
        embedder.select("remove", "scan")
        removal = time.monotonic() - began
        deliveries = [stream.finish() for stream in (*streams, *late)]
        missing = int(packets) + sum(each.sent for each in deliveries) - flood.delivered()
        harmed = sum(each.lost + each.reordered for each in deliveries)
        lateness = lateness_on(wire, embedder)
        embedder.stop()
        marks = len(embedder.events("mark_start"))
        return [
            f"{packets / seconds / scan.packets_per_flow:,.0f}",
            _longest_wait(late, embedder),
            f"{len(detector.tags())} of {_ESTABLISHED}",
            " / ".join(f"{each:,.0f}" for each in lateness),
            str(max(missing, harmed)),
            f"{memory / MEBIBYTE:.1f}",
            f"{cpu / seconds:.0%}",
            f"{marks:,}",
            f"{removal:.2f} s",
            f"{marks - len(embedder.events('mark_end')):,}",
        ]


def _all_at_once(commands: Sequence[Sequence[object]]) -> float:
    """Seconds from starting the first until the last has ended."""
    began = time.monotonic()
    clients = [subprocess.Popen(list(map(str, words)), stdout=subprocess.DEVNULL) for words in commands]
    statuses = [client.wait() for client in clients]
    if any(statuses):
        raise RuntimeError("a command failed")
    return time.monotonic() - began


def _crowd(repeats: int) -> None:
    hosts = [f"203.0.113.{number}" for number in range(_CLIENTS)]
    selects = {
        "`select add`": [["add", "--source", host, "--for", "1h"] for host in hosts],
        "`select list --json`": [["list", "--json"] for _ in hosts],
        "`select remove`": [["remove", host] for host in hosts],
    }
    with Lab(jitter=None) as lab:
        embedder = daemons.embedder(lab, []).start()
        program, place = (daemons.BIN / "ipdmark", "select"), ("--socket", embedder.settings["status_socket"])
        commands = {title: [[*program, *words, *place] for words in each] for title, each in selects.items()}
        commands["Python, loading only `json` and `socket`"] = [
            [sys.executable, "-c", "import json, socket"]
        ] * _CLIENTS
        rounds = [{title: _all_at_once(each) for title, each in commands.items()} for _ in range(repeats)]
    heading(f"{_CLIENTS} at once", "From starting the first until the last has ended")
    for title in commands:
        row(title, Figure(median(each[title] for each in rounds), 2, " s"))


def scan(repeats: int) -> None:
    heading(
        *("The scan", "Flows a second", f"The slowest of a quiet host's {_LATE} new flows is marked in"),
        *("Its older flows decoded", "Their lateness, µs: p50 / p99", "Lost", "Memory grew, MiB", "CPU", "Marks"),
        *("`select remove`", "Marks with no end"),
    )
    for each in _SCANS:
        row(each.title, *_beside(each))
    _crowd(repeats)
