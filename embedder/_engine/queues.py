"""What every release rule shares: the room for held packets, the way out, and the counts.

`queues.h` is the compiled twin.
"""

from bisect import bisect_left
from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import DWELL_BOUNDS, LATENESS_BOUNDS, SELECTORS, Counts, Unmarked

Ticket = tuple[int, int]  # a packet's number, and its verdict

_LIGHT_HOLD = 16  # packets; near the limit, only queues that hold fewer may hold more


class Held(NamedTuple):
    time: int  # from which its rule tells when it leaves
    ticket: Ticket
    segments: int


DelayQueue = deque[Held]


class Account:
    """What a mark has cost its packets."""

    __slots__ = "dwell", "max_dwell", "overflows", "packets", "selector"

    def __init__(self, selector: int) -> None:
        self.selector = selector
        self.packets = self.dwell = self.max_dwell = self.overflows = 0

    def costs(self) -> tuple[int, int, int, int]:
        return self.packets, self.dwell, self.max_dwell, self.overflows


def _observe(histogram: NDArray[np.int64], bounds: list[int], value: int) -> None:
    histogram[bisect_left(bounds, value)] += 1
    histogram[-1] += value


class Queues:
    def __init__(self, max_held: int) -> None:
        self.stopping = False
        self.leaving: deque[Ticket] = deque()  # for the loop to send
        self.calls_python = False  # there is something new for the main thread to decide
        self.counts = Counts(SELECTORS)
        self.held = 0  # packets,
        self._segments = 0  # and the segments that they will be split into
        self._max_held = max_held

    def has_room(self, queue: DelayQueue) -> bool:
        limit = self._max_held if len(queue) < _LIGHT_HOLD else self._max_held // 4 * 3
        return self._segments < limit

    def hold(self, queue: DelayQueue, packet: Held) -> None:
        queue.append(packet)
        self.held += 1
        self._segments += packet.segments

    def let_go(self, queue: DelayQueue, due: int, now: int) -> None:
        """The queue's oldest packet leaves. It was `due` then."""
        packet = queue.popleft()
        if now >= due:
            _observe(self.counts.lateness, LATENESS_BOUNDS, now - due)
        self.leaving.append(packet.ticket)
        self.held -= 1
        self._segments -= packet.segments

    def pass_on(self, ticket: Ticket, reason: Unmarked) -> None:
        """A packet leaves without having been held."""
        self.leaving.append(ticket)
        self.counts.unmarked[reason] += 1

    def count_dwell(self, account: Account, dwell: int) -> None:
        """The delay of one packet, for its mark and for its selector."""
        account.packets += 1
        account.dwell += dwell
        account.max_dwell = max(account.max_dwell, dwell)
        _observe(self.counts.dwell[account.selector], DWELL_BOUNDS, dwell)

    def count_overflow(self, account: Account) -> None:
        account.overflows += 1
        self.counts.overflows[account.selector] += 1
