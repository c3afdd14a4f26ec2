"""From soft values to a tag and its false-alarm bound. docs/how-it-works.md has the proof."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._mark.code import bits_of
from . import _search

ROUNDS = 4  # earlier runs on the grid that a look can add to its own

# The weights of the places where a tag may have begun. What these two leave is spread over the look's symbols.
_FROM_START = 0.5  # its first symbol
_FROM_ROUND = 1 / 32  # the start of each earlier run


class Stretch(NamedTuple):
    """The symbols of one alignment."""

    symbols: NDArray[np.int64]  # ascending, each once
    values: NDArray[np.float64]
    words: NDArray[np.uint64]

    def before(self, symbol: int) -> "Stretch":
        end = self.symbols.searchsorted(symbol)
        return Stretch(self.symbols[:end], self.values[:end], self.words[:end])


class Weight(NamedTuple):
    bits: float  # log2 of the weighted mean of the products
    first: int  # the likeliest first symbol of the tag


class Promise(NamedTuple):
    """Of the bits that the true tag would get."""

    mean: float
    deviation: float


class Evidence:
    """What a look says of every tag. Masks and pads enter only here, after the values are fixed."""

    def __init__(
        self, latest: Stretch, rounds: Sequence[Stretch] = (), discount: Callable[[int], float] = lambda _: 1
    ) -> None:
        """`rounds` has at most ROUNDS earlier runs, the oldest first.

        Leaving out the oldest never adds to a tag's weight. Nor does `discount`, which scales that of a beginning
        in an earlier run by at most 1, given its first symbol.
        """
        stretches = [latest]
        for earlier in reversed(rounds):
            if not len(stretches[0].symbols):
                break
            part = earlier.before(stretches[0].symbols[0])  # the guarantee's condition B: no symbol comes twice
            if len(part.symbols):
                stretches.insert(0, part)
        self.symbols, self._values, self._words = map(np.concatenate, zip(*stretches, strict=True))
        self._starts = np.cumsum([0, *(len(each.symbols) for each in stretches[:-1])])
        self._of_rounds = [_FROM_ROUND * discount(int(each.symbols[0])) for each in stretches[:-1]]

    def gains(self, tag: int) -> NDArray[np.float64]:
        """log2(1 + a·s) for each symbol."""
        gains: NDArray[np.float64] = np.log2(1 + np.where(bits_of(self._words, tag), -self._values, self._values))
        return gains

    def weigh(self, tag: int) -> Weight:
        """Averages the products from each beginning."""
        products = self.gains(tag)[::-1].cumsum()[::-1]
        latest = self._starts[-1]
        weights = np.zeros(len(products))
        weights[self._starts[:-1]] = self._of_rounds
        weights[latest:] = (1 - _FROM_START - ROUNDS * _FROM_ROUND) / (len(products) - latest)
        weights[latest] += _FROM_START
        products[weights == 0] = -np.inf
        first = int(products.argmax())
        bits = products[first] + math.log2(weights @ np.exp2(products - products[first]))
        return Weight(float(bits), int(self.symbols[first]))

    def promise(self, since: int = 0) -> Promise:
        """From the symbols `since` on."""
        size = np.abs(self._values[self.symbols.searchsorted(since) :])
        right, wrong = np.log2(1 + size), np.log2(1 - size)
        mean = ((1 + size) @ right + (1 - size) @ wrong) / 2
        return Promise(float(mean), math.sqrt((1 - size * size) @ (right - wrong) ** 2) / 2)

    def search(self, since: int, attempts: int, enough: float) -> int:
        """The best of all tags that the search comes upon. It stops at one that has `enough` bits."""
        values, masks = self._by_parity(since)
        order = np.argsort(-np.abs(values), kind="stable")
        return _search.best_tag(masks[order], values[order], attempts, enough)

    def best_of(self, candidates: NDArray[np.uint32], since: int) -> int:
        values, masks = self._by_parity(since)
        scores = np.empty(len(candidates), np.float32)
        _search.score_tags(masks, np.log2([1 + values, 1 - values], dtype=np.float32), candidates, scores)
        return int(candidates[scores.argmax()])

    def _by_parity(self, since: int) -> tuple[NDArray[np.float64], NDArray[np.uint32]]:
        """Values that are positive where the timing says that mask AND tag has even parity, and the masks."""
        at = self.symbols.searchsorted(since)
        values, words = self._values[at:], self._words[at:]
        return np.where(bits_of(words, 0), -values, values), words.astype(np.uint32)
