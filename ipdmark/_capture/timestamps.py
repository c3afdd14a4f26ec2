"""Tells whether a capture's clock is too coarse to show a mark, or stands still. It samples the packets."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from .._text.errors import Warn
from .._text.units import MICROSECOND, MILLISECOND, SECOND, format_duration

_FIRST_PACKETS = 16_384  # are all looked at,
_LATER_BATCHES = 32  # and then one batch in so many
_MOST_GAPS, _LEAST_GAPS = 1024, 12  # that are above zero

_LONGEST_GAP = 64  # ticks; a longer one fits any tick that is nearly right
_FINER = 8  # times the shortest gap that a tick may be
_WOBBLE = 0.002  # of a tick, for each in a gap; rounding to microseconds stays within it from 0.5 ms on
_MOST_WOBBLE = 20 * MICROSECOND  # the same, since a sender's timer is no better
_LEAST_MULTIPLES = 3  # of a tick, zero included, that the gaps must show
_PERIODIC = 0.9  # of the gaps; if more are alike, the rhythm is a sender's
_TICKS_IN_STEP = 3  # with fewer, rounding alone spoils more than one symbol in sixteen

_LEAST_STILL = 20  # packets at one time are no burst if they are also...
_STILL_PARTS = 4  # ...one in so many of all,
_SURELY_STILL = 4096  # ...or as many as this

_SET_BACK = SECOND  # by which live packets must go back; their ring's order is far nearer that of time


def _is_periodic(counts: NDArray[np.intp]) -> bool:
    """By how many gaps have each number of ticks."""
    return bool(np.count_nonzero(counts) < _LEAST_MULTIPLES or counts.max() > _PERIODIC * counts.sum())


class Timestamps:
    def __init__(self) -> None:
        self._gaps = np.empty(0, np.int64)
        self._zeros = 0  # gaps among those
        self._packets = self._batches = 0
        self._latest: NDArray[np.int64] = np.empty(0, np.int64)
        self._still = self._longest_still = 0  # gaps of zero in a row

    def add(self, times: NDArray[np.int64]) -> None:
        """Some packets' times, in the order of the capture."""
        if not len(times):
            return
        self._batches += 1
        is_frozen = times[0] == times[-1]
        if self._packets < _FIRST_PACKETS or is_frozen or not self._batches % _LATER_BATCHES:
            self._look_at(np.diff(times, prepend=self._latest))
        else:
            self._still = 0
        self._packets += len(times)
        self._latest = times[-1:].copy()

    def _look_at(self, gaps: NDArray[np.int64]) -> None:
        moves = np.flatnonzero(gaps)
        stills = np.diff(moves, prepend=-1 - self._still, append=len(gaps)) - 1
        self._still, self._longest_still = int(stills[-1]), max(self._longest_still, int(stills.max()))
        if room := _MOST_GAPS - len(self._gaps):
            self._gaps = np.concatenate([self._gaps, gaps[gaps > 0][:room]])
            self._zeros += len(gaps) - len(moves)

    @property
    def tick(self) -> int | None:
        """The longest time of which every gap is a multiple, if the gaps are enough to show one."""
        if len(self._gaps) < _LEAST_GAPS:
            return None
        for parts in range(1, _FINER + 1):
            tick = self._gaps.min() / parts
            gaps = self._gaps[self._gaps < _LONGEST_GAP * tick]
            ticks = np.rint(gaps / tick)
            wobble = min(_WOBBLE * tick, _MOST_WOBBLE)
            if len(gaps) >= _LEAST_GAPS and (abs(gaps - ticks * tick) <= wobble * ticks).all():
                counts = np.bincount(ticks.astype(int))
                counts[0] = self._zeros
                if self._zeros < len(gaps) and _is_periodic(counts):
                    return None
                return round(float(gaps.sum() / ticks.sum()) / MICROSECOND) * MICROSECOND
        return None

    def trouble(self, steps: Collection[int], clock_error: int | None) -> str | None:
        """What keeps these times from showing those steps, or a challenge that is read at that clock error."""
        tick = self.tick or 0
        is_a_grid = any(abs(2 * tick - step) <= _WOBBLE * step for step in steps)  # a mark that no path has blurred
        if hidden := [] if is_a_grid else sorted({step for step in steps if step < _TICKS_IN_STEP * tick}):
            return (
                f"the timestamps move in ticks of {format_duration(tick)}, too coarse to show a step of "
                f"{' or '.join(map(format_duration, hidden))}; capture with a finer clock, or mark at a step of "
                f"{format_duration(_TICKS_IN_STEP * tick)} or more"
            )
        if clock_error is not None and tick > clock_error and not is_a_grid:
            return (
                f"the timestamps move in ticks of {format_duration(tick)}, and a challenge's proof assumes that they "
                f"are right to {format_duration(clock_error)}; give a clock error above the tick"
            )
        alike = self._longest_still + 1
        if tick < MILLISECOND and alike >= max(_LEAST_STILL, min(self._packets // _STILL_PARTS, _SURELY_STILL)):
            return f"the timestamps stand still for {alike:,} packets in a row, so those can show no mark"
        return None


class LiveTimestamps:
    """Warns of a live capture's clock: once if it is poor, and each time that it is set back."""

    def __init__(self, warn: Warn) -> None:
        self._warn = warn
        self._timestamps: Timestamps | None = Timestamps()  # until they have been judged
        self._packets = self._latest = 0

    def add(self, times: NDArray[np.int64], steps: Collection[int], clock_error: int | None) -> None:
        if not len(times):
            return
        if (back := self._latest - int(times[-1])) > _SET_BACK:
            self._warn(f"the packets' time went back by {back // SECOND:,} s or more; was the clock set back?")
        self._latest = int(times[-1])
        if self._timestamps:
            self._timestamps.add(times)
            self._packets += len(times)
            if self._packets >= _MOST_GAPS:
                if trouble := self._timestamps.trouble(steps, clock_error):
                    self._warn(trouble)
                self._timestamps = None
