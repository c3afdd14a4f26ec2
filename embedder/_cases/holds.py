"""The senders that one case holds. Each has an entry in every engine, from before its first packet."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ipdmark._events.write import CHALLENGE, event, flow_fields, timestamp
from ipdmark._flows.flow import Flow, name_of
from ipdmark._link.terms import LEASE
from ipdmark._mark.challenge.gates import Gates
from ipdmark._text.errors import Error
from ipdmark._text.units import SECOND, format_tag

from .._challenges import HOLDS_AHEAD, Part, costs_of, sum_of, supply
from .._engine import FOREVER, MAX_CHALLENGES, SENDER, Records, Scheduler, Tally
from .order import Order

_RENEWALS = 3  # of the gates, in the time that they last


class Count(NamedTuple):
    """Of packets."""

    came: int = 0
    missed: int = 0  # their gate


@dataclass(eq=False)
class Held:
    """One hold of one sender."""

    flow: Flow
    identity: tuple[str, int]  # its key's id and its tag
    gates: Gates
    details: dict[str, object]  # for its events
    started: int  # on the wall clock
    escapes: int  # as the router had counted them when this key and tag came into force
    earlier: Count  # under the same key and tag, before the selector changed
    parts: list[Part]

    def tally(self) -> Tally | None:
        return sum_of(scheduler.tally(index) for scheduler, index in self.parts)


class Holds:
    """`by_subject`, `take` and `describe` are for any thread, and the rest for the main one.

    `number` is that of the case's selector. `log` takes a line, and whether it may wait for room.
    """

    def __init__(self, case: str, number: int, schedulers: Iterable[Scheduler], log: Callable[[str, bool], None]):
        self.by_subject: dict[bytes, Held] = {}  # replaced, never changed
        self.was_full = False  # counted senders had to make room for one that is held
        self.schedulers = list(schedulers)
        self._case, self._number, self._log = case, number, log
        self._ended: dict[tuple[bytes, str, int], tuple[int, Count]] = {}  # which the next order may take up again
        self._renew_at = self._wall = 0

    def take(self, scheduler: Scheduler, before: int) -> Records:
        """As `Scheduler.senders`."""
        told = np.empty(MAX_CHALLENGES, SENDER)
        return told[: scheduler.senders(told, self._number, before)]

    def forget_counted(self) -> None:
        self.was_full = False
        for scheduler in self.schedulers:
            self.take(scheduler, FOREVER)

    def release(self, reason: str, wall: int, but: Order | None = None) -> None:
        """All but those that this order holds for the same gates. Every packet leaves before anything is logged."""
        key_id = but.key.id if but and but.key else None
        wanted = {subject: (key_id, tag) for subject, (_, tag) in but.held.items()} if but else {}
        ending = {subject: held for subject, held in self.by_subject.items() if wanted.get(subject) != held.identity}
        self.by_subject = {subject: held for subject, held in self.by_subject.items() if subject not in ending}
        totals = [self._let_go(held) for held in ending.values()]
        for (subject, held), total in zip(ending.items(), totals, strict=True):
            count = Count(held.earlier.came + total.came, held.earlier.missed + total.missed)
            self._ended[subject, *held.identity] = held.escapes, count
            last = max(total.arrival + wall, held.started)
            details = held.details | {
                "reason": reason,
                "start": timestamp(held.started),
                "last_packet": timestamp(last),
            }
            self._log(event("mark_end", time.time_ns(), held.flow, **details, **costs_of(total)), reason == "stop")

    def hold(self, order: Order, escapes: int, wall: int) -> None:
        """Those of the order that are not held yet."""
        ended, self._ended = self._ended, {}
        if not order.key:
            return
        selector, key_id = order.selector, order.key.id
        assert selector.challenge
        shared = {"selector": selector.name, "key_id": key_id, "scheme": CHALLENGE, "case": self._case}
        shared_by_all = shared | {"hold_seconds": selector.challenge / SECOND, "per": selector.per}
        by_subject = dict(self.by_subject)
        if not by_subject:
            self._plan_renewal(selector.challenge, wall)
        try:
            for subject, (flow, tag) in order.held.items():
                if subject in by_subject:
                    continue
                gates = Gates(order.key, tag, selector.challenge)
                details: dict[str, object] = {"tag": format_tag(tag), **shared_by_all}
                before = ended.get((subject, key_id, tag), (escapes, Count()))
                held = by_subject[subject] = Held(flow, (key_id, tag), gates, details, time.time_ns(), *before, [])
                self._log(event("mark_start", held.started, flow, **details), False)
                self._enter(held, selector.per == "flow", wall)
        finally:
            self.by_subject = by_subject

    def keep_up(self, wall: int) -> None:
        """Renews the gates when that is due, or the wall clock has stepped."""
        if not self.by_subject or (time.monotonic_ns() < self._renew_at and wall == self._wall):
            return
        for held in self.by_subject.values():
            self._supply(held, wall)
        self._plan_renewal(held.gates.hold, wall)

    def describe(self, limit: int) -> list[dict[str, object]]:
        """For `ipdmark status`."""
        tallies = ((held, held.tally()) for held in list(self.by_subject.values())[:limit])
        return [flow_fields(held.flow) | held.details | costs_of(tally) for held, tally in tallies if tally]

    def _enter(self, held: Held, per_flow: bool, wall: int) -> None:
        sender = name_of(held.flow), self._number, per_flow, held.gates.hold
        for scheduler in self.schedulers:
            if not (index := scheduler.hold_sender(*sender, time.monotonic_ns())):
                self.was_full = True
                self.take(scheduler, FOREVER)
                index = scheduler.hold_sender(*sender, time.monotonic_ns())
            if not index:
                raise Error(
                    f"the router has no room to hold {held.flow.source}: it is at its {MAX_CHALLENGES:,} challenges"
                )
            held.parts.append((scheduler, index))
        self._supply(held, wall)

    def _let_go(self, held: Held) -> Tally:
        now = time.monotonic_ns()
        total = sum_of([scheduler.release_sender(index, now) for scheduler, index in held.parts])
        return total or Tally(b"", self._number, 0, 0, 0, 0, now, now, False, False, 0, 0)

    def _supply(self, held: Held, wall: int) -> None:
        supply(held.parts, held.gates, _ahead(held.gates.hold), wall)

    def _plan_renewal(self, hold: int, wall: int) -> None:
        self._renew_at, self._wall = time.monotonic_ns() + _ahead(hold) // _RENEWALS, wall


def _ahead(hold: int) -> int:
    """No further than a lease, so that holding ends with it even if the main thread hangs."""
    return min(HOLDS_AHEAD * hold, LEASE)
