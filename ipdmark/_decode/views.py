"""Ways to read a flow's trains as releases. Paths differ in what they leave of a release, so a look tries each view
that the timing suggests, and pilots choose. Nothing here knows a key."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._units import MILLISECOND
from .align import TICKS, Trains

COARSE_SLOT = 16 * MILLISECOND  # from here on, a relay's round trip and a path's jitter can be small parts of a slot

_MAX_SIZE = 15  # as in grid.h
_LONG_TRAIN = 24  # ticks; if trains are shorter on average, their ends say what their starts do
_WIDE_JOIN = 120  # ticks: a little under half a slot, so that two releases are never joined
_RELEASE_TICKS = 184  # in which a relay has sent all of a release; the next is later, even if this one was held
_DIFFERENT = 0.85  # a view that keeps more than this share of the trains is not worth aligning as well
_FEW_BUNCHES = 0.15  # trains of several packets are worth a view if their share is above this,
_MOST_BUNCHES = 0.6  # and below this

# A line is a phase at which many trains lie. These count in ticks.
_BLUR = 10  # on either side of a train, in the histogram of phases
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

    def only(self, which: slice | NDArray[np.bool_]) -> "Run":
        return Run(self.starts[which], self.ends[which], self.packets[which], self.bare[which])


class View(NamedTuple):
    read: Callable[[Run], Trains]  # at least one release
    skips_bare: bool = False  # a relay acknowledges what comes the other way, at times of its own
    trust: float = 1.0  # scales the soft values, where the view hides its own mistakes from the aligner

    def heeded(self, run: Run) -> Run:
        """The trains that count in this view."""
        return run.only(run.bare == 0) if self.skips_bare and not run.bare.all() else run

    def releases(self, run: Run) -> Trains:
        return self.read(self.heeded(run))


def _sizes(run: Run) -> NDArray[np.uint8]:
    return np.minimum(run.packets, _MAX_SIZE).astype(np.uint8)


def _singles(ticks: NDArray[np.int64]) -> Trains:
    """A relay repacks what it forwards, so the number of packets says nothing."""
    return Trains(ticks, np.ones(len(ticks), np.uint8))


def _starts(run: Run) -> Trains:
    """Each train is a release, and its first packet has the least delay."""
    return Trains(run.starts, _sizes(run))


def _ends(run: Run) -> Trains:
    """In a full queue a train starts behind whatever waits there, but ends where the queue's limit cuts it off."""
    return Trains(run.ends, _sizes(run))


def _joined(run: Run) -> Trains:
    """A relay turns one release into several trains in quick succession."""
    return _singles(run.starts[np.concatenate([[True], run.starts[1:] - run.ends[:-1] >= _WIDE_JOIN])])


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
    kernel = (_BLUR + 1 - np.abs(np.arange(-_BLUR, _BLUR + 1))) / (_BLUR + 1) ** 2
    density = np.convolve(np.tile(np.bincount(phases, minlength=TICKS), 3), kernel, "same")[TICKS : 2 * TICKS]
    background = max(float(np.percentile(density, _BACKGROUND_PERCENTILE)), _LEAST_BACKGROUND * density.mean())
    strongest = int(density.argmax())
    slots = (points - strongest + _LINE_LEAD) // TICKS
    on_strongest = (phases - strongest + _LINE_REACH) % TICKS <= 2 * _LINE_REACH
    releases = len(np.unique(slots[on_strongest]))
    if len(points) * _LINE_EXCESS * 2 * _LINE_REACH / TICKS > on_strongest.sum():
        return _starts(run)

    occupied, which = np.unique(slots, return_inverse=True)
    without_own = np.maximum(density[phases] - kernel[_BLUR] - background, 0)
    nats = np.bincount(which, np.log1p(without_own / releases * (np.ptp(slots) + 1) / background))
    chosen = occupied[nats > _MISSING_WEIGHT * np.maximum(density - background, 0).sum() / releases]
    return _singles(chosen * TICKS + strongest) if len(chosen) else _starts(run)


def _bunches(run: Run) -> Trains:
    """In a busy tunnel a release is several packets at once, where other traffic mostly comes singly."""
    return _lines(run.only(run.packets > 1) if (run.packets > 1).any() else run)


STARTS = View(_starts)
ENDS = View(_ends)
JOINED = View(_joined, skips_bare=True)
SPACED = View(_spaced, skips_bare=True)
LINES = View(_lines, skips_bare=True, trust=0.95)
BUNCHES = View(_bunches, skips_bare=True, trust=0.95)


def views(run: Run, slot: int) -> Iterator[tuple[View, Trains]]:
    """The views worth aligning, the plainest first."""
    count = len(run.starts)
    yield STARTS, _starts(run)
    if (run.ends - run.starts).sum() > _LONG_TRAIN * count:
        yield ENDS, _ends(run)
    if slot >= COARSE_SLOT:
        seen: list[NDArray[np.int64]] = []
        for view in (JOINED, SPACED, LINES):
            ticks = (trains := view.releases(run)).ticks
            if len(ticks) < _DIFFERENT * count and not any(np.array_equal(ticks, other) for other in seen):
                seen.append(ticks)
                yield view, trains
        if _FEW_BUNCHES * count < np.count_nonzero(run.packets > 1) < _MOST_BUNCHES * count:
            yield BUNCHES, BUNCHES.releases(run)
