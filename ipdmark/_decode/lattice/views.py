"""Ways to read a flow's trains as releases. Paths differ in what they leave of a release, so a look tries each view
that the timing suggests, and pilots choose. Nothing here knows a key."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._text.units import MILLISECOND
from .align import MAX_TRAINS, TICKS, Trains

COARSE_SLOT = 16 * MILLISECOND  # from here on, a relay's round trip and a path's jitter can be small parts of a slot

_MAX_SIZE = 15  # as in grid.h
_LONG_TRAIN = 24  # ticks; if trains are shorter on average, their ends say what their starts do
_WIDE_JOIN = 120  # ticks: a little under half a slot, so that two releases are never joined
_RELEASE_TICKS = 184  # in which a relay has sent all of a release; the next is later, even if this one was held
_DIFFERENT = 0.85  # a view that keeps more than this share of the trains is not worth aligning as well
_FEW_BUNCHES = 0.15  # trains of several packets are worth a view if their share is above this,
_MOST_BUNCHES = 0.6  # and below this

_BULK = 10  # packets in a train, on average, from which a slot's count tells whether it had a release
_FULL_PERCENTILE = 75  # of the slots' counts: that of a release, since two slots in three have one
_FILLED_SHARE = 0.5  # of that count; what spills over from the slot before is less
_FILLED_REACH = 4  # slots at either end of a train that are weighed, so a flow with no pause costs little
_PUNCTUAL_SHARE = 0.75  # of trains begin with a slot if releases begin them, and fewer if another flow's queue does
_BLIND_ODDS = 2  # for one 0 against two 1s, where a full slot says nothing at all

# A line is a phase at which many trains lie. These count in ticks.
_BLUR = 10  # on either side of a train, in the histogram of phases
_KERNEL = (_BLUR + 1 - np.abs(np.arange(-_BLUR, _BLUR + 1))) / (_BLUR + 1) ** 2
_LINE_REACH = 14  # on either side of the strongest line
_LINE_LEAD = 16  # before that line, where one slot is cut from the next
_LINE_EXCESS = 2  # the strongest line has this many times the trains that an even spread would give
_BACKGROUND_PERCENTILE = 60  # of the histogram; lines cover less than the rest
_LEAST_BACKGROUND = 0.02  # of the histogram's mean, so that no one train is proof of a release
_MISSING_WEIGHT = 1.4  # a release hits its lines more surely than a Poisson law would have it


class Run(NamedTuple):
    """A stretch of one flow's trains, as the screen keeps it."""

    starts: NDArray[np.int64]  # the tick of the first packet
    ends: NDArray[np.int64]  # and of the last
    packets: NDArray[np.int64]
    bare: NDArray[np.int64]  # 1 if all may be mere acknowledgements

    @property
    def silences(self) -> NDArray[np.int64]:
        """From the end of each train to the start of the next."""
        return self.starts[1:] - self.ends[:-1]

    def only(self, which: slice | NDArray[np.bool_]) -> "Run":
        return Run(self.starts[which], self.ends[which], self.packets[which], self.bare[which])

    def packets_by(self, ticks: NDArray[Any]) -> NDArray[np.float64]:
        """The flow's packets so far, at each of these times. A train's packets are taken to be evenly spread."""
        total = self.packets.cumsum()
        times = np.stack([self.starts - 0.25, self.starts, self.ends + 0.25], axis=1)
        counts = np.stack([total - self.packets, total - self.packets + 1, total], axis=1)
        return np.asarray(np.interp(ticks, times.ravel(), counts.ravel()))

    def busy_by(self, ticks: NDArray[Any]) -> NDArray[np.float64]:
        """The time that its trains have taken so far."""
        lengths = self.ends - self.starts
        total = lengths.cumsum()
        times = np.stack([self.starts, self.ends], axis=1)
        return np.asarray(np.interp(ticks, times.ravel(), np.stack([total - lengths, total], axis=1).ravel()))

    @property
    def is_fused(self) -> bool:
        """Whether most of its packets are in trains that outlast a slot."""
        return bool(2 * self.packets[self.ends - self.starts > TICKS].sum() > self.packets.sum())


def _as_it_is(run: Run) -> Run:
    return run


def _with_payload(run: Run) -> Run:
    """A relay acknowledges what comes the other way, at times of its own."""
    return run if run.bare.all() else run.only(run.bare == 0)


class View(NamedTuple):
    read: Callable[[Run], Trains]  # at least one release
    heeded: Callable[[Run], Run] = _as_it_is  # the trains that count in this view, and for the bystander test too
    trust: float = 1.0  # scales the soft values, where the view hides its own mistakes from the aligner

    def releases(self, run: Run) -> Trains:
        return self.read(self.heeded(run))


def _sizes(run: Run) -> NDArray[np.uint8]:
    return np.minimum(run.packets, _MAX_SIZE).astype(np.uint8)


def _singles(ticks: NDArray[np.int64]) -> Trains:
    """A relay repacks what it forwards, so the number of packets says nothing."""
    return Trains(ticks, np.ones(len(ticks), np.uint8))


def _density(phases: NDArray[np.int64], weights: NDArray[np.int64] | None = None) -> NDArray[np.float64]:
    """A blurred histogram of phases."""
    thrice = np.tile(np.bincount(phases, weights, minlength=TICKS), 3)
    return np.convolve(thrice, _KERNEL, "same")[TICKS : 2 * TICKS].astype(np.float64)


def _starts(run: Run) -> Trains:
    """Each train is a release, and its first packet has the least delay."""
    return Trains(run.starts, _sizes(run))


def _ends(run: Run) -> Trains:
    """In a full queue a train starts behind whatever waits there, but ends where the queue's limit cuts it off."""
    return Trains(run.ends, _sizes(run))


def _filled(run: Run) -> Trains:
    """Where a release takes most of a slot to send, trains break up and run together. But its slot is still full."""
    silences = np.minimum(run.silences, TICKS)
    phase = int(_density(run.starts[1:] % TICKS, silences).argmax())
    first, last = ((edges[:, None] - phase + _LINE_LEAD) // TICKS for edges in (run.starts, run.ends))
    reach = np.arange(_FILLED_REACH)
    ticks = np.union1d(first + reach, last - reach) * TICKS + phase
    packets = run.packets_by(ticks + TICKS - _LINE_LEAD) - run.packets_by(ticks - _LINE_LEAD)
    of_a_release = np.percentile(packets[packets > 0], _FULL_PERCENTILE)
    begun = run.starts.searchsorted(ticks + _LINE_LEAD) > run.starts.searchsorted(ticks - _LINE_LEAD)
    punctual = np.count_nonzero(begun) >= _PUNCTUAL_SHARE * len(run.starts)
    kept = np.flatnonzero((begun & punctual) | (packets >= _FILLED_SHARE * of_a_release))[-MAX_TRAINS:]
    trains = Trains(ticks[kept], np.full(len(kept), _MAX_SIZE, np.uint8))
    return trains._replace(spills=_spills(trains.ticks, begun[kept])) if punctual else trains


def _spills(ticks: NDArray[np.int64], begun: NDArray[np.bool_]) -> NDArray[np.float32]:
    """A release that takes over a slot to send fills the next one too, so its 0 looks like two 1s.

    That can be so wherever no train has `begun` in a slot, and both its neighbours are full. A mark has as many odd
    gaps as even ones, and each spill makes two odd ones of an even one. So the excess tells how many there are.
    """
    gaps = np.diff(ticks) // TICKS
    doubtful = ~begun
    doubtful[0] = doubtful[-1] = False
    doubtful[1:-1] &= (gaps[:-1] == 1) & (gaps[1:] == 1)
    odd = int(np.count_nonzero(gaps % 2))
    spilled = max(0, odd - (len(gaps) - odd)) / 3
    released = max(1, int(doubtful.sum()) - spilled)
    return (doubtful * _BLIND_ODDS * min(1, spilled / released)).astype(np.float32)


def _joined(run: Run) -> Trains:
    """A relay turns one release into several trains in quick succession."""
    firsts = np.concatenate([[True], run.silences >= _WIDE_JOIN])
    return _singles(run.starts[firsts])


def _spaced(run: Run) -> Trains:
    """A relay that uses Nagle's algorithm sends a release's first bytes at once, and the rest a round trip later."""
    ticks = run.starts
    following = ticks.searchsorted(ticks + _RELEASE_TICKS).tolist()
    firsts = [0]
    while following[firsts[-1]] < len(ticks):
        firsts.append(following[firsts[-1]])
    return _singles(ticks[firsts])


def _lines(run: Run) -> Trains:
    """Where a tunnel mixes in other traffic, the phases tell.

    A release leaves trains on the same few lines each time, and other trains fall anywhere. A slot counts as a
    release if its trains are likelier with the lines than from the background alone.
    """
    points = np.concatenate([run.starts, run.ends[run.packets > 1]])
    phases = points % TICKS
    density = _density(phases)
    background = max(float(np.percentile(density, _BACKGROUND_PERCENTILE)), _LEAST_BACKGROUND * density.mean())
    strongest = int(density.argmax())
    slots = (points - strongest + _LINE_LEAD) // TICKS
    on_strongest = (phases - strongest + _LINE_REACH) % TICKS <= 2 * _LINE_REACH
    releases = len(np.unique(slots[on_strongest]))
    if len(points) * _LINE_EXCESS * 2 * _LINE_REACH / TICKS > on_strongest.sum():
        return _starts(run)

    occupied, which = np.unique(slots, return_inverse=True)
    without_own = np.maximum(density[phases] - _KERNEL[_BLUR] - background, 0)
    nats = np.bincount(which, np.log1p(without_own / releases * (np.ptp(slots) + 1) / background))
    chosen = occupied[nats > _MISSING_WEIGHT * np.maximum(density - background, 0).sum() / releases]
    return _singles(chosen * TICKS + strongest) if len(chosen) else _starts(run)


def _bunches(run: Run) -> Trains:
    """In a busy tunnel a release is several packets at once, where other traffic mostly comes singly."""
    return _lines(run.only(run.packets > 1) if (run.packets > 1).any() else run)


STARTS = View(_starts)
ENDS = View(_ends)
FILLED = View(_filled, trust=0.95)
JOINED = View(_joined, _with_payload)
SPACED = View(_spaced, _with_payload)
LINES = View(_lines, _with_payload, trust=0.95)
BUNCHES = View(_bunches, _with_payload, trust=0.95)


def views(run: Run, slot: int) -> Iterator[tuple[View, Trains]]:
    """The views worth aligning, the plainest first."""
    count = len(run.starts)
    yield STARTS, _starts(run)
    if (run.ends - run.starts).sum() > _LONG_TRAIN * count:
        yield ENDS, _ends(run)
        if run.packets.sum() > _BULK * count:
            yield FILLED, FILLED.releases(run)
    if slot >= COARSE_SLOT:
        seen: list[NDArray[np.int64]] = []
        for view in (JOINED, SPACED, LINES):
            trains = view.releases(run)
            ticks = trains.ticks
            if len(ticks) < _DIFFERENT * count and not any(np.array_equal(ticks, other) for other in seen):
                seen.append(ticks)
                yield view, trains
        if _FEW_BUNCHES * count < np.count_nonzero(run.packets > 1) < _MOST_BUNCHES * count:
            yield BUNCHES, BUNCHES.releases(run)
