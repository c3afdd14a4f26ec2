"""Merges the workers' hauls for one watch, and keeps them until the console asks. It reads no clock."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ipdmark._flows.flow import Flow
from ipdmark._link.terms import MOST_FLOWS, MOST_PACKETS
from ipdmark._link.values import SEEN
from ipdmark._text.units import MILLISECOND, SECOND

from .picker import NO_ROOM, Counts, Haul

# From a packet's stamp until it is in the ring, which is microseconds unless the kernel is short of time. A packet that
# takes so long that it comes behind `through` is counted as left out.
ON_THE_WAY = 20 * MILLISECOND
_STEP_DOUBT = SECOND  # how long before it is noticed the wall clock may have stepped
_MOST_PARTS = 256  # that are kept apart, since each costs more than a packet does


class Told(NamedTuple):
    """As in the message `Packets`."""

    through: int
    flows: list[Flow]
    packets: NDArray[np.void]
    counts: Counts
    left_out: int


@dataclass
class _Source:
    """What is known of one worker."""

    through: int
    counts: Counts = field(default_factory=Counts)
    numbers: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))  # of its flows, by its own


class Backlog:
    """Each `now` is the wall clock. One that is less than the last shows that the clock has stepped back."""

    def __init__(self, workers: int, now: int) -> None:
        self._sources = [_Source(now) for _ in range(workers)]
        self._began = self._told_until = self._now = now
        self._new_flows: list[Flow] = []
        self._parts: list[NDArray[np.void]] = []
        self._waiting = self._left_out = self.flow_count = 0

    def add(self, worker: int, haul: Haul, read_until: int, now: int) -> None:
        self._follow(now)
        source = self._sources[worker]
        self._number(source, haul.flows)
        self._keep(haul.packets, source.numbers[haul.packets["flow"]])
        self._left_out += haul.left_out
        source.counts = haul.counts
        if read_until <= now:  # or else it is from before a step
            source.through = max(source.through, read_until - ON_THE_WAY)

    def tell(self, now: int) -> Told:
        self._follow(now)
        self._told_until = through = min(source.through for source in self._sources)
        packets = self._take_out_before(through)
        flows, self._new_flows = self._new_flows, []
        counts = Counts(*map(sum, zip(*(source.counts for source in self._sources), strict=True)))
        return Told(through, flows, packets[np.argsort(packets["time"], kind="stable")], counts, self._left_out)

    def _number(self, source: _Source, flows: list[Flow]) -> None:
        if not flows:
            return
        numbers = self.flow_count + np.arange(len(flows))
        source.numbers = np.append(source.numbers, np.where(numbers < MOST_FLOWS, numbers, NO_ROOM))
        fitting = flows[: MOST_FLOWS - self.flow_count]
        self._new_flows += fitting
        self.flow_count += len(fitting)

    def _keep(self, packets: NDArray[np.void], numbers: NDArray[np.int64]) -> None:
        if not len(packets):
            return
        times = packets["time"]
        in_time = (self._told_until <= times) & (times <= self._now)
        chosen = np.flatnonzero(in_time & (numbers != NO_ROOM))[: MOST_PACKETS - self._waiting]
        kept = packets[chosen]
        kept["flow"] = numbers[chosen]
        self._parts.append(kept)
        self._waiting += len(kept)
        self._left_out += int(np.count_nonzero(times >= self._began)) - len(kept)
        if len(self._parts) > _MOST_PARTS:
            self._parts = [self._joined()]

    def _joined(self) -> NDArray[np.void]:
        return np.concatenate(self._parts) if self._parts else np.empty(0, SEEN)

    def _take_out_before(self, moment: int) -> NDArray[np.void]:
        packets = self._joined()
        before = packets["time"] < moment
        self._parts = [rest := packets[~before]]
        self._waiting = len(rest)
        return packets[before]

    def _follow(self, now: int) -> None:
        """After a step back, packets that now lie in the future are left out, and `through` begins anew."""
        stepped, self._now = now < self._now, now
        if not stepped:
            return
        sure = now - _STEP_DOUBT
        self._began, self._told_until = min(self._began, sure), min(self._told_until, sure)
        for source in self._sources:
            source.through = min(source.through, sure)
        past = self._take_out_before(now)
        self._left_out += self._waiting
        self._parts, self._waiting = [past], len(past)
