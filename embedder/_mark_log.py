"""Hands the lattice's events to the log no faster than it takes them, so that a log that works loses none.

A whole table of marks may end in one instant. Their events then take seconds to make, and would not fit the log's
buffer. So they wait here as records, and go out between the main thread's other work.
"""

import time
from collections import OrderedDict
from collections.abc import Callable

from ipdmark._daemon.outlet import Outlet
from ipdmark._daemon.service import TICK

from ._engine import Records

_BATCH = 128  # ends at a time, beside one for each start, so that they never pile up
_FULL_FOR_ENDS, _FULL_FOR_STARTS = 0.25, 0.75  # of the log's buffer; so a slow log's old ends keep no new mark waiting
_MOST_AT_ONCE = 4096  # of those beside the starts: a tick of the most workers, and a quarter of the buffer

EndEvent = Callable[[Records], str]  # the line for one record


class MarkLog:
    def __init__(self, events: Outlet) -> None:
        self._events = events
        self._ends = OrderedDict[bytes, tuple[Records, int, EndEvent]]()  # by flow
        self._trickle_at = 0.0
        self._starts = 0  # since ends were last logged

    @property
    def has_room(self) -> bool:
        """For starts."""
        return self._is_under(_FULL_FOR_STARTS)

    def _is_under(self, fullness: float) -> bool:
        """A log that fails holds nothing up. It counts what it drops, and states the gap."""
        return self._events.fullness < fullness or bool(self._events.failure)

    def start(self, flow: bytes, line: str) -> None:
        """After the end of the flow's earlier mark, which readers would otherwise take for the end of this one."""
        if end := self._ends.pop(flow, None):
            self._put(*end)
        self._events.put(line)
        self._starts += 1

    def end(self, records: Records, event: EndEvent) -> None:
        self._ends.update((flow, (records, at, event)) for at, flow in enumerate(records["flow"].tolist()))

    def catch_up(self) -> bool:
        """Logs some ends, and says whether it could go on."""
        if not self._is_under(_FULL_FOR_ENDS):
            return False
        count, self._starts = min(_BATCH + min(self._starts, _MOST_AT_ONCE), len(self._ends)), 0
        for _ in range(count):
            self._put(*self._ends.popitem(last=False)[1])
        return bool(self._ends)

    def trickle(self) -> None:
        """Catches up only now and then, so as not to slow a change that someone is waiting for."""
        if self._ends and time.monotonic() > self._trickle_at:
            self.catch_up()
            self._trickle_at = time.monotonic() + TICK

    def flush(self) -> None:
        while self._ends:
            self._put(*self._ends.popitem(last=False)[1], wait=True)

    def _put(self, records: Records, at: int, event: EndEvent, wait: bool = False) -> None:
        self._events.put(event(records[at : at + 1]), wait)
