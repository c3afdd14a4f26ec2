"""What marking costs TCP: its rate, and the order of its segments."""

import os
from itertools import product

import numpy as np

from lab import daemons
from lab.network import INSIDE, Lab
from lab.traffic import Stream

from .load import IPERF_PORT, Transfer, iperf
from .report import Figure, compare, comparisons, heading, ratio, row

_STEP = "20ms"
_SECONDS = 10  # of a transfer
_MARK_FOR, _REST_FOR = 4, 36  # seconds; a transfer that rests lasts for one of each
_MOST_TRANSFERS = 3  # for a median
_SLOW_LINKS = {"100 Mbit/s": "100mbit", "1 Gbit/s": "1gbit"}
_FAST_LINKS = {"4 Gbit/s": "4gbit", "Unlimited": None}
_RUNS = 2  # on each link, for each repeat of `continuous`
_STREAMS = 20  # for each repeat of `reordering`
_FIRST_PORT = 5001


def bulk(repeats: int) -> None:
    comparisons()
    options = "--bitrate", "50M", "--time", _SECONDS
    with Lab() as plain, Lab() as marking:
        daemons.embedder(marking, [{"destination_port": IPERF_PORT}]).start()
        detector = daemons.detector(marking).start()
        runs = [[iperf(lab, *options).megabits for lab in (marking, plain)] for _ in range(repeats)]
        decoded = len(detector.tags(IPERF_PORT))
    ours, baseline = (Figure(each, 1, " Mbit/s") for each in np.median(runs, axis=0))
    compare(f"`iperf3 -b 50M` marked under `auto` (decoded {decoded} of {repeats}), against unmarked", ours, baseline)


def _over_link(rate: str | None, seconds: int, selector: daemons.Table | None) -> tuple[Transfer, bool]:
    """And whether it was decoded. With no `selector` there is no embedder."""
    with Lab(jitter=None) as lab:
        if rate:
            bottleneck = "tbf", "rate", rate, "burst", "256kb", "latency", "50ms"
            lab.router.run("tc", "qdisc", "add", "dev", "wan", "root", *bottleneck)
        detector = daemons.detector(lab, _STEP).start()
        if selector:
            daemons.embedder(lab, [selector], _STEP).start()
        transfer = iperf(lab, "--time", seconds, "--congestion", "cubic")
        detector.stop()
        return transfer, bool(detector.tags(IPERF_PORT))


def _marked_and_not(rate: str | None, seconds: int, selector: daemons.Table, repeats: int) -> list[object]:
    plain, marked, decoded = [], [], 0
    for _ in range(repeats):
        plain.append(_over_link(rate, seconds, None)[0])
        transfer, was_decoded = _over_link(rate, seconds, selector)
        marked.append(transfer)
        decoded += was_decoded
    before, after = (Transfer(*np.median(runs, axis=0)) for runs in (plain, marked))
    baseline, ours = Figure(before.megabits), Figure(after.megabits)
    retransmitted = f"{before.retransmitted:,.0f} → {after.retransmitted:,.0f}"
    return [baseline, ours, ratio(ours, baseline), retransmitted, f"{decoded} of {repeats}"]


def transfers(repeats: int) -> None:
    heading("Link", "Marking", "Unmarked, Mbit/s", "Marked, Mbit/s", "Ratio", "Retransmitted segments", "Decoded")
    repeats = min(repeats, _MOST_TRANSFERS)
    always = {"destination_port": IPERF_PORT}
    for name, rate in (_SLOW_LINKS | _FAST_LINKS).items():
        row(name, "Continuous", *_marked_and_not(rate, _SECONDS, always, repeats))
    by_turns = {**always, "mark_for": f"{_MARK_FOR}s", "rest_for": f"{_REST_FOR}s"}
    cycle = _MARK_FOR + _REST_FOR
    for name, rate in _FAST_LINKS.items():
        row(name, f"{_MARK_FOR} s in {cycle}", *_marked_and_not(rate, cycle, by_turns, repeats))


def continuous(repeats: int) -> None:
    heading("Link", "Marked, Mbit/s: least / median / most", "Decoded")
    links = {"1 Gbit/s": _SLOW_LINKS["1 Gbit/s"]} | _FAST_LINKS
    for name, rate in links.items():
        runs = [_over_link(rate, _SECONDS, {"destination_port": IPERF_PORT}) for _ in range(_RUNS * repeats)]
        rates = np.percentile([transfer.megabits for transfer, _ in runs], [0, 50, 100])
        decoded = sum(was_decoded for _, was_decoded in runs)
        row(name, " / ".join(f"{each:,.0f}" for each in rates), f"{decoded} of {len(runs)}")


def reordering(repeats: int) -> None:
    """TCP sends from the program's CPU, and from whichever CPU takes an acknowledgement."""
    heading("Embedder", "The sender's CPUs", "Streams with a segment out of order")
    allowed = os.sched_getaffinity(0)
    ports = range(_FIRST_PORT, _FIRST_PORT + _STREAMS * repeats)
    for marking, cpus in product((False, True), (allowed, {min(allowed)})):
        os.sched_setaffinity(0, cpus)
        try:
            with Lab() as lab:
                if marking:
                    daemons.embedder(lab, [{"protocol": "tcp", "source": INSIDE[4]}]).start()
                streams = (Stream(lab, port, "tcp", gap=0.002, size=30_000, count=50) for port in ports)
                count = sum(stream.wait().reordered > 0 for stream in streams)
        finally:
            os.sched_setaffinity(0, allowed)
        row("Marking" if marking else "None", len(cpus), f"{count} of {len(ports)}")
