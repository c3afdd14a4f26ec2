"""What a decoded flow shows of its path: the paper's hard decisions, set against the tag's bits."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._mark.code import bits_of
from ..._mark.rules import hard_decisions
from .align import RANKS, TICKS
from .book import Book

_DEVIATION_PER_MEDIAN = 1.4826  # of a Gaussian's absolute values. With a median, losses do not count as jitter.


class Measurement(NamedTuple):
    start: int  # the tick of the first train that counted
    symbols: int
    errors: int
    jitter: int  # nanoseconds
    offset: int  # slots that turn our clock into the embedder's


def measure(book: Book, tag: int, ticks: NDArray[np.int64], path: NDArray[np.int64], since: int) -> Measurement | None:
    """Over the gaps that carry the symbol `since` or a later one. None if there is no such gap."""
    gaps = ticks[1:] - ticks[:-1]
    (at,) = ((path[:-1] >= since) & (gaps >= TICKS // 2)).nonzero()
    if not len(at):
        return None
    sent = bits_of(book.words(path[at]), tag).astype(np.int64)
    misses = np.abs((gaps[at] + (1 - sent) * TICKS) % (2 * TICKS) - TICKS)  # from the sent bit's lattice
    misses.sort()
    median_miss = int(misses[len(at) // 2])
    return Measurement(
        start=int(ticks[at[0]]),
        symbols=len(at),
        errors=int(np.count_nonzero(hard_decisions(gaps[at], 2 * TICKS) != sent)),
        jitter=round(_DEVIATION_PER_MEDIAN * median_miss * book.slot / TICKS),
        offset=int(path[at[-1]]) // RANKS - int(ticks[at[-1]]) // TICKS,
    )
