"""Seeded flows and paths, for the sensitivity benchmark and the simulation tests."""

import math
import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ipdmark import Detection, Key, Policy, decode, embed
from ipdmark._plan.channel import delay_by_series, delay_each_gap, delay_each_packet
from ipdmark._text.units import MICROSECOND, MILLISECOND, SECOND

Times = NDArray[np.int64]
Per = Literal["gap", "packet"]  # what each draw of jitter is added to

STEP = 12 * MILLISECOND
EPOCH = 1_800_000_000 * SECOND

_CV = 0.5  # of a flow's gaps, as in the paper
_CLOCK_ERROR = 1.5  # seconds, either way
_JUMP_AFTER = 60  # packets from when the detector joins
_PIECE_GAP = 50 * MICROSECOND  # between the pieces of a split packet
_BURST_GAP = 40 * MILLISECOND  # on average: so long that few bursts share a release
_MOST_BURSTS = 600


def start_time(rng: Generator) -> int:
    return EPOCH + int(rng.integers(3600 * SECOND))


def lognormal_flow(rng: Generator, packets: int, mean_gap: int = 20 * MILLISECOND) -> Times:
    variance = np.log(1 + _CV**2)
    gaps = rng.lognormal(np.log(mean_gap) - variance / 2, np.sqrt(variance), packets)
    return start_time(rng) + gaps.cumsum().astype(np.int64)


def concurrent_flows(rng: Generator, count: int, packets: int, mean_gap: int) -> list[Times]:
    """Lognormal flows that all begin within one gap of each other."""
    flows = (lognormal_flow(rng, packets, mean_gap) for _ in range(count))
    return [flow - flow[0] + EPOCH + rng.integers(mean_gap) for flow in flows]


def public_data() -> Path | None:
    """Its folder. With none, it says that a table is skipped."""
    if not os.environ.get("IPDMARK_DATA"):
        print("\nSkipped the public data: IPDMARK_DATA does not name its folder.")
        return None
    return Path(os.environ["IPDMARK_DATA"])


@cache
def _read_columns(path: Path) -> NDArray[np.float64]:
    """The columns of one of the public CSV files, without the rows that record a loss."""
    return np.loadtxt([row for row in path.read_text().split()[1:] if not row.endswith(",")], delimiter=",").T


def real_flows(data: Path) -> dict[str, Times]:
    """The public traces, each starting at 0."""
    paths = sorted((data / "traces").glob("*.csv"))
    return {path.stem: np.sort(_read_columns(path)[0] * SECOND).astype(np.int64) for path in paths}


def _merge(times: Times, within: int) -> Times:
    heads = [times[0]]
    for time in times:
        if time - heads[-1] > within:
            heads.append(time)
    return np.array(heads)


def _delay_as_measured(rng: Generator, sent: Times, series: Path) -> Times:
    """The series is played in a loop, from a random probe on."""
    seconds, milliseconds = _read_columns(series)
    first = int(rng.integers(len(seconds)))
    gaps = np.diff(seconds, append=seconds[-1] + seconds[1])
    probes = (np.roll(gaps, -first).cumsum() * SECOND).astype(np.int64)
    return delay_by_series(sent, probes, np.roll(milliseconds, -first - 1) * MILLISECOND)


@dataclass(frozen=True)
class Channel:
    """`ratio` is step / σ, where σ is the deviation of the noise on a gap, however it is drawn."""

    ratio: float = 10.3
    loss: float = 0
    extra: float = 0
    per: Per = "gap"
    noise: Literal["normal", "laplace", "student"] = "normal"
    loss_run: int = 1  # packets lost together
    reordered: float = 0  # share held back by up to three mean gaps
    duplicated: float = 0
    merged: int = 0  # a relay joins packets that come within this time of the first
    split: float = 0  # share that a relay sends as two or three
    drift: float = 0
    jump: int = 0  # in the path's delay, once, soon after the detector joins
    series: Path | None = None  # measured delays, in place of drawn noise
    step: int = STEP
    mean_gap: int = 20 * MILLISECOND

    def carry(self, rng: Generator, sent: Times, joined: int = 0) -> Times:
        """What a detector sees of `sent` by its own clock, if it misses the first `joined` packets."""
        times = self._delay(rng, sent) + int(rng.uniform(-_CLOCK_ERROR, _CLOCK_ERROR) * SECOND)
        times += ((times - times[0]) * self.drift).astype(np.int64)
        times[joined + _JUMP_AFTER :] += self.jump
        times = times[joined:]
        lost = np.repeat(rng.random(len(times)) < self.loss, self.loss_run)[: len(times)]
        times = np.sort(times[~lost])
        if self.merged:
            times = _merge(times, self.merged)
        added = self._added(rng, times)
        held_back = rng.random(len(times)) < self.reordered
        times += held_back * rng.integers(3 * self.mean_gap, size=len(times))
        return np.sort(np.concatenate([times, added]))

    def _added(self, rng: Generator, times: Times) -> Times:
        """Packets that were never sent."""
        split = times[rng.random(len(times)) < self.split]
        duplicated = times[rng.random(len(times)) < self.duplicated]
        second_pieces, third_pieces = split + _PIECE_GAP, split[::2] + 2 * _PIECE_GAP
        copies = duplicated + rng.integers(MILLISECOND, size=len(duplicated))
        extra = rng.integers(times[0], times[-1], int(self.extra * len(times)))
        return np.concatenate([second_pieces, third_pieces, copies, extra])

    def _delay(self, rng: Generator, sent: Times) -> Times:
        if self.series:
            return _delay_as_measured(rng, sent, self.series)
        noise = self._unit_noise(rng, len(sent)) * self.step / self.ratio
        return delay_each_gap(sent, noise) if self.per == "gap" else delay_each_packet(sent, noise / np.sqrt(2))

    def _unit_noise(self, rng: Generator, size: int) -> NDArray[np.float64]:
        """With a deviation of 1."""
        if self.noise == "laplace":
            return rng.laplace(size=size) / math.sqrt(2)
        if self.noise == "student":
            return rng.standard_t(3, size) / math.sqrt(3)
        return rng.normal(size=size)


CLEAN = Channel(10_000)
BURST_SIZES = range(1, 65)
BURST_TARGET = 130  # bursts within which the tests require a decode, on a clean path
TARGETS = [  # packets within which the tests require 99% to decode
    (Channel(10.3), 200),
    (Channel(7.8, 0.025, 0.025), 350),
    (Channel(10.3, 0.1, 0.1), 450),
    (Channel(10.3, 0.2, 0.2), 1200),
]
EXPECTED_TARGETS = 80, 120, 200, 280  # the same with one expected tag, and jitter per packet


def first_detection(
    rng: Generator, arrivals: Times, policy: Policy, channel: Channel, joined: int = 0, candidates: int = 0
) -> tuple[Detection | None, Times]:
    """Marks a flow with a fresh key and tag, and decodes it at the defaults. A wrong tag is an error.

    The detector expects that many `candidates`, the flow's tag among them.
    """
    key, tag = Key(rng.bytes(32)), int(rng.integers(2**32))
    seen = channel.carry(rng, embed(arrivals, key, tag, policy).releases, joined)
    expect = [tag, *rng.integers(2**32, size=candidates - 1).tolist()] if candidates else []
    for detection in decode(seen, key, policy.steps, first=True, expect=expect):
        if detection.tag != tag:
            raise AssertionError(f"read {detection.tag:#x} from a flow that carries {tag:#x}")
        return detection, seen
    return None, seen


def packets_needed(channel: Channel, seed: int, limit: int, candidates: int = 0) -> float:
    """Packets seen, after joining mid-flow, until the tag is read; infinite if over `limit`."""
    rng = np.random.default_rng([seed, 1])
    joined = int(rng.integers(20, 100))
    enough = int(1.05 * limit / (1 - channel.loss)) + 50  # with some to spare, since the loss is random
    arrivals = lognormal_flow(rng, joined + enough, channel.mean_gap)
    policy = Policy(channel.step, max(100 * MILLISECOND, 4 * channel.step))
    detection, _ = first_detection(rng, arrivals, policy, channel, joined, candidates)
    return detection.packets if detection and detection.packets <= limit else np.inf


def bursts_needed(size: int, seed: int) -> float:
    """Bursts of `size` packets, as a sender with segmentation offload makes them, until the tag is read."""
    rng = np.random.default_rng([seed, size, 3])
    arrivals = lognormal_flow(rng, _MOST_BURSTS, _BURST_GAP).repeat(size)
    detection, _ = first_detection(rng, arrivals, Policy(STEP, rule="burst"), CLEAN)
    return math.ceil(detection.packets / size) if detection else np.inf


def seconds_needed(trace: Times, policy: Policy, per: Per, seed: int) -> float:
    """Time from a real flow's first packet until its tag is read, at step/σ = 10.3 with 1% loss."""
    rng = np.random.default_rng([seed, 2])
    detection, seen = first_detection(rng, trace + start_time(rng), policy, Channel(loss=0.01, per=per))
    return (detection.time - seen[0]) / SECOND if detection else np.inf
