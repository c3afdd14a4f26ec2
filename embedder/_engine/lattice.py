"""The lattice's release rule: find a packet's flow, set its release, hold it until then.

`lattice.h` is the compiled twin.
"""

import heapq
from collections import deque

import numpy as np

from ipdmark._flows.flow import IDENTITY
from ipdmark._mark.code import RANKS, bit_of
from ipdmark._mark.rules import MIN_STEP, Outcome, Pace, Policy

from . import FOREVER, SELECTORS, UNDECIDED, UNSELECTED, Tables, Unmarked
from .admission import Admission
from .flow import FIRST_FRAGMENT, Arrival, FlowState, Route
from .queues import Held, Queues, Ticket
from .shares import origin_of
from .turns import take_turn

_RESTLESS = 1024  # flows that can wait to be handed to the kernel; others wait for their next packet


class Lattice:
    def __init__(self, queues: Queues, max_flows: int) -> None:
        self.policy = Policy(MIN_STEP)
        self.tables: Tables = ((0, np.zeros((RANKS, 0), np.uint64)),)
        self.wall = 0
        self.turns = [[0, 0]] * SELECTORS
        self.flows: dict[bytes, FlowState] = {}
        self.undecided = deque[FlowState]()
        self.restless: dict[FlowState, None] = {}  # in order
        self._queues = queues
        self._admission = Admission(max_flows)
        self._timers: list[tuple[int, int, FlowState]] = []  # a heap of (release, id(flow), flow)

    def arrive(self, arrival: Arrival, kind: int, name: bytes, ticket: Ticket, now: int) -> None:
        """Takes a packet that names a flow."""
        flow = self.flows.get(name[:IDENTITY]) or self._start_flow(name, arrival, now)
        if isinstance(flow, Unmarked):
            return self._queues.pass_on(ticket, flow)
        if flow.comes_again(arrival, now):
            return self._queues.pass_on(ticket, Unmarked.SECOND_PASS)
        if (reason := self._obstacle(flow, kind, now)) is not None:
            if reason is Unmarked.RESTING and len(self.restless) < _RESTLESS:
                self.restless[flow] = None
            return self._pass_behind(flow, ticket, reason, now)

        _, period = self.turns[flow.account.selector]
        if period and (fresh := take_turn(flow.pace, self.policy, flow.first, period, now)):
            flow.pace = fresh
            return self._pass_behind(flow, ticket, Unmarked.RESTING, now)  # like a first packet, it only begins a gap
        for _ in range(1, arrival.segments):  # they count for ρ
            flow.pace.arrive(flow.pace.arrival)
        if flow.pace.advance(self.policy, now, flow.bit or 0, self.wall) is Outcome.OVERFLOW:
            self._queues.count_overflow(flow.account)
        self._account(flow, flow.pace.release - now)
        if not flow.held:
            heapq.heappush(self._timers, (flow.pace.release, id(flow), flow))
        self._queues.hold(flow.held, Held(flow.pace.release, ticket, arrival.segments))

    def hand_over(self, name: bytes, now: int) -> None:
        """A challenge takes the flow's next packet, which must not overtake those that are held here."""
        if flow := self.flows.get(name[:IDENTITY]):
            self._release(flow, FOREVER, now)

    def release_due(self, now: int) -> int:
        """Returns when to come back, or FOREVER."""
        until = FOREVER if self._queues.stopping else now
        timers = self._timers
        while timers:
            release, _, flow = timers[0]
            current = flow.held and flow.held[0].time == release  # not if the flow has been let go early
            if current and release > until:
                return release
            heapq.heappop(timers)
            if current and self._release(flow, until, now):
                heapq.heappush(timers, (flow.held[0].time, id(flow), flow))
        return FOREVER

    def take_undecided(self) -> FlowState:
        """The new flow that has waited longest to be shown to the main thread."""
        flow = self.undecided.popleft()
        self._admission.waiting.give_back(origin_of(flow.name))
        return flow

    def decide(self, name: bytes, started: int, tag: int, selector: int) -> None:
        """The packets that have passed so far count as the selector's."""
        flow = self.flows[name]
        flow.started, flow.tag, flow.account.selector = started, tag, selector
        if selector >= 0:
            self._queues.counts.dwell[selector, 0] += flow.account.packets
            self._choose_bit(flow)

    def end(self, name: bytes, before: int, now: int) -> FlowState | None:
        """Forgets a flow, unless it is undecided, or has sent a packet after `before`."""
        flow = self.flows.get(name)
        if not flow or flow.account.selector == UNDECIDED or flow.pace.release > before:
            return None
        self.restless.pop(flow, None)
        self._release(flow, FOREVER, now)
        self._admission.places.give_back(origin_of(name))
        return self.flows.pop(name)

    def _start_flow(self, name: bytes, arrival: Arrival, now: int) -> FlowState | Unmarked:
        if (refusal := self._admission.admit(name[:IDENTITY], now)) is not None:
            return refusal
        flow = self.flows[name[:IDENTITY]] = FlowState(name, Route.of(arrival), Pace(self.policy, now))
        self._queues.calls_python |= not self.undecided
        self.undecided.append(flow)
        return flow

    def _obstacle(self, flow: FlowState, kind: int, now: int) -> Unmarked | None:
        selector = flow.account.selector
        if selector < 0:
            return UNSELECTED[selector]
        if self._queues.stopping:
            return Unmarked.STOPPING
        mark_for, period = self.turns[selector]
        if period and (now - flow.first) % period >= mark_for:
            return Unmarked.RESTING
        if kind == FIRST_FRAGMENT:  # the later ones name no flow, and would overtake it
            return Unmarked.FRAGMENT
        if flow.bit is None:
            return Unmarked.NO_SYMBOLS
        return None if self._queues.has_room(flow.held) else Unmarked.HELD_LIMIT

    def _pass_behind(self, flow: FlowState, ticket: Ticket, reason: Unmarked, now: int) -> None:
        """The packet leaves now, behind whatever its flow still holds."""
        self._release(flow, FOREVER, now)
        flow.pace.skip(now)
        self._account(flow, 0)
        self._queues.pass_on(ticket, reason)

    def _release(self, flow: FlowState, until: int, now: int) -> bool:
        """Lets go of the packets scheduled up to `until`, and says whether any remain."""
        while flow.held and flow.held[0].time <= until:
            self._queues.let_go(flow.held, flow.held[0].time, now)
        return bool(flow.held)

    def _account(self, flow: FlowState, dwell: int) -> None:
        if flow.account.selector < 0:
            flow.account.packets += 1
            return
        self._queues.count_dwell(flow.account, dwell)
        self._choose_bit(flow)

    def _choose_bit(self, flow: FlowState) -> None:
        """Done at once, since by the flow's next packet the slot may have left the table."""
        rung = flow.pace.rung_on(self.policy)
        start, symbols = self.tables[rung]
        column = (flow.pace.release + self.wall) // (self.policy.steps[rung] // 2) - start
        known = 0 <= column < symbols.shape[1]
        flow.bit = bit_of(symbols.item(flow.pace.rank % RANKS, column), flow.tag) if known else None
