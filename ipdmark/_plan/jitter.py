"""The path's jitter: the floor that it puts under the step, and what it does to a replayed flow."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._mark.embed import as_array
from .._mark.rules import hard_decisions
from .._mark.window import error_bound, floor
from .._text.errors import UsageError
from .._text.units import MILLISECOND, SECOND
from .channel import delay_by_series, delay_each_gap, delay_each_packet

_MIN_DELAYS = 10
_MAX_JITTER = 10 * SECOND
_FINER = 1.001  # between the steps that are tried for a floor
TAIL_SAMPLES = 10  # a tail is measured once about this many samples lie in it
_MOST_SLOW = 10  # probes that may be set aside; more are the path's own tail
_SLOW_RANGES = 3  # of the other delays, by which such a probe lies above their median


class Noise:
    """Samples of what a path adds to a gap."""

    def __init__(self, samples: ArrayLike) -> None:
        self._sizes = np.sort(np.abs(np.asarray(samples, float)))

    def error_rate(self, step: float) -> float:
        """The share of symbols that the paper's hard decision gets wrong."""
        large = self._sizes[np.searchsorted(self._sizes, step / 4) :]
        return int(np.count_nonzero(hard_decisions(large, step))) / len(self._sizes)

    def floor(self, error_rate: float) -> float:
        """The step from which on the error rate stays within the target, to a part in a thousand."""
        largest_borne = float(self._sizes[-1 - int(error_rate * len(self._sizes))])
        # Noise under a quarter step is no error. So this step is enough even if all larger noise were one, though
        # that of a whole step lands on the right lattice.
        step = 4 * _FINER * largest_borne
        while step > 1 and self.error_rate(step / _FINER) <= error_rate:
            step /= _FINER
        return step


class GaussianPath:
    """The paper's channel: independent Gaussian noise on each gap."""

    def __init__(self, jitter: int) -> None:
        if not 0 <= jitter <= _MAX_JITTER:
            raise UsageError("the jitter must be from 0s to 10s")
        self.jitter = jitter

    def floor(self, error_rate: float) -> int:
        return floor(self.jitter, error_rate)

    def error_rate(self, step: int) -> float:
        return min(error_bound(step / self.jitter), 0.5) if self.jitter else 0.0

    def carry(self, releases: NDArray[np.int64], step: int, rng: np.random.Generator) -> NDArray[np.int64]:
        """Packets that leave together share a delay."""
        return delay_each_gap(releases, rng.normal(0, self.jitter, len(releases)) * _leave_later(releases))


class MeasuredPath:
    """A series of measured delays. The noise on a gap is the change from one probe to the next."""

    def __init__(self, delays: ArrayLike, times: ArrayLike | None) -> None:
        series = as_array("delays", delays)
        if series.size < _MIN_DELAYS:
            raise UsageError(f"{series.size} delays are too few; measure at least {_MIN_DELAYS}, better 1,000")
        if series.ndim != 1 or series.dtype.kind not in "iu":
            raise UsageError("delays must be a sequence of integer nanoseconds")
        delays = (series - series.min()).astype(np.int64)  # the two clocks may differ by any amount
        self.slow = _very_slow(delays)
        self._delays = np.delete(delays, list(self.slow))
        self._times = None if times is None else np.delete(_checked_times(times, len(series)), list(self.slow))
        changes = np.diff(self._delays)
        self._noise = Noise(changes)
        self.jitter = round(float(changes.std()))
        self.probes = len(series)

    def shows_tail(self, error_rate: float) -> bool:
        return self.probes * error_rate >= TAIL_SAMPLES

    def floor(self, error_rate: float) -> int:
        """From the measured tail. A short series may have missed it, so the Gaussian floor holds too."""
        gaussian = 0 if self.shows_tail(error_rate) else floor(self.jitter, error_rate)
        return math.ceil(max(self._noise.floor(error_rate), gaussian))

    def error_rate(self, step: int) -> float:
        return self._noise.error_rate(step)

    def carry(self, releases: NDArray[np.int64], step: int, rng: np.random.Generator) -> NDArray[np.int64]:
        """Plays the series from a random probe on: by the clock if it has a probe in every slot.

        A sparser series would leave most gaps untouched, so there each release takes the next probe.
        """
        delays = np.roll(self._delays, rng.integers(len(self._delays)))
        if self._times is not None and 0 < np.median(np.diff(self._times)) <= step // 2:
            return delay_by_series(releases, self._times, delays)
        turns = np.cumsum(_leave_later(releases))
        return delay_each_packet(releases, delays[turns % len(delays)])


Path = GaussianPath | MeasuredPath


def _very_slow(delays: NDArray[np.int64]) -> dict[int, int]:
    """The few probes that lie far above all others: by the place of each, its delay beyond the median."""
    few = min(_MOST_SLOW, math.ceil(math.sqrt(len(delays)) / 2))
    others = np.sort(delays)[:-few]
    spread = int(others[-1] - others[0]) or MILLISECOND  # the coarsest that a tool prints
    beyond = delays - others[len(others) // 2]
    return {int(at): int(beyond[at]) for at in np.flatnonzero(beyond > _SLOW_RANGES * spread)}


def _checked_times(times: ArrayLike, delays: int) -> NDArray[Any]:
    given = as_array("delay_times", times)
    if given.shape != (delays,) or given.dtype.kind not in "iu" or (given[1:] < given[:-1]).any():
        raise UsageError("delay_times must be integer nanoseconds in order, one for each delay")
    return given


def _leave_later(releases: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Which packets do not leave together with the one before."""
    return np.diff(releases, prepend=releases[0]) > 0
