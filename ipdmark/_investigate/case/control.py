"""Whether the target has sent enough to tell: a copy of its packets is passed through gates, and must be sighted."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from ..._decode.challenge._rounds import Standing
from ..._decode.challenge.reported import SIGHTING
from ..._decode.challenge.scale import Scale
from ..._decode.challenge.terms import Challenges
from ..._flows.flow import Flow
from ..._link.terms import MOST_FLOWS
from ..._link.values import SEEN
from ..._mark.challenge.gates import Gates, Times
from .subjects import Subjects
from .witness import Seen

_SPARE_BITS = 10  # beyond the price of a sighting
_JITTERS_PER_HOLD = 25  # each release of the copy is late by up to this part of the hold: 16 ms of 400
_RECURRING = 4  # gates, at which a conversation must have sent to count; a stray probe should not block every verdict


class Control:
    """A *conversation* is one direction of a group. Each that recurs must be sighted, or one could hide in another."""

    def __init__(
        self, gates: Gates, start: int, terms: Challenges, subjects: Subjects, price: Callable[[Standing], float]
    ) -> None:
        self._gates, self._start, self._subjects, self._price = gates, start, subjects, price
        self._scale = Scale([gates], start, terms, MOST_FLOWS, self._price_with_room)
        self._waiting = np.empty(0, SEEN)
        self._last_gates: dict[Flow, int] = {}
        self._gate_counts = Counter[Flow]()
        self._sighted: set[Flow] = set()

    def _price_with_room(self, standing: Standing) -> float:
        return self._price(standing) + _SPARE_BITS if standing.test == SIGHTING else np.inf

    def weigh(self, packets: Seen, now: int) -> None:
        """Takes the target's further packets before `now`, on the router's clock."""
        waiting = np.concatenate([self._waiting, self._copy(packets)])
        waiting = waiting[np.argsort(waiting["time"], kind="stable")]
        due, self._waiting = np.split(waiting, [waiting["time"].searchsorted(now)])
        for standing in self._scale.weigh(self._subjects.for_reader(due), now):
            flow, is_group = self._subjects[standing]
            self._sighted.add(flow if is_group else self._subjects.groups[flow])

    def _copy(self, packets: Seen) -> Seen:
        copy = packets.copy()
        held = (copy["time"] >= self._start) & ~self._subjects.are_acknowledgements(copy)
        if held.any():
            times = copy["time"][held]
            near = self._gates.around(int(times[0]), int(times[-1]))
            gates = near[near.searchsorted(times)]
            copy["time"][held] = gates + gates % (self._gates.hold // _JITTERS_PER_HOLD)  # as good as random
            self._count(np.column_stack([gates, copy["flow"][held]]))
        return copy

    def _count(self, gates_and_flows: Times) -> None:
        for gate, flow in np.unique(gates_and_flows, axis=0).tolist():
            conversation = self._subjects.group_of(flow)
            self._gate_counts[conversation] += self._last_gates.get(conversation) != gate
            self._last_gates[conversation] = gate

    @property
    def is_enough(self) -> bool:
        recurring = {each for each, count in self._gate_counts.items() if count >= _RECURRING}
        return bool(self._sighted) and recurring <= self._sighted

    @property
    def brief(self) -> int:
        """Conversations that it does not speak for."""
        return len(self._gate_counts.keys() - self._sighted)
