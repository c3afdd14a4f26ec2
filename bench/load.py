"""Load for a lab: floods of small packets, and bulk transfers."""

import json
import socket
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from lab import daemons
from lab.host import wait_for
from lab.network import MONITOR, Lab

from .processes import MEASURED_CPU, SENDER_CPU

PORT, OTHER_PORT = 9000, 9001  # of floods that `SELECT` names, and of those that it does not
SELECT = [{"destination_port": PORT, "protocol": "udp"}]
IPERF_PORT = 5201
FLAT_OUT = 0  # as a flood's rate: as fast as it can
MOST_FLOWS_PER_HOST = 60_000  # each has a source port of its own

# Flows are introduced a group at a time, slowly enough for every one to be decided.
_GROUP = 200
_NEW_FLOWS_A_SECOND = 4000
_PACKETS_EACH = 12  # enough for a flow to be admitted

_WIDEST_SEARCH = 64  # the ceiling over the lowest rate that is tried
_PRECISION = 1.04


class Sent(NamedTuple):
    packets: int
    rate: float  # packets a second


class Flood:
    """Small UDP packets from the inside host, which the monitor counts and throws away."""

    def __init__(self, lab: Lab, flows_per_host: int = MOST_FLOWS_PER_HOST) -> None:
        self.lab, self._program = lab, lab.compile("bench/flood.c")
        self.flows_per_host = flows_per_host
        for port in (PORT, OTHER_PORT):
            lab.monitor.socket(socket.AF_INET, socket.SOCK_DGRAM).bind((MONITOR[4], port))

    def start(
        self, flows: int, rate: float, seconds: float, first: int = 0, order: str = "random", port: int = PORT
    ) -> "subprocess.Popen[str]":
        words = first, flows, rate, seconds, order, port, self.flows_per_host
        return self.lab.inside.spawn("taskset", "-c", SENDER_CPU, self._program, *words, stdout=subprocess.PIPE)

    def send(
        self, flows: int, rate: float, seconds: float, first: int = 0, order: str = "random", port: int = PORT
    ) -> Sent:
        packets, taken = self.start(flows, rate, seconds, first, order, port).communicate()[0].split()
        return Sent(int(packets), int(packets) / float(taken))

    def introduce(self, embedder: daemons.Daemon, flows: int) -> None:
        """Sends until the embedder marks this many flows."""

        def admits(first: int, count: int) -> bool:
            self.send(count, _PACKETS_EACH * _NEW_FLOWS_A_SECOND, count / _NEW_FLOWS_A_SECOND, first, order="turns")
            return bool(embedder.status(0)["flow_count"] >= first + count)

        for first in range(0, flows, _GROUP):
            wait_for(partial(admits, first, min(_GROUP, flows - first)), "a group of flows to be admitted")
        wait_for(lambda: embedder.metric("flows") == flows, "every flow to be marked")

    def delivered(self) -> int:
        with self.lab.monitor.netlink() as ip:
            return int(ip.link("get", index=self.lab.monitor.index("eth0"))[0].get("stats64")["rx_packets"])


@contextmanager
def marked_flood(flows: int, step: str = "12ms", **settings: object) -> Iterator[tuple[Flood, daemons.Daemon]]:
    """A bare lab whose embedder has a CPU of its own, and already marks this many of the flood's flows."""
    with Lab(jitter=None, nat=False) as lab:
        flood = Flood(lab)
        embedder = daemons.embedder(lab, SELECT, step, None, cpus=MEASURED_CPU, idle_timeout="1h", **settings).start()
        flood.introduce(embedder, flows)
        yield flood, embedder


def highest_rate(holds: Callable[[float], bool], ceiling: float) -> float:
    """By bisection."""
    low, high = ceiling / _WIDEST_SEARCH, ceiling
    if holds(high):
        return high
    while high / low > _PRECISION:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


class Transfer(NamedTuple):
    megabits: float  # received, a second
    retransmitted: int


def iperf(lab: Lab, *options: str | int) -> Transfer:
    """One TCP flow from the inside host to the monitor."""
    server = lab.monitor.spawn("iperf3", "--server", "--one-off", stdout=subprocess.DEVNULL)
    lab.monitor.await_listener(IPERF_PORT)
    end = json.loads(lab.inside.run("iperf3", "--client", MONITOR[4], "--json", *options).stdout)["end"]
    server.wait()
    return Transfer(end["sum_received"]["bits_per_second"] / 1e6, end["sum_sent"]["retransmits"])
