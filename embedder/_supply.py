"""Keeps the engines supplied with the symbols of the coming seconds. They never see the key."""

import time
from collections.abc import Iterable

from ipdmark._daemon.outlet import log
from ipdmark._mark.code import Code
from ipdmark._mark.rules import compiled
from ipdmark._text.units import MILLISECOND, SECOND

from ._engine import Scheduler
from ._setup import Setup

_AHEAD, _AHEAD_SLOTS = 20 * SECOND, 16384  # whichever is less; renewed when half is used
_LEAST_JUMP = MILLISECOND  # of the wall clock; less may be an error of reading it
_READINGS = 3  # of the clocks, of which the quickest counts


def wall_offset() -> int:
    """What turns monotonic time into wall-clock time. NTP slews both alike, so only a step changes it."""
    readings = [(time.monotonic_ns(), time.time_ns(), time.monotonic_ns()) for _ in range(_READINGS)]
    before, wall, after = min(readings, key=lambda reading: reading[2] - reading[0])
    return wall - (before + after) // 2


class Supply:
    def __init__(self, setup: Setup, wall: int) -> None:
        self.wall, self._policy = wall, setup.policy
        self._budget = setup.settings.budget
        self._codes = {step // 2: Code(setup.key, step) for step in setup.steps if setup.key}  # by slot
        self._renew_at = 0

    def refresh(self, schedulers: Iterable[Scheduler]) -> None:
        now = time.monotonic_ns()
        if abs(jump := wall_offset() - self.wall) > _LEAST_JUMP:
            log.warning("the wall clock stepped by %+.3f s; marks follow it from here", jump / SECOND)
            self.wall += jump
            self._renew_at = 0
        if now < self._renew_at or not self._policy:
            return
        ahead = min(_AHEAD, _AHEAD_SLOTS * min(self._codes))
        first = now + self.wall - ahead // 8
        last = now + self.wall + self._budget + ahead
        tables = tuple(code.symbols(first // slot, last // slot) for slot, code in self._codes.items())
        for scheduler in schedulers:
            scheduler.configure(compiled(self._policy), tables, self.wall)
        self._renew_at = now + ahead // 2
