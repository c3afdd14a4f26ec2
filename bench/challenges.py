"""What challenges cost: the router's CPU, a transfer's rate once they end, and the next link's buffer."""

import json
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import ip_address
from statistics import median

import numpy as np

from ipdmark._text.times import parse_timestamp
from ipdmark._text.units import MILLISECOND, SECOND
from lab import daemons
from lab.host import wait_for
from lab.network import INSIDE, MONITOR, Lab
from lab.traffic import Stream

from .embedder import accept_at_once
from .load import IPERF_PORT, MOST_FLOWS_PER_HOST, Flood
from .processes import MEASURED_CPU, cpu_seconds
from .report import Figure, compare, comparisons, heading, row

_HOLD, _HOLD_SECONDS = "400ms", 0.4
_MOST_REPEATS = 3  # so that each benchmark takes about a minute

_HOSTS, _FLOWS_PER_HOST = 256, 4
_FIRST_HOST = ip_address("192.0.2.16")  # as in flood.c
_FLOOD_NETWORK = "192.0.2.0/23"  # its hosts do not fit the lab's own
_RATES = 10_000, 50_000, 150_000  # packets a second
_SCAN_RATE = 50_000
_ROOM = 200_000  # for held packets: enough for the highest rate
_FLOOD_SECONDS = 2

_LINK = "100mbit"
_BEFORE, _DURING, _AFTER = 3, 6, 5  # seconds of a transfer
_TICK = 0.1  # seconds between readings of its progress
_WINDOW_TICKS = 5  # over which its rate is taken
_RECOVERED = 0.9

_PAYLOADS = 1400, 500  # bytes
_UDP_BITS = 5e6  # a second
_UDP_SECONDS = 5  # for each repeat

_Load = tuple[Flood, int, int]  # a flood, the process that it costs, and its flows


def _bottleneck(lab: Lab, rate: str, burst: str) -> None:
    lab.router.run("tc", "qdisc", "add", "dev", "wan", "root", "tbf", "rate", rate, "burst", burst, "latency", "50ms")


@contextmanager
def _flooded(flows_per_host: int) -> Iterator[Flood]:
    with Lab(jitter=None, nat=False) as lab:
        lab.router.run("ip", "route", "add", _FLOOD_NETWORK, "dev", "lan")
        yield Flood(lab, flows_per_host)


def _cpu_per_packet(flood: Flood, pid: int, flows: int, rate: int) -> float:
    """In microseconds."""
    before = cpu_seconds(pid)
    sent = flood.send(flows, rate, _FLOOD_SECONDS)
    time.sleep(_HOLD_SECONDS)
    return (cpu_seconds(pid) - before) / sent.packets * 1e6


def _challenging(flood: Flood, hosts: int) -> daemons.Daemon:
    """Each of the flood's first so many hosts, by a selector of its own."""
    select = [{"source": str(_FIRST_HOST + host), "challenge": _HOLD} for host in range(hosts)]
    embedder = daemons.embedder(flood.lab, select, cpus=MEASURED_CPU, max_held=_ROOM).start()
    flood.send(hosts * flood.flows_per_host, _RATES[0], 1)
    wait_for(lambda: embedder.metric("challenges") == hosts, "every host to be challenged")
    return embedder


def _compare(title: str, embedder: daemons.Daemon, ours: _Load, baseline: _Load, rate: int, repeats: int) -> None:
    before = embedder.metric("unmarked_packets_total")
    runs = [[_cpu_per_packet(*each, rate) for each in (ours, baseline)] for _ in range(min(repeats, _MOST_REPEATS))]
    unheld = embedder.metric("unmarked_packets_total") - before
    own, other = (Figure(each, 2, " µs") for each in np.median(runs, axis=0))
    compare(f"CPU per packet at {rate:,}/s: {title}", own, other, f"{unheld:,.0f}")


def speed(repeats: int) -> None:
    comparisons("Packets passed unheld")
    flows = _HOSTS * _FLOWS_PER_HOST
    with _flooded(_FLOWS_PER_HOST) as flood, _flooded(_FLOWS_PER_HOST) as bare:
        embedder = _challenging(flood, _HOSTS)
        ours, floor = (flood, embedder.process.pid, flows), (bare, accept_at_once(bare.lab), flows)
        for rate in _RATES:
            _compare(f"{_HOSTS} hosts challenged, against accepting at once", embedder, ours, floor, rate, repeats)
    with _flooded(MOST_FLOWS_PER_HOST) as flood:
        embedder = _challenging(flood, 1)
        scan, steady = ((flood, embedder.process.pid, flows) for flows in (MOST_FLOWS_PER_HOST, 1))
        title = f"a challenged host scans in {MOST_FLOWS_PER_HOST:,} flows, against its sending one"
        _compare(title, embedder, scan, steady, _SCAN_RATE, repeats)


def _transfer(delay: int) -> tuple[float, float, float]:
    """Mbit/s before a challenge and during it, and the seconds from its end until the rate is back."""
    with Lab(jitter=0, delay=delay) as lab:
        _bottleneck(lab, _LINK, "64kb")
        embedder = daemons.embedder(lab, []).start()
        server = "iperf3", "--server", "--one-off", "--json", "--interval", _TICK
        receiver = lab.monitor.spawn(*server, stdout=subprocess.PIPE)
        lab.monitor.await_listener(IPERF_PORT)
        client = "iperf3", "--client", MONITOR[4], "--congestion", "cubic", "--time", _BEFORE + _DURING + _AFTER
        lab.inside.spawn(*client, stdout=subprocess.DEVNULL)
        time.sleep(_BEFORE)
        embedder.select("add", "--source", INSIDE[4], "--challenge", _HOLD, "--for", f"{_DURING}s")
        report = json.loads(receiver.communicate()[0])
        finished = time.time_ns()
        (end,) = embedder.events("mark_end")

    ticks = [each["sum"] for each in report["intervals"][:-1]]
    origin = finished / SECOND - report["intervals"][-1]["sum"]["end"]
    began, ended = (parse_timestamp(each) / SECOND - origin for each in (end["mark_end"]["start"], end["timestamp"]))
    times = np.array([each["end"] for each in ticks])
    rates = np.array([each["bits_per_second"] for each in ticks]) / 1e6
    before = rates[(times > began / 2) & (times < began)].mean()
    during = rates[(times > began) & (times < ended)].mean()
    windows = np.convolve(rates, np.ones(_WINDOW_TICKS) / _WINDOW_TICKS)[: len(rates)]
    back = times[(times > ended + _WINDOW_TICKS * _TICK) & (windows >= _RECOVERED * before)]
    return before, during, back[0] - ended if len(back) else np.inf


def recovery(repeats: int) -> None:
    heading("Round trip", "Before, Mbit/s", "Challenged, Mbit/s", f"Back at {_RECOVERED} of its rate after, at worst")
    for round_trip in (10, 80):
        runs = [_transfer(round_trip * MILLISECOND // 2) for _ in range(min(repeats, 2))]
        before, during, back = zip(*runs, strict=True)
        row(f"{round_trip} ms", Figure(median(before)), Figure(median(during)), Figure(max(back), 1, " s"))


def spread(repeats: int) -> None:
    heading("5 Mbit/s of UDP into 20 Mbit/s with a 50 ms buffer", "Packets", "Lost", "Reordered", "Longest dwell")
    for size in _PAYLOADS:
        gap = 8 * size / _UDP_BITS
        with Lab(jitter=None) as lab:
            _bottleneck(lab, "20mbit", "16kb")
            embedder = daemons.embedder(lab, [{"source": INSIDE[4], "challenge": _HOLD}]).start()
            delivery = Stream(lab, 5001, gap=gap, size=size, count=round(repeats * _UDP_SECONDS / gap)).wait()
            (challenge,) = embedder.status()["challenges"]
        dwell = Figure(challenge["max_dwell_seconds"] * 1000, unit=" ms")
        row(f"{size:,} bytes each", f"{delivery.sent:,}", delivery.lost, delivery.reordered, dwell)
