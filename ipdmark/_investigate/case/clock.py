"""What round trips show of one daemon's clock.

An *offset* is that clock less the console's. A request cannot be heard before it is sent, nor an answer received before
it is said, so each reading bounds the offset from both sides, however slow or lopsided the link is.
"""

from collections.abc import Iterable
from statistics import median_high, median_low
from typing import NamedTuple

from ..._text.units import MILLISECOND
from .record import Reading, ceiled, floored

_DRIFT = 5000  # a clock gains at most one part in this many on the console's: 200 ppm, four times a poor crystal's
_STEP = MILLISECOND  # by which the wall clock must move against the monotonic one to have stepped
_RECENT = 9  # readings, whose median is what the link can be relied on to give again


class Bounds(NamedTuple):
    low: int
    high: int

    @property
    def middle(self) -> int:
        return (self.low + self.high) // 2

    @property
    def error(self) -> int:
        return self.high - self.middle

    def after(self, time: int) -> "Bounds":
        drift = abs(time) // _DRIFT + 1
        return Bounds(self.low - drift, self.high + drift)


def _bounds_of(reading: Reading) -> Bounds:
    """As of when it was received."""
    return Bounds(reading.said - reading.received, reading.heard - reading.sent).after(reading.received - reading.sent)


class Clock:
    """An *era* is a run of readings with no step between them. It is known by the place of its first."""

    def __init__(self, readings: Iterable[Reading] = ()) -> None:
        self.readings: list[Reading] = []
        self.eras: list[int] = []
        self._bounds: list[Bounds] = []  # from each reading and the earlier ones of its era
        for reading in readings:
            self.add(reading)

    def add(self, reading: Reading) -> None:
        sent, heard, said, received, monotonic, ntp_error = reading
        reading = Reading(floored(sent), ceiled(heard), floored(said), ceiled(received), floored(monotonic), ntp_error)
        has_stepped = bool(self.readings) and self._has_stepped(reading)
        if has_stepped or said - heard > received - sent:  # it may have been heard on the clock before the step
            reading = reading._replace(heard=reading.said)
        bounds, era = _bounds_of(reading), len(self.readings)
        if self.readings and not has_stepped:
            earlier = self._bounds[-1].after(reading.received - self.readings[-1].received)
            common = Bounds(max(bounds.low, earlier.low), min(bounds.high, earlier.high))
            if common.low <= common.high:  # or else it has been slewed faster than a clock drifts
                bounds, era = common, self.eras[-1]
        self.readings.append(reading)
        self.eras.append(era)
        self._bounds.append(bounds)

    def _has_stepped(self, reading: Reading) -> bool:
        last = self.readings[-1]
        return abs((reading.said - reading.monotonic) - (last.said - last.monotonic)) > _STEP

    @property
    def best(self) -> Bounds:
        """The tightest that are known, as of the latest reading. There must be one."""
        return self._bounds[-1]

    def usual(self, place: int) -> Bounds:
        """As of the reading at this place, but so wide that later ones can be expected to confirm them."""
        first = max(self.eras[place], place + 1 - _RECENT)
        recent = [_bounds_of(each) for each in self.readings[first : place + 1]]
        low, high = median_high(each.low for each in recent), median_low(each.high for each in recent)
        return Bounds(min(low, self._bounds[place].low), max(high, self._bounds[place].high))

    def since(self, time: int, place: int) -> Bounds:
        """That held from this time on the daemon's clock until the reading at this place, if both are in one era."""
        reading = self.readings[place]
        return self._bounds[place].after(abs(reading.said - time) + reading.received - reading.sent)
