"""How many packets the shipped decoder needs, at its defaults."""

import math
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import get_args

import numpy as np

from ipdmark._text.units import MILLISECOND

from .channels import (
    BURST_SIZES,
    BURST_TARGET,
    CLEAN,
    TARGETS,
    Channel,
    Per,
    bursts_needed,
    packets_needed,
    public_data,
)
from .report import heading, row

_TRIALS = 300
_FEWER_TRIALS = 100  # where many run to the limit
_BURST_TRIALS = 50  # for each size
_LIMIT = 3000  # packets
_MEASURED_STEPS = 12, 24, 32, 48  # ms
_MEASURED_GAP = 50 * MILLISECOND
_PATHS = {
    "No jitter": CLEAN,
    "Laplace jitter": Channel(noise="laplace"),
    "Student-t₃ jitter": Channel(noise="student"),
    "10% loss, in runs of 10": Channel(loss=0.1, loss_run=10),
    "5% reordered by up to 60 ms": Channel(reordered=0.05),
    "20% duplicated": Channel(duplicated=0.2),
    "A relay merges packets within 5 ms": Channel(merged=5 * MILLISECOND),
    "A relay merges packets within 20 ms": Channel(merged=20 * MILLISECOND),
    "A relay splits half the packets": Channel(split=0.5),
    "100 ppm of clock drift": Channel(drift=1e-4),
    "A 50 ms step in delay": Channel(jump=50 * MILLISECOND),
}
_HARD_PATHS = {
    **{f"Δ/σ = {ratio}": Channel(ratio) for ratio in (7, 6, 5, 4)},
    **{f"{share:.0%} loss + {share:.0%} extra": Channel(10.3, share, share) for share in (0.3, 0.4)},
    "50% loss": Channel(loss=0.5),
    "100% extra": Channel(extra=1),
}


def _needed(channel: Channel, trials: int, candidates: int = 0) -> list[float]:
    with ProcessPoolExecutor() as pool:
        trial = partial(packets_needed, channel, limit=_LIMIT, candidates=candidates)
        return sorted(pool.map(trial, range(trials), chunksize=10))


def _summary(needed: list[float]) -> str:
    """Median / 99%, or else the share that decoded at all."""
    most = needed[math.ceil(len(needed) * 99 / 100) - 1]
    if np.isfinite(most):
        return f"{needed[len(needed) // 2]:,} / {most:,}"
    return f"{np.isfinite(needed).mean():.0%} within {_LIMIT:,}"


def _both_ways(channel: Channel, trials: int) -> Iterator[str]:
    return (_summary(_needed(replace(channel, per=per), trials)) for per in get_args(Per))


def _named(channel: Channel) -> tuple[float, str]:
    return channel.ratio, f"{channel.loss:.1%} + {channel.extra:.1%}"


def _measured_delays(data: Path) -> None:
    heading("Measured delays", *(f"Δ = {step} ms" for step in _MEASURED_STEPS))
    for series in sorted((data / "jitter").glob("*.csv")):
        paths = (Channel(series=series, step=step * MILLISECOND, mean_gap=_MEASURED_GAP) for step in _MEASURED_STEPS)
        row(f"`{series.stem}`", *(_summary(_needed(path, _FEWER_TRIALS)) for path in paths))


def sensitivity(repeats: int) -> None:
    heading("Δ/σ", "Loss + extra", "Jitter per gap", "Jitter per packet")
    for channel, _ in TARGETS:
        row(*_named(channel), *_both_ways(channel, _TRIALS))
    heading("Δ/σ", "Loss + extra", "One expected tag", "1,000 expected tags")
    for channel, _ in TARGETS:
        per_packet = replace(channel, per="packet")
        row(*_named(channel), *(_summary(_needed(per_packet, _TRIALS, candidates)) for candidates in (1, 1000)))
    for channels, trials in ((_PATHS, _TRIALS), (_HARD_PATHS, _FEWER_TRIALS)):
        heading("Path", "Jitter per gap", "Jitter per packet")
        for name, channel in channels.items():
            row(name, *_both_ways(channel, trials))
    if data := public_data():
        _measured_delays(data)


def bursts(repeats: int) -> None:
    heading("Packets in a burst", "Median bursts needed", "Most", f"Within {BURST_TARGET}")
    with ProcessPoolExecutor() as pool:
        for size in BURST_SIZES:
            needed = sorted(pool.map(partial(bursts_needed, size), range(_BURST_TRIALS), chunksize=5))
            in_time = sum(each <= BURST_TARGET for each in needed)
            row(size, needed[len(needed) // 2], needed[-1], f"{in_time} of {len(needed)}")
