"""Whether the target has sent enough to tell: a copy of its packets is passed through gates, and must be sighted.

A *conversation* is a flow or a group. Each that recurs must be sighted by itself, or a busy one would vouch for a
sparse one. Only those that recur by the first sighting are waited for, and only while they go on.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._decode.challenge._rounds import Standing
from ..._decode.challenge.reported import SIGHTING
from ..._decode.challenge.scale import Scale
from ..._decode.challenge.terms import Challenges
from ..._link.terms import MOST_FLOWS
from ..._link.values import SEEN
from ..._mark.challenge.gates import Gates, Times
from ..._text.units import SECOND
from .subjects import Subject, Subjects, firsts_of
from .witness import Seen

_SPARE_BITS = 10  # beyond the price of a sighting
_JITTERS_PER_HOLD = 25  # each release of the copy is late by up to this part of the hold: 16 ms of 400
_RECURRING = 3  # gates at which it has sent; a stray probe should not block every verdict
_SILENCE, _GAPS = 10 * SECOND, 5  # it has ended after so long, and after so many of its mean gaps


@dataclass
class _Activity:
    first: int  # this and the next are gates at which a conversation has sent
    last: int
    gates: int = 1

    def note(self, gate: int) -> None:
        self.gates += gate != self.last
        self.last = gate

    def recurs(self, now: int) -> bool:
        if self.gates < _RECURRING:
            return False
        return now - self.last <= max(_SILENCE, _GAPS * (self.last - self.first) // (self.gates - 1))


class Control:
    def __init__(
        self, gates: Gates, start: int, terms: Challenges, subjects: Subjects, price: Callable[[Standing], float]
    ) -> None:
        self._gates, self._start, self._subjects, self._price = gates, start, subjects, price
        self._scale = Scale([gates], start, terms, MOST_FLOWS, self._price_with_room)
        self._waiting = np.empty(0, SEEN)
        self._births = np.full(MOST_FLOWS, -1)  # of each flow in the copy
        self._activities: dict[Subject, _Activity] = {}
        self._sighted: set[Subject] = set()
        self._with_sighted_flow: set[Subject] = set()  # groups
        self._owed: set[Subject] = set()

    def _price_with_room(self, standing: Standing) -> float:
        return self._price(standing) + _SPARE_BITS if standing.test == SIGHTING else np.inf

    def weigh(self, packets: Seen, now: int) -> None:
        """Takes the target's further packets before `now`, on the router's clock."""
        waiting = np.concatenate([self._waiting, self._copy(packets)])
        waiting = waiting[np.argsort(waiting["time"], kind="stable")]
        due, self._waiting = np.split(waiting, [waiting["time"].searchsorted(now)])
        candidates = self._owed if self._sighted else self._activities.keys()
        for standing in self._scale.weigh(self._subjects.for_reader(due), now):
            self._sighted.add(subject := self._subjects[standing])
            if not subject.is_group:
                self._with_sighted_flow.add(self._subjects.group_of(subject.flow))
        unsighted = candidates - self._sighted - self._with_sighted_flow
        self._owed = {each for each in unsighted if self._activities[each].recurs(now)}

    def _copy(self, packets: Seen) -> Seen:
        copy = packets.copy()
        held = (copy["time"] >= self._start) & ~self._subjects.are_acknowledgements(copy)
        if held.any():
            times = copy["time"][held]
            near = self._gates.around(int(times[0]), int(times[-1]))
            gates = near[near.searchsorted(times)]
            copy["time"][held] = gates + gates % (self._gates.hold // _JITTERS_PER_HOLD)  # as good as random
            self._count(np.column_stack([gates, copy["flow"][held]]))

        # No packet may overtake its flow's first, from which the reader tells who opened it.
        firsts = firsts_of(copy[self._births[copy["flow"]] < 0])
        self._births[firsts["flow"]] = firsts["time"]
        copy["time"] = np.maximum(copy["time"], self._births[copy["flow"]])
        return copy

    def _count(self, gates_and_flows: Times) -> None:
        for gate, number in np.unique(gates_and_flows, axis=0).tolist():
            flow = self._subjects.flow(number)
            for conversation in (Subject(flow, False), self._subjects.group_of(flow)):
                self._activities.setdefault(conversation, _Activity(gate, gate)).note(gate)

    @property
    def is_owing(self) -> bool:
        """Some conversation is still being waited for."""
        return bool(self._owed)

    @property
    def is_enough(self) -> bool:
        return bool(self._sighted) and not self._owed

    @property
    def brief(self) -> int:
        """Flows that it does not speak for. A group speaks for its flows if all of them are short."""
        groups = self._sighted - self._with_sighted_flow
        unsighted = (each.flow for each in self._activities.keys() - self._sighted if not each.is_group)
        return sum(self._subjects.group_of(flow) not in groups for flow in unsighted)
