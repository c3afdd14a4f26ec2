"""Whether a flow that gives no tag is marked at a step that nobody is looking for. Nothing here reports a tag."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

from .._key import Key
from .._units import MICROSECOND
from .book import Book
from .reading import read
from .standing import KEY_BITS
from .views import Run

_PRECISION = 0.015  # of a slot that is estimated from gaps with as much jitter as can be read
_ROUND_NUMBERS = 10_000 * MICROSECOND, 1000 * MICROSECOND, 500 * MICROSECOND, 100 * MICROSECOND, 10 * MICROSECOND
_MOST_OFFSETS = 4096  # to either side, so that advice stays cheap under a wide window


def _likely_steps(slot: int) -> Iterator[int]:
    """People choose round numbers, so the roundest comes first."""
    steps = dict.fromkeys(round(2 * slot / unit) * unit for unit in _ROUND_NUMBERS)
    return (step for step in steps if abs(step - 2 * slot) <= _PRECISION * step)


class Adviser:
    def __init__(self, keys: Sequence[Key], steps: Sequence[int], window: int) -> None:
        self._keys, self._steps, self._window = keys, steps, window
        self.first_step = min(steps)
        self._book = lru_cache(maxsize=4)(lambda number, step: Book(keys[number], step))

    def other_step(self, slot: int) -> int | None:
        """The step that a suggested slot stands for, unless that is among those looked for."""
        if not slot or any(abs(step - 2 * slot) <= _PRECISION * step for step in self._steps):
            return None
        return next(_likely_steps(slot), None)

    def confirmed_step(self, slot: int, run: Run) -> int | None:
        """The same, if a key's pilots fit the first lane's `run` at it. Timers give many unmarked flows a grid too."""
        if not self.other_step(slot):
            return None
        for step in _likely_steps(slot):
            reach = min(2 * self._window // step + 2, _MOST_OFFSETS)
            there = run.in_ticks_of(step // 2, self.first_step // 2)
            for number in range(len(self._keys)):
                if read(self._book(number, step), there, range(-reach, reach + 1)).alignment.pilot_bits > KEY_BITS:
                    return step
        return None
