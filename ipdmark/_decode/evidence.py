"""From soft values to a tag and its false-alarm bound. docs/mark.md has the proof."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._code import TAG_BITS, bits_of
from . import _search
from .align import Alignment

_EARLY_LOOKS = 16  # about this many looks get similar shares
_FROM_START = 0.5  # the weight of "the tag was there all along", against each later beginning


class Weight(NamedTuple):
    bits: float  # log2 E
    first: int  # the likeliest first symbol of the tag


class Promise(NamedTuple):
    """Of the bits that the true tag would get."""

    mean: float
    deviation: float


def share_of_look(number: int) -> float:
    """The part of a flow's false-alarm allowance that its look 1, 2, ... may use. They sum to 1."""
    before = _EARLY_LOOKS + number - 1
    return math.log(_EARLY_LOOKS) * math.log1p(1 / before) / (math.log(before) * math.log(before + 1))


class Evidence:
    """What one alignment says of every tag. Masks and pads enter only here, after the values are fixed."""

    def __init__(self, alignment: Alignment, words: NDArray[np.uint64]) -> None:
        self.symbols, self._values, self._words = alignment.symbols, alignment.values, words

    def gains(self, tag: int) -> NDArray[np.float64]:
        """log2(1 + a·s) for each symbol."""
        gains: NDArray[np.float64] = np.log2(1 + np.where(bits_of(self._words, tag), -self._values, self._values))
        return gains

    def weigh(self, tag: int) -> Weight:
        """E averages the products from each beginning."""
        products = self.gains(tag)[::-1].cumsum()[::-1]
        weights = np.full(len(products), (1 - _FROM_START) / len(products))
        weights[0] += _FROM_START
        first = int(products.argmax())
        bits = products[first] + math.log2(weights @ np.exp2(products - products[first]))
        return Weight(float(bits) - TAG_BITS, int(self.symbols[first]))

    def promise(self, since: int = 0) -> Promise:
        """From the symbols `since` on."""
        size = np.abs(self._values[self.symbols.searchsorted(since) :])
        right, wrong = np.log2(1 + size), np.log2(1 - size)
        mean = ((1 + size) @ right + (1 - size) @ wrong) / 2
        return Promise(float(mean) - TAG_BITS, math.sqrt((1 - size * size) @ (right - wrong) ** 2) / 2)

    def search(self, since: int, attempts: int, enough: float) -> int:
        at = self.symbols.searchsorted(since)
        values, words = self._values[at:], self._words[at:]
        order = np.argsort(-np.abs(values), kind="stable")
        signed = np.where(bits_of(words, 0), -values, values)[order]
        return _search.best_tag(words[order].astype(np.uint32), signed, attempts, enough + TAG_BITS)
