"""Does a flow carry the tag that it shows, or does it only share a queue with the flow that does?

A release's keyed bit says when the next one comes, and nothing else in a carrier depends on it. A bystander is
moved by the other flow's releases, and that shows in ways that a carrier cannot. docs/how-it-works.md explains each.
The signs are z-scores against the keyed bits, never against the observed gaps.
"""

import math
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._mark.code import bits_of
from .align import RANKS, TICKS
from .book import Book
from .evidence import Evidence
from .reading import Reading
from .views import Run

# A flow's packets are counted from each release up to these times, in ticks. After a 1, a busy flow's next release
# is one slot later. The first count ends well before that, and the last well after.
_HORIZONS = (np.array([0.5, 0.75, 1, 1.25, 1.5]) * TICKS).astype(np.int64)
_MIDDLE = np.array([0.6, 1.4]) * TICKS  # after a 0 a carrier sends nothing in here

_DENSE = 2.0  # packets within the last horizon, on average, from which their counts can tell anything
_BUSY = 0.4  # share of 0s with packets in the middle, from which a flow is taken to send between releases

# Counts are compared among at most so many neighbouring releases. A transfer's first trains are small and paced, so
# they end on a 1, and beside its later ones that would look like a shadow.
_NEIGHBOURS = 24

_LEAST_RELEASES = 45  # before the lack of a sign means anything; a tag needs more, unless earlier rounds helped

_SURE_SHADOW = 4.0  # chance gives this once in 30,000 tries
_FAINT_SHADOW = 2.5  # enough to wait for more
_SURE_ECHO = 2.5  # a bystander's echo is negative, not zero, so this needs less
_SURE_EARLY_ECHO = 4.0
_FUSED_ECHO = 6.0  # with this, a shadow that is gone within one slot is not held against a flow
_FAINT_ECHO = 1.5  # with less, a busy flow that ends undecided is taken for a bystander
_OUTWEIGHING = 1.5  # times one sign is taken off the opposite one
_CLUMPED_CORRELATION = 0.55  # at least, for a bystander that is not busy: a longer gap makes a larger clump
_SURE_RANK_BITS = 10.0  # from symbols above rank 0
_FAINT_PACING = 1.5  # from here on, pacing is taken to explain as much of the shadow
_OVERTURNING = 2  # times the usual evidence, to call a flow a carrier that was called a bystander

_SHIFTS = 7  # slots by which the alignment of a sparse bystander may run ahead of the releases that move it
_SCHEDULE_DEPTH = 10  # earlier slots whose bits all but settle whether a busy flow releases in a slot
_ON_SCHEDULE = 2 / 3  # of all slots


class _Lockstep(NamedTuple):
    score: float  # at least
    strays: float  # at most, as a share of those that a carrier would have


_SURE_LOCKSTEP = _Lockstep(score=5.0, strays=0.45)
_FAINT_LOCKSTEPS = _Lockstep(score=3.3, strays=0.45), _Lockstep(score=2.0, strays=0.05)


class Verdict(Enum):
    CARRIER = auto()
    UNDECIDED = auto()
    SUSPECT = auto()  # undecided, with a faint sign of being a bystander
    BYSTANDER = auto()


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


class _Correlation:
    """Between packet counts and keyed values, added up batch by batch."""

    __slots__ = ("_product", "_variance")

    def __init__(self) -> None:
        self._product = self._variance = 0.0

    def add(self, counts: NDArray[np.float64], keyed: NDArray[Any]) -> None:
        if len(counts) < 2:
            return
        parts = math.ceil(len(counts) / _NEIGHBOURS)
        for near, values in zip(np.array_split(counts, parts), np.array_split(keyed, parts), strict=True):
            ranks = _centred_ranks(near)
            self._product += float(ranks @ values)
            self._variance += float(ranks @ ranks * values.var(ddof=1))

    @property
    def score(self) -> float:
        return self._product / math.sqrt(self._variance) if self._variance else 0.0


class Signs:
    """Sums over the releases of one flow, at one step and with one tag."""

    def __init__(self) -> None:
        self._rank_bits = 0.0
        self._releases = self._zeros = self._busy_zeros = 0
        self._packets = 0.0
        self._with_bit = [_Correlation() for _ in _HORIZONS]  # positive if a 1 brings more packets
        self._by_time = [_Correlation() for _ in _HORIZONS]  # the same for the time that fused trains take
        self._pacing = _Correlation()  # of a train's size with the 0s in its slot's higher ranks
        self._strays = np.zeros(_SHIFTS)  # releases that are off the schedule,
        self._fair_strays = np.zeros(_SHIFTS)  # how many a carrier would have,
        self._stray_variance = np.ones(_SHIFTS)  # and its variance, with 1 added so that few releases prove nothing

    def add(self, book: Book, tag: int, reading: Reading, fresh: NDArray[np.bool_]) -> None:
        """Takes in the trains of the reading that are `fresh`. They must be on its path."""
        ticks, path = reading.trains.ticks, reading.alignment.path
        fresh = fresh & (ticks + _HORIZONS[-1] <= reading.run.ends[-1])  # whose last horizon has passed
        if not fresh.any():
            return
        slots, ranks = np.divmod(path[fresh], RANKS)
        stretch = reading.stretch
        higher = (stretch.symbols % RANKS > 0) & (stretch.symbols >= slots.min() * RANKS)
        self._rank_bits += float(Evidence(stretch).gains(tag)[higher].sum())
        bits = bits_of(book.words(slots[:, None] * RANKS + np.arange(RANKS)), tag)
        gap_bits = bits[np.arange(len(ranks)), ranks]
        zero_runs = (bits == 0).cumprod(axis=1).sum(axis=1)
        self._count(reading.view.heeded(reading.run), ticks[fresh], gap_bits, zero_runs)
        self._compare(book, tag, np.unique(slots), path // RANKS)

    def _count(self, run: Run, ticks: NDArray[np.int64], bits: NDArray[np.uint8], zero_runs: NDArray[np.int64]) -> None:
        """`bits` are those of the gaps. `zero_runs` count the 0s of each slot, from rank 0 up to its first 1."""
        times = ticks + np.array([-0.5, *_HORIZONS])[:, None]
        before, *later = run.packets_by(times)
        counts = [each - before for each in later]
        for correlation, count in zip(self._with_bit, counts, strict=True):
            correlation.add(count, bits)
        if run.is_fused:
            before, *later = run.busy_by(times)
            for correlation, each in zip(self._by_time, later, strict=True):
                correlation.add(each - before, bits)
        self._pacing.add(counts[0][zero_runs > 0], zero_runs[zero_runs > 0])
        opening, closing = run.packets_by(ticks[bits == 0] + _MIDDLE[:, None])
        self._releases += len(ticks)
        self._packets += float(counts[-1].sum())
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

    def verdict(self, doubted: bool) -> Verdict:
        """`doubted` says that the flow has been called a bystander."""
        strictness = _OVERTURNING if doubted else 1
        if self._rank_bits >= strictness * _SURE_RANK_BITS:
            return Verdict.CARRIER  # its very number of packets in a slot spells bits, which no queue brings about
        if self._packets <= _DENSE * self._releases:
            return self._sparse_verdict(doubted)
        return self._dense_verdict(doubted, strictness)

    def _dense_verdict(self, doubted: bool, strictness: int) -> Verdict:
        scores = [correlation.score for correlation in self._with_bit]
        # A train of several releases has a mean density that their later bits decide, which casts a faint shadow.
        # The time that it takes casts none, but hides a bystander's too. So that counts only where its echo is greater.
        by_time = [correlation.score for correlation in self._by_time]
        if scores[-1] > 0 and by_time[-1] > max(_SURE_ECHO, -min(scores)):
            scores = list(map(max, scores, by_time))
        echo = min(scores[-2:])  # a bystander catches up after a short gap too, but only by the last horizon
        early_echo = min(scores[1:3]) - _OUTWEIGHING * max(0, scores[0])  # when the ends of long trains are read
        foresight = scores[0] - _OUTWEIGHING * max(0, scores[-1])  # there the echo can begin this early
        # A paced carrier casts a shadow of its own, since a 0 keeps its next packet in the same train.
        paced = self._pacing.score if self._pacing.score >= _FAINT_PACING else 0
        # So does one whose trains run together after a 1, since their packets are taken to be evenly spread.
        fused = scores[2] > 0 and echo >= _FUSED_ECHO
        shadow = max(0, 0 if fused else -min(scores) - paced, foresight)
        busy = self._busy_zeros > _BUSY * self._zeros
        clumped = _CLUMPED_CORRELATION * math.sqrt(self._releases)

        if shadow >= (_SURE_SHADOW if busy else max(_SURE_SHADOW, clumped)):
            return Verdict.BYSTANDER
        if echo - _OUTWEIGHING * shadow >= strictness * _SURE_ECHO:
            return Verdict.CARRIER
        if early_echo - _OUTWEIGHING * shadow >= strictness * _SURE_EARLY_ECHO:
            return Verdict.CARRIER
        if busy:  # a bystander's shadow can be as faint as the marked flow is small, so only an echo will do
            suspect = self._releases >= _LEAST_RELEASES and max(echo, early_echo) - shadow < _FAINT_ECHO
            return Verdict.SUSPECT if suspect else Verdict.UNDECIDED
        if shadow < max(_FAINT_SHADOW, clumped - _FAINT_SHADOW):
            return self._by_default(doubted)
        return Verdict.UNDECIDED

    def _sparse_verdict(self, doubted: bool) -> Verdict:
        scores = (self._fair_strays - self._strays) / np.sqrt(self._stray_variance)

        def shows(sign: _Lockstep) -> bool:
            return bool(((scores >= sign.score) & (self._strays < sign.strays * self._fair_strays)).any())

        if shows(_SURE_LOCKSTEP):
            return Verdict.BYSTANDER
        return Verdict.SUSPECT if any(map(shows, _FAINT_LOCKSTEPS)) else self._by_default(doubted)

    def _by_default(self, doubted: bool) -> Verdict:
        """For a flow with no sign of being a bystander."""
        return Verdict.UNDECIDED if doubted or self._releases < _LEAST_RELEASES else Verdict.CARRIER
