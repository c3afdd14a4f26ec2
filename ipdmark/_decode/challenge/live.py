"""Keeps the compiled rounds supplied with the challenges that are on the air, and with their gates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._mark.challenge.gates import Gates, Times
from ..._mark.challenge.terms import guard_of, window_of
from ..._mark.key import Key
from ..._text.times import FOREVER
from ..._text.units import SECOND
from ..expected import Expected, Span
from ._rounds import Rounds
from .reported import Reported
from .terms import Challenges

# Flows keep their packets for so long, which lets a trial catch up: with the screen, and with a log that comes late.
_HISTORY_HOLDS = 12
_LEAST_HISTORY = 5 * SECOND
AHEAD_HOLDS = 32  # whose gates are supplied at a time


def history_for(hold: int) -> int:
    return max(_HISTORY_HOLDS * hold, _LEAST_HISTORY)


class Name(NamedTuple):
    """What a challenge's gates follow from."""

    key_id: str
    tag: int
    hold: int


@dataclass(slots=True)
class Live:
    name: Name
    slot: int
    serial: int
    gates: Gates
    end: int
    supplied_until: int  # the gates whose windows open before this
    last_opening: int = 0
    reported: Reported = field(default_factory=Reported)

    def next_gates(self, until: int) -> Times:
        """The rows of challenge.h. Whether a gate is among them follows from the gate before it."""
        guard = guard_of(self.name.hold)
        gates = self.gates.around(self.supplied_until - guard, until)
        openings = np.roll(gates, 1) + guard
        wanted = self.gates.are_drawn(gates) & (openings >= self.supplied_until) & (openings < until)
        all_openings = np.concatenate([[self.last_opening], openings[wanted]])
        self.supplied_until, self.last_opening = until, int(all_openings[-1])
        return np.column_stack([all_openings[:-1], all_openings[1:], gates[wanted]])


class LiveChallenges:
    def __init__(self, rounds: Rounds, keys: Mapping[str, Key], terms: Challenges, expected: Expected) -> None:
        self._rounds, self._keys, self._terms, self._expected = rounds, keys, terms, expected
        self.by_slot: dict[int, Live] = {}
        self.unread = 0  # challenges on the air for which there is no room, or whose hold is too short
        self._revision = -1  # of the expected tags, as last seen
        self._review_at = 0  # when a challenge next begins
        self._fit_history()

    def supply(self, now: int) -> None:
        """Readies every gate up to `now`."""
        if self._revision != self._expected.revision or now >= self._review_at:
            self._review(now)
        for live in self.by_slot.values():
            if live.supplied_until <= now + self._terms.clock_error and live.supplied_until <= live.end:
                self._rounds.supply(live.slot, live.next_gates(now + AHEAD_HOLDS * live.name.hold))

    def retire(self, now: int) -> None:
        """Drops the challenges whose last gates have been weighed by `now`."""
        for live in list(self.by_slot.values()):
            if now >= live.end + history_for(live.name.hold):
                self._rounds.remove(self.by_slot.pop(live.slot).slot)
                self._review_at = 0  # another may be waiting for its room

    def clear(self) -> None:
        """Those that are still on the air will come back as new ones, each with a new share."""
        for slot in self.by_slot:
            self._rounds.remove(slot)
        self.by_slot.clear()
        self._review_at = 0

    def _review(self, now: int) -> None:
        self._revision, self._review_at = self._expected.revision, FOREVER
        wanted: dict[Name, Span] = {}
        for name, span in self._known(now):
            if span.start > now:
                self._review_at = min(self._review_at, span.start)
            elif now < span.end + history_for(name.hold):
                earlier = wanted.get(name, span)
                wanted[name] = Span(min(span.start, earlier.start), max(span.end, earlier.end))

        for live in self.by_slot.values():
            live.end = wanted.pop(live.name).end if live.name in wanted else min(live.end, now)
        self.unread = sum(not self._admit(name, span, now) for name, span in wanted.items())
        self._fit_history()

    def _known(self, now: int) -> Iterator[tuple[Name, Span]]:
        for key_id in self._keys:
            for hold in self._terms.holds:
                for tag in self._expected.fixed:
                    yield Name(key_id, tag, hold), Span(now)
            for mark, span in self._expected.challenges.items():
                if mark.hold and mark.key_id in (None, key_id):
                    yield Name(key_id, mark.tag, mark.hold), span

    def _admit(self, name: Name, span: Span, now: int) -> bool:
        if not self._terms.can_read(name.hold):
            return False
        start = max(span.start, now - history_for(name.hold))
        place = self._rounds.add(start, guard_of(name.hold), window_of(name.hold))
        if place:
            gates = Gates(self._keys[name.key_id], name.tag, name.hold)
            self.by_slot[place[0]] = Live(name, *place, gates, span.end, supplied_until=start)
        return bool(place)

    def _fit_history(self) -> None:
        holds = [*self._terms.holds, *(live.name.hold for live in self.by_slot.values())]
        self._rounds.span = history_for(max(holds, default=0))
