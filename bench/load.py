"""Load for a lab, and what it costs a process."""

import os
import socket
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ipdmark._capture import Reader, flow_times
from lab.daemons import Daemon
from lab.host import wait_for
from lab.network import MONITOR, Lab
from lab.traffic import Recording

PORT, OTHER_PORT = 9000, 9001
SELECT = [{"destination_port": PORT, "protocol": "udp"}]
SENDER_CPU, LOOP_CPU = min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))


class Flood:
    """Small UDP packets from the inside host, which the monitor counts and throws away."""

    def __init__(self, lab: Lab) -> None:
        self.lab, self._program = lab, lab.compile("bench/flood.c")
        for port in (PORT, OTHER_PORT):
            lab.monitor.socket(socket.AF_INET, socket.SOCK_DGRAM).bind((MONITOR[4], port))

    def start(
        self, flows: int, rate: float, seconds: float, first: int = 0, order: str = "random", port: int = PORT
    ) -> "subprocess.Popen[str]":
        words = first, flows, rate, seconds, order, port
        return self.lab.inside.spawn("taskset", "-c", SENDER_CPU, self._program, *words, stdout=subprocess.PIPE)

    def send(
        self, flows: int, rate: float, seconds: float, first: int = 0, order: str = "random", port: int = PORT
    ) -> tuple[int, float]:
        """(packets sent, packets per second)."""
        sent, taken = self.start(flows, rate, seconds, first, order, port).communicate()[0].split()
        return int(sent), int(sent) / float(taken)

    def introduce(self, embedder: Daemon, flows: int) -> None:
        """Enough packets of each flow for it to be admitted, slowly enough for every flow to be decided."""

        def all_marked() -> bool:
            if missing := embedder.metric("flows") != flows:  # some lost their place on trial to another
                self.send(flows, 50_000, flows / 50_000)
            return not missing

        for first in range(0, flows, 1000):
            self.send(count := min(1000, flows - first), 20_000, count / 4000, first, order="turns")
        wait_for(all_marked, "every flow to be marked")

    def delivered(self) -> int:
        with self.lab.monitor.netlink() as ip:
            return int(ip.link("get", index=self.lab.monitor.index("eth0"))[0].get("stats64")["rx_packets"])


def lateness_on(wire: Recording, embedder: Daemon, slot: int) -> list[float]:
    """Ends the recording. Gives p50 and p99 in microseconds: a flow's releases are all whole slots from its latest."""
    wire.times()
    flows = embedder.status(100_000)["flows"]
    latest = {(flow["src_port"], flow["dest_port"]): flow["last_release_ns"] for flow in flows}
    seen = flow_times(Reader([str(wire.path)], warn=print))
    late = [(times - latest[flow.source_port, flow.destination_port]) % slot for flow, times in seen.items()]
    return list(np.percentile(np.concatenate(late), [50, 99]) / 1000)


def highest_rate(holds: Callable[[float], bool], ceiling: float) -> float:
    """To within 4%, by bisection."""
    low, high = ceiling / 64, ceiling
    if holds(high):
        return high
    while high / low > 1.04:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def cpu_seconds(pid: int) -> float:
    """Of all its threads, and of the children that it has waited for."""
    children = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[13:15]
    return time.clock_gettime(~pid << 3 | 2) + sum(map(int, children)) / os.sysconf("SC_CLK_TCK")


def resident_bytes(pid: int) -> int:
    """Of the process and its workers."""
    workers = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") + sum(
        resident_bytes(int(worker)) for worker in workers
    )
