"""Brings the engines' new flows to a decision, a few at a time. Their packets pass unmarked until then."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ipdmark._text.units import SECOND

from ._engine import DECLINED, FOREVER, RECORD, Records, Scheduler
from ._engine.worker import Crew
from ._mark_log import MarkLog
from ._marks import Marks

_BATCH = 64  # of each worker's at a time
_STALE = 2 * SECOND  # of silence, after which a flow has likely ended. If not, its next packet asks again.

_Batch = tuple[Scheduler, Records]


class NewFlows:
    """`before` sees each decision ahead of the engine."""

    def __init__(self, crew: Crew, log: MarkLog, before: Callable[[Records], None]) -> None:
        self._crew, self._log, self._before = crew, log, before
        self._successor: Marks | None = None
        self._postponed: list[_Batch] = []
        self._resumed = deque[_Batch]()

    @contextmanager
    def changing_to(self, successor: Marks) -> Iterator[None]:
        """The change may yet fail. So the flows that it would bear on wait for its end, and only those."""
        self._successor = successor
        try:
            yield
        finally:
            self._successor = None
            self._resumed += self._postponed
            self._postponed.clear()

    def decide(self, marks: Marks) -> bool:
        """Says whether more may be waiting."""
        if not self._log.has_room:
            return False
        batches = [(scheduler, _fetch(scheduler)) for scheduler in self._crew.schedulers()]
        if self._resumed:
            batches.append(self._resumed.popleft())
        for scheduler, records in batches:
            if len(records):
                self._decide(marks, scheduler, records)
        return bool(self._resumed) or any(len(records) == _BATCH for _, records in batches)

    def _decide(self, marks: Marks, scheduler: Scheduler, records: Records) -> None:
        if self._successor and not (agreed := marks.agrees(self._successor, records)).all():
            self._postponed.append((scheduler, records[~agreed]))
            records = records[agreed]
        if (stale := records["arrival"] < time.monotonic_ns() - _STALE).any():
            _forget(scheduler, records[stale])
            records = records[~stale]
        challenged = marks.start(records, self._log)  # which came just before the matcher knew of it
        self._before(records)
        scheduler.decide(records[~challenged])
        if challenged.any():
            _forget(scheduler, records[challenged])


def _fetch(scheduler: Scheduler) -> Records:
    records = np.empty(_BATCH, RECORD)
    return records[: scheduler.undecided(records)]


def _forget(scheduler: Scheduler, records: Records) -> None:
    records["selector"] = DECLINED
    scheduler.decide(records)
    scheduler.end(records, FOREVER)
