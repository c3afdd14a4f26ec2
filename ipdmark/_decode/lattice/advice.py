"""Whether a flow that gives no tag is marked at a step that nobody is looking for. Nothing here reports a tag."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..._mark.key import Key
from ..._text.units import MICROSECOND, MILLISECOND
from .align import TICKS
from .book import Book
from .reading import read
from .views import Run

_PRECISION = 0.025  # of a slot that is estimated from gaps with as much jitter as can be read
_ROUND_NUMBERS = 2 * MILLISECOND, MILLISECOND, 500 * MICROSECOND, 100 * MICROSECOND
_MOST_OFFSETS = 4096  # to either side, so that advice stays cheap under a wide window
_FITTING_BITS = 7.0  # of pilots, which chance gives to one try in 128 at most; a short history allows no more
_ONE_RELEASE = TICKS // 3  # trains that are closer are joined
_KEPT_BOOKS = 4


def _fits(step: int, slot: int) -> bool:
    return abs(step - 2 * slot) <= _PRECISION * step


def _likely_steps(slot: int) -> list[int]:
    """People choose round numbers, so the roundest comes first."""
    steps = dict.fromkeys(round(2 * slot / unit) * unit for unit in _ROUND_NUMBERS)
    return [step for step in steps if _fits(step, slot)]


def _as_releases(run: Run, own_slot: int, slot: int) -> Run:
    """Much as a lane with that slot would have kept the same packets."""
    first = int(run.starts[0])
    base, ratio = first * own_slot // slot, own_slot / slot
    starts, ends = (base + ((ticks - first) * ratio).astype(np.int64) for ticks in (run.starts, run.ends))
    firsts = np.flatnonzero(np.concatenate([[True], starts[1:] - ends[:-1] >= _ONE_RELEASE]))
    packets, bare = np.add.reduceat(run.packets, firsts), np.minimum.reduceat(run.bare, firsts)
    return Run(starts[firsts], np.maximum.reduceat(ends, firsts), packets, bare)


class Adviser:
    def __init__(self, keys: Sequence[Key], steps: Sequence[int], window: int) -> None:
        self._keys, self._steps, self._window = keys, steps, window
        self.first_step = min(steps)
        self._book = lru_cache(maxsize=_KEPT_BOOKS)(lambda number, step: Book(keys[number], step))

    def other_step(self, slot: int) -> int | None:
        """The step that a suggested slot stands for, unless that is among those looked for."""
        if not slot or any(_fits(step, slot) for step in self._steps):
            return None
        return next(iter(_likely_steps(slot)), None)

    def confirmed_step(self, slot: int, run: Run) -> int | None:
        """The same, if a key's pilots fit the first lane's `run` at it. Timers give many unmarked flows a grid too."""
        for step in _likely_steps(slot):
            reach = min(2 * self._window // step + 2, _MOST_OFFSETS)
            offsets = range(-reach, reach + 1)
            releases = _as_releases(run, self.first_step // 2, step // 2)
            for number in range(len(self._keys)):
                if read(self._book(number, step), releases, offsets).alignment.pilot_bits > _FITTING_BITS:
                    return step
        return None
