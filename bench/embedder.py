"""What marking costs the router: CPU, the kernel's time for a verdict, and memory."""

import socket
import time
from statistics import median

import numpy as np

from embedder._engine import ACCEPT
from embedder._netfilter import nfqueue
from lab import daemons
from lab.host import wait_for
from lab.network import MONITOR, Lab

from .load import PORT, Flood, highest_rate, marked_flood
from .processes import MEASURED_CPU, cpu_seconds, resident_bytes
from .report import Figure, compare, comparisons, heading, row

_FEW, _MANY = 1000, 100_000  # flows
_CEILING = 600_000  # packets a second, where the search for the highest rate begins
_KEPT_UP = 0.98  # a sender that reaches less of its rate has not tried that rate
_BUSY = 0.85  # the share of the highest rate at which CPU is measured
_SEARCH_SECONDS, _CPU_SECONDS = 2, 3  # for each flood
_MOST_SEARCHES = 3

_QUEUE = 1978
_TO_QUEUE = "-A", "FORWARD", "-p", "udp", "-j", "NFQUEUE", "--queue-num", _QUEUE
_BIND_AND_ACCEPT = f"""
import os, sys
from ipdmark.embedder._netfilter.nfqueue import bind
channel = bind({_QUEUE}, 2048)
channel.set_inheritable(True)
os.execv(sys.argv[1], [sys.argv[1], str(channel.fileno()), "{_QUEUE}"])
"""
_VERDICTS = 200  # timed at once


def _clean_rate(engine: str) -> float:
    with marked_flood(_FEW, engine=engine) as (flood, embedder):

        def holds(rate: float) -> bool:
            delivered, unmarked = flood.delivered(), embedder.metric("unmarked_packets_total")
            sent = flood.send(_FEW, rate, _SEARCH_SECONDS)
            time.sleep(0.4)  # for the held packets to leave
            flood.send(1, 100, 0.01)  # packets that passed a full queue are counted when the next one comes
            time.sleep(0.1)
            return (
                flood.delivered() - delivered >= sent.packets
                and embedder.metric("unmarked_packets_total") == unmarked
                and sent.rate > _KEPT_UP * rate
            )

        return highest_rate(holds, _CEILING)


def accept_at_once(lab: Lab) -> int:
    """Starts the baseline, with the embedder's priority and CPU. Returns its process id."""
    program = daemons.BIN / "python", "-c", _BIND_AND_ACCEPT, lab.compile("bench/accept.c")
    process = lab.router.spawn("chrt", "-f", daemons.PRIORITY, "taskset", "-c", MEASURED_CPU, *program)
    wait_for(lambda: lab.router.run("cat", "/proc/net/netfilter/nfnetlink_queue").stdout, "the baseline")
    lab.router.run("iptables", "-t", "security", *_TO_QUEUE)
    return process.pid


def _cpu_per_packet(flood: Flood, pid: int, flows: int, rate: float) -> float:
    """In microseconds."""
    before = cpu_seconds(pid)
    sent = flood.send(flows, rate, _CPU_SECONDS)
    time.sleep(0.15)  # for the held packets to leave
    return (cpu_seconds(pid) - before) / sent.packets * 1e6


def _compare_cpu(rate: float, repeats: int) -> None:
    with (
        marked_flood(_FEW) as (small_flood, small),
        marked_flood(_MANY) as (large_flood, large),
        Lab(jitter=None, nat=False) as bare,
    ):
        contenders = [
            (Flood(bare), accept_at_once(bare), _FEW),
            (small_flood, small.process.pid, _FEW),
            (large_flood, large.process.pid, _MANY),
        ]
        runs = [[_cpu_per_packet(*each, rate) for each in contenders] for _ in range(repeats)]
        passed = sum(each.metric("unmarked_packets_total", reason="queue_full") for each in (small, large))
    floor, ours, at_scale = (Figure(each, 2, " µs") for each in np.median(runs, axis=0))
    compare(f"CPU per packet at {rate:,.0f}/s in {_FEW:,} flows, against accepting at once", ours, floor)
    compare(f"The same in {_MANY:,} flows, against {_FEW:,}", at_scale, ours)
    offered = 2 * repeats * rate * _CPU_SECONDS  # to the two embedders
    print(f"\n{passed / offered:.3%} of those packets passed a full queue.")


def speed(repeats: int) -> None:
    comparisons()
    searches = range(min(repeats, _MOST_SEARCHES))
    native = Figure(median(_clean_rate("native") for _ in searches), unit="/s")
    python = Figure(median(_clean_rate("python") for _ in searches), unit="/s")
    compare("Highest rate with nothing lost or unmarked, against the `python` engine", native, python)
    _compare_cpu(round(_BUSY * native.value, -3), repeats)


def _verdict_times(held: int, repeats: int) -> list[float]:
    """Microseconds for one verdict, in each batch."""
    queued = held + _VERDICTS * repeats
    samples = []
    with Lab(jitter=None, nat=False) as lab:
        flood = Flood(lab)
        with lab.router.entered():
            channel = lab.enter_context(nfqueue.bind(_QUEUE, queued))
        lab.router.run("iptables", *_TO_QUEUE)
        sender = lab.inside.socket(socket.AF_INET, socket.SOCK_DGRAM)
        for _ in range(queued):
            sender.sendto(b"", (MONITOR[4], PORT))
        for first in range(held + 1, queued, _VERDICTS):  # the kernel numbers packets from 1
            batch = b"".join(nfqueue.verdict(_QUEUE, number, ACCEPT) for number in range(first, first + _VERDICTS))
            delivered = flood.delivered()
            began = time.thread_time()
            channel.send(batch)
            samples.append((time.thread_time() - began) / _VERDICTS * 1e6)
            if flood.delivered() - delivered < _VERDICTS:
                raise RuntimeError("the verdicts did not let their packets go")
    return samples


def verdicts(repeats: int) -> None:
    """Older kernels find a verdict's packet by walking the list of all that are held, from the oldest."""
    heading("Older packets held", "One verdict, with forwarding, µs")
    for held in (0, 1000, 8000, 32_000):
        row(f"{held:,}", Figure(median(_verdict_times(held, repeats)), 1))


def memory(repeats: int) -> None:
    heading("Measure", "Bytes")
    with marked_flood(_FEW) as (flood, embedder):
        before = resident_bytes(embedder.process.pid)
        flood.introduce(embedder, _FEW + _MANY)
        grown = resident_bytes(embedder.process.pid) - before
    row("Embedder memory per idle flow", Figure(grown / _MANY))
