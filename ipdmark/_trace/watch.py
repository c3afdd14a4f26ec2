"""When one daemon ran, and in what state, from its heartbeats in any order."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

from .._events.health import Heartbeat, Search
from .._text.times import FOREVER
from .._text.units import SECOND
from .stretches import CUT, Stretch, Stretches

# What a time with no heartbeat means.
STOPPED, DEAD, NOT_KNOWN, NOT_YET_TOLD = "stopped", "dead", "not_known", "not_yet_told"

LATE = 10 * SECOND  # by which a heartbeat may be, on a busy host and through a shipper


class Watch:
    def __init__(self, first: Heartbeat) -> None:
        self.latest = first
        self.alive, self.unsynchronised, self.full = Stretches(), Stretches(), Stretches()
        self._idle: dict[str | None, Stretches] = defaultdict(Stretches)  # by interface, or None for all at once
        self._searches: dict[Search, Stretches] = defaultdict(Stretches)
        self._drops: dict[int, Heartbeat] = {}  # by their time, so that one which comes twice counts once
        self._starts, self._stops = Stretches(), Stretches()

    def add(self, beat: Heartbeat) -> None:
        # One that is long overdue tells of a stall or of a step of the clock, and cannot vouch for all that time.
        time = beat.time // CUT * CUT
        span = max(beat.since // CUT * CUT, time - 2 * beat.interval), time
        if beat.time > self.latest.time:
            self.latest = beat
        self.alive.add(*span)
        self._searches[beat.search].add(*span)
        for interface in [None] if beat.packets == 0 else beat.idle_interfaces:
            self._idle[interface].add(*span)
        if "flow_limit" in beat.search.troubles:
            self.full.add(*span)
        if beat.drops:
            self._drops[time] = beat
        if beat.clock_synchronised is False or (beat.clock_error or 0) > (beat.window or FOREVER):
            self.unsynchronised.add(*span)
        if beat.state in ("start", "stop"):
            (self._starts if beat.state == "start" else self._stops).add(time, time)

    def searches(self) -> Iterator[tuple[Search, Stretches]]:
        """What it looked for, and when. The latest holds until the next heartbeat is due, unless a reload ended it."""
        yield from self._searches.items()
        if (beat := self.latest).state in ("start", "running"):
            yield beat.search, Stretches([(beat.time, beat.time + beat.interval)])

    def drops(self, since: int, until: int) -> int:
        return sum(beat.drops for beat in self._drops.values() if since <= beat.time and beat.since <= until)

    def idle(self, since: int, until: int, interface: str | None = None) -> list[Stretch]:
        """When no packet came. A few seconds before a reload or a stop may well have none, unless they are a run."""
        runs, least = set(self.alive), self.latest.interval - LATE
        telling = (each for each in self._idle[interface] if each[1] - each[0] >= least or each in runs)
        return Stretches(each for each in telling if each[0] < each[1]).within(since, until)

    def absences(self, since: int, until: int) -> Iterator[tuple[str, Stretch]]:
        """The times that no heartbeat covers. Before the first, the daemon may have been of an older release."""
        for (_, first), (last, _) in pairwise([(0, 0), *self.alive, (FOREVER, FOREVER)]):
            if max(first, since) < min(last, until):
                yield self._cause(first, last, until), (max(first, since), min(last, until))

    def silences(self, since: int, until: int) -> Iterator[Stretch]:
        """When, after its first heartbeat, it may have run with its events missing from these logs."""
        for (_, first), (last, _) in pairwise([*self.alive, (FOREVER, FOREVER)]):
            overdue = first + self.latest.interval + LATE if last == FOREVER else first
            if max(overdue, since) <= min(last, until) and self._cause(first, last, FOREVER) != STOPPED:
                yield max(overdue, since), min(last, until)

    def _cause(self, first: int, last: int, until: int) -> str:
        if not first:
            return NOT_KNOWN
        if self._stops.within(first - CUT, first):
            return STOPPED if last == FOREVER or self._starts.within(last, last + CUT) else NOT_KNOWN
        if last == FOREVER:
            return DEAD if until - first > self.latest.interval + LATE else NOT_YET_TOLD
        return DEAD if self._starts.within(last, last + CUT) else NOT_KNOWN
