"""Looks through a look's evidence for a tag that has enough: first among the expected tags, then among all."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._mark.code import TAG_BITS
from .evidence import Evidence, Promise

# A tag is searched for once this much luck would bring it through.
_LUCK_DEVIATIONS = 2
_LUCK_BITS = TAG_BITS / 4

_LEAST_ATTEMPTS = 4  # of the search
_MORE_ATTEMPTS = 60  # at most, for noisier values
_REFIT_REACH = 32  # bits by which a tag may fall short and still be worth aligning anew

Refit = Callable[[int], float]  # a tag's bits when it helps the alignment


class Found(NamedTuple):
    tag: int
    bits: float


class Prices(NamedTuple):
    """The bits that a tag must have in one look."""

    candidates: NDArray[np.uint32]  # ascending, each once
    blind: float
    expected: float

    @property
    def lowest(self) -> float:
        return min(self.expected, self.blind) if len(self.candidates) else self.blind

    def expects(self, tag: int) -> bool:
        at = self.candidates.searchsorted(np.uint32(tag))
        return bool(at < len(self.candidates) and self.candidates[at] == tag)

    def of(self, tag: int) -> float:
        return self.expected if self.expects(tag) else self.blind


def _within_reach(promise: Promise, price: float) -> bool:
    return promise.mean + _LUCK_DEVIATIONS * promise.deviation + _LUCK_BITS >= price


def _worth(evidence: Evidence, refit: Refit, tag: int, price: float) -> float:
    """log2 E, or less where that makes no difference. E is the mean of two measures, and the second costs a sweep."""
    bits = evidence.weigh(tag).bits
    if price - _REFIT_REACH <= bits < price + 1:
        bits = float(np.logaddexp2(bits, refit(tag)))
    return bits - 1


def hunt(evidence: Evidence, refit: Refit, prices: Prices, since: int, besides: int | None) -> Found | None:
    """Goes by the symbols from `since` on. The tag `besides` is known to have stopped fitting."""
    for tag in _likeliest(evidence, prices, since):
        if tag == besides:
            continue
        price = prices.of(tag)
        if (bits := _worth(evidence, refit, tag, price)) >= price:
            return Found(tag, bits)
    return None


def _likeliest(evidence: Evidence, prices: Prices, since: int) -> Iterator[int]:
    if len(prices.candidates) and _within_reach(evidence.promise(since), prices.lowest):
        yield evidence.best_of(prices.candidates, since)
    symbols = evidence.symbols[evidence.symbols.searchsorted(since) :]
    while len(symbols) and _within_reach(promise := evidence.promise(symbols[0]), prices.blind):
        attempts = _LEAST_ATTEMPTS + min(_MORE_ATTEMPTS, int(promise.deviation**2) // 2)
        yield evidence.search(symbols[0], attempts, prices.blind)
        symbols = symbols[len(symbols) // 3 + 1 :]  # perhaps the tag began later
