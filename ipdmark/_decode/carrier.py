"""Does a flow carry the tag that it shows, or does it only share a queue with the flow that does?

A release's keyed bit says when the next one comes, and nothing else in a carrier depends on it. A bystander is
moved by the other flow's releases, and that shows in ways that a carrier cannot. docs/mark.md explains each sign.
The signs are z-scores against the keyed bits, never against the observed gaps.
"""

import math

import numpy as np
from numpy.typing import NDArray

from .._code import bits_of
from .align import RANKS, TICKS
from .book import Book
from .evidence import Evidence
from .findings import Role
from .reading import Reading
from .views import Run

# A flow's packets are counted from each release up to these times, in ticks. After a 1, a busy flow's next release
# is one slot later. The first two counts end before that, and the others take it in.
_HORIZONS = (np.array([0.5, 0.75, 1, 1.25, 1.5]) * TICKS).astype(np.int64)
_ECHOES = slice(2, None)
_MIDDLE = np.array([0.6, 1.4]) * TICKS  # after a 0 a carrier sends nothing in here

_DENSE = 2.0  # packets within the last horizon, on average, from which their counts can tell anything
_BUSY = 0.4  # share of 0s with packets in the middle, from which a flow is taken to send between releases

_SURE_SHADOW = 4.0
_FAINT_SHADOW = 2.5
_SURE_ECHO = 2.5  # beyond the shadow times this weight:
_SHADOW_WEIGHT = 1.5
_LEAST_CORRELATION = 0.35  # a bystander's shadow is at least this times the root of its releases, less _FAINT_SHADOW
_SURE_RANK_BITS = 10.0  # from symbols above rank 0
_OVERTURNING = 2  # times the usual evidence, to call a flow a carrier that was called a bystander

_SHIFTS = 7  # slots by which the alignment of a sparse bystander may run ahead of the releases that move it
_SCHEDULE_DEPTH = 10  # earlier slots whose bits all but settle whether a busy flow releases in a slot
_ON_SCHEDULE = 2 / 3  # of all slots
_SURE_LOCKSTEP, _FAINT_LOCKSTEP = 5.0, 2.8
_MOST_STRAYS = 0.25  # a bystander is off the schedule at most this often, against a carrier's 1


def _packets_by(run: Run, ticks: NDArray[np.float64]) -> NDArray[np.float64]:
    """The flow's packets so far, at each of these times. A train's packets are taken to be evenly spread."""
    total = run.packets.cumsum()
    times = np.stack([run.starts - 0.25, run.starts, run.ends + 0.25], axis=1)
    counts = np.stack([total - run.packets, total - run.packets + 1, total], axis=1)
    return np.asarray(np.interp(ticks, times.ravel(), counts.ravel()))


def _centred_ranks(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """From -1/2 to 1/2, so that one huge train counts for no more than any other large one."""
    ordered = np.sort(values)
    return (ordered.searchsorted(values, "left") + ordered.searchsorted(values, "right")) / (2 * len(values)) - 0.5


def _on_schedule(zeros: NDArray[np.float64]) -> NDArray[np.float64]:
    """A busy flow releases in every slot but those that follow a release with a 0.

    Column c of `zeros` is the chance of a 0, c + 1 slots before a release. Column k of the result is the chance
    that the schedule has the slot k before it.
    """
    chances = np.empty((len(zeros), zeros.shape[1] + 1))
    chances[:, -1] = _ON_SCHEDULE
    for column in reversed(range(zeros.shape[1])):
        chances[:, column] = 1 - chances[:, column + 1] * zeros[:, column]
    return chances[:, :_SHIFTS]


class Signs:
    """Sums over the releases of one flow, at one step and with one tag."""

    def __init__(self) -> None:
        self._rank_bits = 0.0
        self._releases = self._zeros = self._busy_zeros = 0
        self._packets = 0.0
        self._products = np.zeros(len(_HORIZONS))  # of ranked counts and bits as ±1
        self._squares = np.zeros(len(_HORIZONS))
        self._strays = np.zeros(_SHIFTS)  # releases that are off the schedule,
        self._fair_strays = np.zeros(_SHIFTS)  # how many a carrier would have,
        self._stray_variance = np.ones(_SHIFTS)  # and its variance, with 1 added so that few releases prove nothing

    def add(self, book: Book, tag: int, reading: Reading, fresh: NDArray[np.bool_]) -> None:
        """Takes in the trains of the reading that are `fresh`. They must be on its path."""
        ticks, path = reading.trains.ticks, reading.alignment.path
        if not (fresh := fresh & (ticks + _HORIZONS[-1] <= reading.run.ends[-1])).any():
            return
        stretch = reading.stretch
        higher = (stretch.symbols % RANKS > 0) & (stretch.symbols >= path[fresh].min() // RANKS * RANKS)
        self._rank_bits += float(Evidence(stretch).gains(tag)[higher].sum())
        self._count(reading.run, ticks[fresh], bits_of(book.words(path[fresh]), tag) == 1)
        self._compare(book, tag, np.unique(path[fresh] // RANKS), path // RANKS)

    def _count(self, run: Run, ticks: NDArray[np.int64], ones: NDArray[np.bool_]) -> None:
        before, *counts = _packets_by(run, ticks + np.array([-0.5, *_HORIZONS])[:, None])
        for number, count in enumerate(counts):
            ranks = _centred_ranks(count - before)
            self._products[number] += ranks @ np.where(ones, 1, -1)
            self._squares[number] += ranks @ ranks
        opening, closing = _packets_by(run, ticks[~ones] + _MIDDLE[:, None])
        self._releases += len(ticks)
        self._packets += float((counts[-1] - before).sum())
        self._zeros += len(opening)
        self._busy_zeros += int(np.count_nonzero(closing - opening >= 1))

    def _compare(self, book: Book, tag: int, slots: NDArray[np.int64], used: NDArray[np.int64]) -> None:
        """To a carrier, the bits of slots that it has not `used` are fair coins."""
        earlier = slots[:, None] - np.arange(1, _SHIFTS + _SCHEDULE_DEPTH)
        book.pilots(int(earlier.min()), int(earlier.max()))
        zeros = (bits_of(book.words(earlier * RANKS), tag) == 0).astype(np.float64)
        fair = _on_schedule(np.where(np.isin(earlier, used), zeros, 0.5))
        self._strays += (1 - _on_schedule(zeros)).sum(axis=0)
        self._fair_strays += (1 - fair).sum(axis=0)
        self._stray_variance += (fair * (1 - fair)).sum(axis=0)

    def verdict(self, doubted: bool) -> Role:
        """`doubted` says that the flow has been called a bystander."""
        strictness = _OVERTURNING if doubted else 1
        if self._rank_bits >= strictness * _SURE_RANK_BITS:
            return "carrier"  # its very number of packets in a slot spells bits, which no queue brings about
        if self._packets < _DENSE * self._releases or not self._releases:
            return self._sparse_verdict(doubted)
        if self._rank_bits >= _SURE_RANK_BITS / 2:
            return "undecided"  # paced packets would cast a shadow of their own

        scores = self._products / np.sqrt(np.maximum(self._squares, 1 / 12))  # one rank's variance
        shadow, echo = max(0, -scores.min()), scores[_ECHOES].max()
        if shadow >= _SURE_SHADOW:
            return "bystander"
        if echo - _SHADOW_WEIGHT * shadow >= strictness * _SURE_ECHO:
            return "carrier"
        if self._busy_zeros < _BUSY * self._zeros:
            unshadowed = shadow < _FAINT_SHADOW
        else:
            unshadowed = shadow < _LEAST_CORRELATION * math.sqrt(self._releases) - _FAINT_SHADOW
        return "carrier" if unshadowed and shadow < _FAINT_SHADOW and not doubted else "undecided"

    def _sparse_verdict(self, doubted: bool) -> Role:
        scores = (self._fair_strays - self._strays) / np.sqrt(self._stray_variance)
        lockstep = scores[self._strays < _MOST_STRAYS * self._fair_strays].max(initial=0)
        if lockstep >= _SURE_LOCKSTEP:
            return "bystander"
        return "undecided" if doubted or lockstep >= _FAINT_LOCKSTEP else "carrier"
