"""The time zones by which a capture's clock may be off, and a cheap ranking of them.

The ranking only decides which zones are read, and in what order. Each zone's test, with its window and its share of
the false-alarm bound, is fixed beforehand, and the shares of all zones sum to 1. So the bound holds however they rank.
"""

import sys
from collections.abc import Iterable, Iterator, Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from .._mark.code import PAD, PILOT, Code
from .._mark.key import Key
from .._text.units import MINUTE
from .excerpts import Excerpt

_HALF_HOUR = 30 * MINUTE
WINDOW = 16 * MINUTE  # so that the windows around neighbouring half hours overlap
_FARTHEST = 28  # half hours from UTC
ZONES = [  # whole hours first, since most zones are
    _HALF_HOUR * each for each in sorted(range(-_FARTHEST, _FARTHEST + 1), key=lambda each: (each % 2, abs(each)))
]

STANDS_OUT = 6.0  # deviations; at a step of 12 ms, chance gives that in a few of a hundred searches of all zones
CLEAR = 9.0  # an excerpt's clarity, with which the right zone does not fail to
_SLIPS = 16  # neighbouring offsets over which a wandering delay spreads the fit
_CHANCE_IN_SLIPS = 24  # by which their squares together exceed those of the best single offset, by chance


def shares(offset: int, zones: int) -> int:
    """Into how many the false-alarm bound is divided. The capture's own clock gets half, and the others the rest."""
    if zones == 1:
        return 1
    return 2 if offset == 0 else 2 * (zones - 1)


class Ranking:
    def __init__(self, excerpts: Sequence[Excerpt]) -> None:
        self._excerpts = excerpts
        self._spectra = cache(self._spectra_of)

    @property
    def clear_flows(self) -> set[int]:
        """The digests of those whose zone is sure to stand out, if they have a mark."""
        return {each.flow for each in self._excerpts if each.clarity >= CLEAR}

    @property
    def may_miss_a_mark(self) -> bool:
        """Whether some flow keeps to a grid, but too faintly for its zone to be sure to stand out."""
        return not self.clear_flows.issuperset(each.flow for each in self._excerpts)

    def fit(self, rungs: Iterable[tuple[Key, int]], offset: int, window: int) -> float:
        """The most deviations by which any excerpt fits the pilots of these keys and steps, within the window."""
        fits = (
            self._fit(number, key, offset, window)
            for key, step in rungs
            for number, excerpt in enumerate(self._excerpts)
            if excerpt.step == step
        )
        return max(fits, default=0)

    def _fit(self, number: int, key: Key, offset: int, window: int) -> float:
        excerpt = self._excerpts[number]
        slot = excerpt.step // 2
        first = excerpt.first - (offset + window) // slot - _SLIPS
        offsets = 2 * (window // slot + _SLIPS)
        count = offsets + max(map(len, excerpt.spellings))
        size = 1 << count.bit_length()
        pilots = np.fft.rfft(_pilots(key, excerpt.step, first, count), size)
        return max(_peak(np.fft.irfft(pilots * each, size)[:offsets]) for each in self._spectra(number, size))

    def _spectra_of(self, number: int, size: int) -> list[NDArray[np.complex64]]:
        """Scaled so that by chance the fit at one offset has a deviation of 1."""
        spellings = self._excerpts[number].spellings
        return [np.fft.rfft(each / np.sqrt(each @ each / 3), size).conj().astype(np.complex64) for each in spellings]


def _pilots(key: Key, step: int, first: int, count: int) -> NDArray[np.float32]:
    """Of each slot's first symbol: +1 for a pilot that carries 0, -1 for one that carries 1, else 0."""
    start, symbols = Code(key, step, ranks=1).symbols(first, first + count)
    kinds = symbols[0, first - start :][:count] & np.uint64(PAD | PILOT)
    signs: NDArray[np.float32] = (kinds == PILOT).astype(np.float32) - (kinds == PILOT | PAD)
    return signs


def _peak(fits: NDArray[np.floating]) -> float:
    squares = np.maximum(fits, 0) ** 2
    together, width = squares, 1
    while width < _SLIPS:
        together, width = together[width:] + together[:-width], 2 * width
    return float(np.sqrt(max(squares.max(), together.max() - _CHANCE_IN_SLIPS)))


def with_progress(offsets: Sequence[int], doing: str) -> Iterator[int]:
    """A bar on a terminal, which leaves nothing behind."""
    if len(offsets) < 2 or not sys.stderr.isatty():
        yield from offsets
        return
    from rich.console import Console
    from rich.progress import track

    yield from track(offsets, doing, console=Console(stderr=True, soft_wrap=True), transient=True)
