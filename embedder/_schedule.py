"""A packet's way through the Python engine: find its flow, apply the rule, hold it, release it.

It takes `now` and does no I/O. `schedule.h` is the compiled twin, held equal by a test.
"""

import heapq
import threading
import time
from bisect import bisect_left
from collections import deque
from itertools import islice
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from ipdmark._code import RANKS, bit_of
from ipdmark._flow import IDENTITY
from ipdmark._rules import MIN_STEP, RULES, Compiled, Outcome, Pace, Policy

from ._engine import (
    DECLINED,
    DWELL_BOUNDS,
    FOREVER,
    LATENESS_BOUNDS,
    SELECTORS,
    UNDECIDED,
    Counts,
    Records,
    Tables,
    Unmarked,
)
from ._loop import name_flow

P = TypeVar("P")  # whatever the loop needs to accept a packet
Route = tuple[int, int, int]  # interface in, interface out, firewall mark

_FIRST_FRAGMENT, _LATER_FRAGMENT = 1, 2
_LIGHT_HOLD = 16  # packets; near the limit, only flows that hold fewer may hold more


class _Flow(Generic[P]):
    __slots__ = (
        *("bit", "dwell", "first", "held", "max_dwell", "name", "overflows", "pace", "packets", "route"),
        *("selector", "started", "tag"),
    )

    def __init__(self, name: bytes, route: Route, pace: Pace) -> None:
        self.name, self.route, self.pace, self.first = name, route, pace, pace.arrival
        self.held: deque[tuple[int, P]] = deque()  # its delay queue, as (release, packet)
        self.bit: int | None = None  # for its next gap
        self.selector = UNDECIDED
        self.started = self.tag = self.packets = self.dwell = self.max_dwell = self.overflows = 0

    def record(self) -> tuple[object, ...]:
        pace = self.pace
        account = (
            self.started,
            self.packets,
            self.dwell,
            self.max_dwell,
            self.overflows,
            self.tag,
            self.selector,
        )
        times = self.first, pace.arrival, pace.release, pace.mean_gap
        return self.name[:IDENTITY], self.name[IDENTITY:], *account, *times, *self.route, pace.bursting, pace.rung


def _observe(histogram: NDArray[np.int64], bounds: list[int], value: int) -> None:
    histogram[bisect_left(bounds, value)] += 1
    histogram[-1] += value


class Schedule(Generic[P]):
    """The loop holds `lock` around `arrive` and `release_due`, and accepts what they add to `leaving`."""

    def __init__(self, max_flows: int, max_held: int) -> None:
        self.lock = threading.Lock()
        self.leaving: deque[P] = deque()
        self.counts = Counts(SELECTORS)
        self.new_flows: list[_Flow[P]] = []
        self.closing = self._stopping = False
        self._max_flows, self._max_held = max_flows, max_held
        self._flows: dict[bytes, _Flow[P]] = {}
        self._timers: list[tuple[int, int, _Flow[P]]] = []  # a heap of (release, id(flow), flow)
        self._held = self._last_id = self._wall = 0
        self._policy = Policy(MIN_STEP)
        self._tables: Tables = ((0, np.zeros((RANKS, 0), np.uint64)),)

    def arrive(self, packet: P, number: int, headers: bytes, route: Route, now: int) -> None:
        if missed := (number - self._last_id - 1) % 2**32:  # the kernel numbers those too
            self.counts.unmarked[Unmarked.QUEUE_FULL] += missed
        self._last_id = number
        kind, name = name_flow(headers)
        if kind > _FIRST_FRAGMENT:
            return self._pass(None, packet, Unmarked.FRAGMENT if kind == _LATER_FRAGMENT else Unmarked.MALFORMED, now)

        flow = self._flows.get(name[:IDENTITY])
        if flow is None:
            if len(self._flows) == self._max_flows:
                return self._pass(None, packet, Unmarked.FLOW_LIMIT, now)
            flow = self._flows[name[:IDENTITY]] = _Flow(name, route, Pace(self._policy, now))
            self.new_flows.append(flow)
        if (reason := self._obstacle(flow, kind)) is not None:
            return self._pass(flow, packet, reason, now)

        if flow.pace.advance(self._policy, now, flow.bit or 0, self._wall) is Outcome.OVERFLOW:
            flow.overflows += 1
            self.counts.overflows[flow.selector] += 1
        self._account(flow, flow.pace.release - now)
        if not flow.held:
            heapq.heappush(self._timers, (flow.pace.release, id(flow), flow))
        flow.held.append((flow.pace.release, packet))
        self._held += 1

    def release_due(self, now: int) -> int:
        """Returns when to come back, or FOREVER."""
        until, timers = FOREVER if self._stopping else now, self._timers
        while timers:
            release, _, flow = timers[0]
            current = flow.held and flow.held[0][0] == release  # not if the flow has been let go early
            if current and release > until:
                return release
            heapq.heappop(timers)
            if current and self._release(flow, until, now):
                heapq.heappush(timers, (flow.held[0][0], id(flow), flow))
        return FOREVER

    def _obstacle(self, flow: _Flow[P], kind: int) -> Unmarked | None:
        if flow.selector < 0:
            return Unmarked.NOT_SELECTED if flow.selector == DECLINED else Unmarked.NEW_FLOW
        if self._stopping:
            return Unmarked.STOPPING
        if kind == _FIRST_FRAGMENT:  # the later ones name no flow, and would overtake it
            return Unmarked.FRAGMENT
        if flow.bit is None:
            return Unmarked.NO_SYMBOLS
        limit = self._max_held if len(flow.held) < _LIGHT_HOLD else self._max_held // 4 * 3
        return Unmarked.HELD_LIMIT if self._held >= limit else None

    def _pass(self, flow: _Flow[P] | None, packet: P, reason: Unmarked, now: int) -> None:
        """The packet leaves now, behind whatever its flow still holds."""
        if flow:
            self._release(flow, FOREVER, now)
            flow.pace.skip(now)
            self._account(flow, 0)
        self.leaving.append(packet)
        self.counts.unmarked[reason] += 1

    def _release(self, flow: _Flow[P], until: int, now: int) -> bool:
        """Lets go of the packets scheduled up to `until`, and says whether any remain."""
        while flow.held and flow.held[0][0] <= until:
            release, packet = flow.held.popleft()
            if now >= release:
                _observe(self.counts.lateness, LATENESS_BOUNDS, now - release)
            self.leaving.append(packet)
            self._held -= 1
        return bool(flow.held)

    def _account(self, flow: _Flow[P], dwell: int) -> None:
        flow.packets += 1
        if flow.selector >= 0:
            flow.dwell += dwell
            flow.max_dwell = max(flow.max_dwell, dwell)
            _observe(self.counts.dwell[flow.selector], DWELL_BOUNDS, dwell)
            self._choose_bit(flow)

    def _choose_bit(self, flow: _Flow[P]) -> None:
        """Done at once, since by the flow's next packet the slot may have left the table."""
        rung = flow.pace.rung_on(self._policy)
        start, symbols = self._tables[rung]
        column = (flow.pace.release + self._wall) // (self._policy.steps[rung] // 2) - start
        known = 0 <= column < symbols.shape[1]
        flow.bit = bit_of(symbols.item(flow.pace.rank % RANKS, column), flow.tag) if known else None

    # The rest is `_engine.Scheduler`.

    def configure(self, policy: Compiled, tables: Tables, wall: int) -> None:
        steps, budget, min_gap, rule = policy
        with self.lock:
            self._policy = Policy(memoryview(steps).cast("q").tolist(), budget, RULES[rule], min_gap)
            self._tables, self._wall = tables, wall

    def undecided(self, records: Records) -> int:
        with self.lock:
            count = min(len(records), len(self.new_flows))
            records[:count] = [self.new_flows.pop().record() for _ in range(count)]
        return count

    def decide(self, records: Records) -> None:
        for name, started, tag, selector in records[["flow", "started", "tag", "selector"]].tolist():
            with self.lock:
                flow = self._flows[name]
                flow.started, flow.tag, flow.selector = started, tag, selector
                if selector >= 0:
                    self.counts.dwell[selector, 0] += flow.packets
                    self._choose_bit(flow)

    def scan(self, records: Records, cursor: int) -> tuple[int, int]:
        with self.lock:
            flows = list(islice(self._flows.values(), cursor, cursor + len(records)))
        records[: len(flows)] = [flow.record() for flow in flows]
        return len(flows), cursor + len(flows) if len(flows) == len(records) else 0

    def end(self, records: Records, before: int) -> int:
        count = 0
        for name in records["flow"].tolist():
            with self.lock:
                flow = self._flows.get(name)
                if flow and flow.selector != UNDECIDED and flow.pace.release <= before:
                    records[count] = flow.record()
                    count += 1
                    self._release(self._flows.pop(name), FOREVER, time.monotonic_ns())
        return count

    def count(self, counts: NDArray[np.int64]) -> None:
        with self.lock:
            self.counts.flat[[Counts.HELD, Counts.FLOWS]] = self._held, len(self._flows)
            counts[:] = self.counts.flat[: len(counts)]

    def stop(self, closing: bool) -> None:
        with self.lock:
            self._stopping, self.closing = True, closing
