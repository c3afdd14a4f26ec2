"""A path's probes, as each format's reader gathers them."""

from array import array
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._text.errors import UsageError
from .cells import LARGEST

MAX_PROBES = 1_000_000  # more say nothing new of a path
_SEQUENCE_SPAN = 1 << 16
_REORDERED = 1000  # places by which a reply may be late; a number further back begins another run


class Delays(NamedTuple):
    """The answered probes, in the order sent. `times` is None where the file has none."""

    delays: NDArray[np.int64]
    times: NDArray[np.int64] | None
    lost: int = 0
    note: str | None = None  # on which of the file's probes these are

    @property
    def loss(self) -> float:
        return self.lost / (self.lost + len(self.delays))


def in_order(delays: NDArray[np.int64], times: NDArray[np.int64] | None, lost: int) -> Delays:
    if times is None or len(times) != len(delays):
        return Delays(delays, None, lost)
    order = np.argsort(times, kind="stable")
    return Delays(delays[order], times[order], lost)


def scaled(number: str, unit: int) -> int:
    return min(round(Decimal(number.replace(",", ".")) * unit), LARGEST)


class Probes:
    """For a tool that prints a line for each reply."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._host: str | None = None
        self._delays, self._times = array("q"), array("q")
        self._highest: int | None = None
        self._skipped = 0  # sequence numbers with no reply
        self._awaited: set[int] = set()  # those that are named as unanswered, and that no reply has passed

    def __len__(self) -> int:
        return len(self._delays)

    def from_host(self, host: str) -> None:
        if self._host not in (None, host):
            raise UsageError(f"{self._name} has probes of both {self._host} and {host}; plan for one path at a time")
        self._host = host

    def add(self, delay: int, received: int | None = None) -> None:
        self._delays.append(delay)
        if received is not None:
            self._times.append(received - delay)

    @property
    def unanswered(self) -> int:
        """By the sequence numbers."""
        return self._skipped + len(self._awaited)

    def miss(self, sequence: int) -> None:
        """Takes the number of a probe that has had no reply so far."""
        if self._highest is None or (self._highest - sequence) % _SEQUENCE_SPAN >= _REORDERED:
            self._awaited.add(sequence)

    def number(self, sequence: int) -> None:
        """Takes a reply's sequence number, and counts those that it skips."""
        ahead = _SEQUENCE_SPAN // 2 if self._highest is None else (sequence - self._highest) % _SEQUENCE_SPAN
        if ahead > _SEQUENCE_SPAN - _REORDERED and sequence > 1:  # a late reply, which was counted as skipped
            self._skipped = max(self._skipped - 1, 0)
            return
        if ahead < _SEQUENCE_SPAN // 2:
            self._skipped += max(ahead - 1, 0)
        else:  # a run begins
            in_flight = range(sequence, sequence + _REORDERED) if self._highest is None else [sequence]
            self._skipped += sum(each not in in_flight for each in self._awaited)
        self._awaited.clear()  # any that are still ahead will yet be skipped or answered
        self._highest = sequence

    def result(self, lost: int) -> Delays:
        return in_order(np.frombuffer(self._delays, np.int64), np.frombuffer(self._times, np.int64), lost)
