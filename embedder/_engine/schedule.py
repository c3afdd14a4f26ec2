"""A packet's way through the Python engine, from its arrival to the release rule of its selector.

It takes `now` and does no I/O. `schedule.h` is the compiled twin, held equal by a test.
"""

import threading
import time
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from ipdmark._mark.rules import RULES, Compiled, Policy

from .._loop import name_flow
from .._netfilter.nftables import FORWARD, OUTPUT, POSTROUTING
from . import ACCEPT, STOP, Counts, Records, Tables, Tally, Unmarked
from .challenges import Challenges
from .flow import FIRST_FRAGMENT, LATER_FRAGMENT, Arrival
from .lattice import Lattice
from .matcher import Matcher
from .queues import Queues
from .senders import Senders
from .turns import Turns

_NUMBERS = 2**32  # after which the kernel numbers packets from 0 again


class Schedule:
    """The loop holds `lock` around `arrive` and `release_due`, and sends the verdicts that they add to `leaving`."""

    def __init__(self, max_flows: int, max_held: int) -> None:
        self.lock = threading.Lock()
        self.queues = Queues(max_held)
        self.leaving = self.queues.leaving
        self.closing = False
        self._lattice = Lattice(self.queues, max_flows)
        self._challenges = Challenges(self.queues)
        self._senders = Senders(self._challenges)
        self._own_rules = self._last = False  # see `Scheduler.use_own_rules`
        self._last_id = 0  # the latest packet's number

    def arrive(self, arrival: Arrival, now: int) -> None:
        if missed := (arrival.number - self._last_id - 1) % _NUMBERS:  # the kernel numbers those too
            self.queues.counts.unmarked[Unmarked.QUEUE_FULL] += missed
        self._last_id = arrival.number
        self.queues.counts.flat[Counts.SEEN] += 1
        if self._own_rules and arrival.hook == POSTROUTING:
            arrival = arrival._replace(in_interface=0)
        verdict = STOP if self._last and arrival.hook in (FORWARD, OUTPUT) else ACCEPT
        ticket = arrival.number, verdict
        kind, name = name_flow(arrival.headers)
        if claim := self._challenges.claim_of(arrival, kind, name):
            self._lattice.hand_over(name, now)
            self._challenges.arrive(claim, arrival, name, ticket, now)
        elif kind <= FIRST_FRAGMENT:
            self._lattice.arrive(arrival, kind, name, ticket, now)
        else:
            self.queues.pass_on(ticket, Unmarked.FRAGMENT if kind == LATER_FRAGMENT else Unmarked.MALFORMED)

    def release_due(self, now: int) -> int:
        """Returns when to come back, or FOREVER."""
        return min(self._lattice.release_due(now), self._challenges.release_due(now))

    # The rest is `Scheduler`.

    def configure(self, policy: Compiled, tables: Tables, wall: int) -> None:
        steps, budget, min_gap, rule = policy
        with self.lock:
            self._lattice.policy = Policy(memoryview(steps).cast("q").tolist(), budget, RULES[rule], min_gap)
            self._lattice.tables, self._lattice.wall = tables, wall

    def set_turns(self, turns: Turns) -> None:
        self._lattice.turns = turns.tolist()

    def use_own_rules(self, last: bool) -> None:
        self._own_rules, self._last = True, last

    def restless(self, records: Records) -> int:
        with self.lock:
            flows = list(islice(self._lattice.restless, len(records)))
            for at, flow in enumerate(flows):
                records[at] = flow.record()
                del self._lattice.restless[flow]
        return len(flows)

    def undecided(self, records: Records) -> int:
        with self.lock:
            count = min(len(records), len(self._lattice.undecided))
            records[:count] = [self._lattice.take_undecided().record() for _ in range(count)]
        return count

    def decide(self, records: Records) -> None:
        for answer in records[["flow", "started", "tag", "selector"]].tolist():
            with self.lock:
                self._lattice.decide(*answer)

    def scan(self, records: Records, cursor: int) -> tuple[int, int]:
        with self.lock:
            flows = list(islice(self._lattice.flows.values(), cursor, cursor + len(records)))
        records[: len(flows)] = [flow.record() for flow in flows]
        return len(flows), cursor + len(flows) if len(flows) == len(records) else 0

    def end(self, records: Records, before: int) -> int:
        count = 0
        for name in records["flow"].tolist():
            with self.lock:
                if flow := self._lattice.end(name, before, time.monotonic_ns()):
                    records[count] = flow.record()
                    count += 1
        return count

    def set_matcher(self, matcher: Matcher, disturbed: NDArray[np.uint32], now: int) -> None:
        with self.lock:
            self._challenges.set_matcher(matcher, disturbed.tolist(), now)

    def challenge_news(self) -> int:
        with self.lock:
            return self._challenges.take_news()

    def set_gates(self, index: int, gates: NDArray[np.int64], now: int) -> None:
        with self.lock:
            self._challenges.set_gates(index, gates.tolist(), now)

    def tally(self, index: int) -> Tally | None:
        with self.lock:
            challenge = self._challenges.live.get(index)
            return challenge.tally() if challenge else None

    def end_challenge(self, index: int, before: int, now: int) -> Tally | None:
        with self.lock:
            return self._challenges.end(index, before, now)

    def hold_sender(self, name: bytes, selector: int, per_flow: bool, hold: int, now: int) -> int:
        with self.lock:
            return self._senders.hold(name, selector, per_flow, hold, now)

    def release_sender(self, index: int, now: int) -> Tally:
        with self.lock:
            return self._senders.release(index, now)

    def senders(self, told: Records, selector: int, before: int) -> int:
        with self.lock:
            indexes = list(self._challenges.live)
        count = 0
        for index in indexes:
            with self.lock:
                sender = self._senders.tell_of(index, selector, before)
            if sender:
                told[count] = sender
                count += 1
        return count

    def count(self, counts: NDArray[np.int64]) -> None:
        own = self.queues.counts.flat
        with self.lock:
            own[[Counts.HELD, Counts.FLOWS]] = self.queues.held, len(self._lattice.flows)
            counts[:] = own[: len(counts)]

    def stop(self, closing: bool) -> None:
        with self.lock:
            self.queues.stopping, self.closing = True, closing

    def resume(self) -> None:
        with self.lock:
            self.queues.stopping = self.closing
