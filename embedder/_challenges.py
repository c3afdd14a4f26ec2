"""Starts and ends challenges, logs both, and keeps the engines supplied with gates. They never see the key."""

import secrets
import socket
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

import numpy as np

from ipdmark._config.selector import Selector
from ipdmark._events.write import CHALLENGE, event, flow_fields, timestamp
from ipdmark._flows.flow import Flow
from ipdmark._mark.challenge.gates import Gates
from ipdmark._mark.key import Key
from ipdmark._text.units import MILLISECOND, SECOND, format_tag

from ._engine import FIRST_CASE, FOREVER, MAX_CHALLENGES, MAX_GATES, Scheduler, Tally, TallyFields
from ._engine.challenges import subject_of
from ._engine.matcher import NO_TUNNELS, Matcher, TunnelSigns
from ._engine.worker import Crew
from ._selectors.matching import Handover, Interfaces, matches_of
from ._selectors.roster import Roster
from ._tunnels import Tunnels

_TAG_BITS = 32
HOLDS_AHEAD = MAX_GATES // 3 - 2  # of gates, which lie a third of a hold apart or more; renewed when half is used
_UPKEEP = 100 * MILLISECOND  # between looks at the gates that are left, and at the interfaces
_BATCH = 64  # new challenges at a time, so that the main thread's other work goes on

Part = tuple[Scheduler, int]  # of a challenge: a worker that has some of its packets, and its index there
Surroundings = tuple[Interfaces, TunnelSigns, bool]  # what a matcher depends on, beside the roster


@dataclass(eq=False)
class _Challenge:
    number: int  # of its selector
    selector: Selector
    flow: Flow  # of its first packet
    is_own: bool
    started: int  # on the wall clock
    tag: int
    key_id: str
    gates: Gates
    parts: list[Part] = field(default_factory=list)
    ended: Tally | None = None  # the sum of the parts that have
    renew_at: int = 0
    enters_tunnel: bool = False

    @property
    def details(self) -> dict[str, object]:
        return {
            "tag": format_tag(self.tag),
            "selector": self.selector.name,
            "key_id": self.key_id,
            "scheme": CHALLENGE,
            "hold_seconds": self.gates.hold / SECOND,
            "per": self.selector.per,
        }


def _identity(number: int, selector: Selector, flow: Flow) -> tuple[int, object]:
    return number, subject_of(flow, selector.per == "flow")


def sum_of(tallies: Iterable[TallyFields | None]) -> Tally | None:
    parts = [Tally(*each) for each in tallies if each]
    if not parts:
        return None
    return parts[0]._replace(
        packets=sum(each.packets for each in parts),
        dwell=sum(each.dwell for each in parts),
        max_dwell=max(each.max_dwell for each in parts),
        overflows=sum(each.overflows for each in parts),
        arrival=max(each.arrival for each in parts),
        is_own=any(each.is_own for each in parts),
        enters_tunnel=any(each.enters_tunnel for each in parts),
        came=sum(each.came for each in parts),
        missed=sum(each.missed for each in parts),
    )


def costs_of(tally: Tally) -> dict[str, object]:
    return {
        "packets": tally.packets,
        "mean_dwell_seconds": tally.dwell // max(tally.packets, 1) / SECOND,
        "max_dwell_seconds": tally.max_dwell / SECOND,
        "overflows": tally.overflows,
    }


def supply(parts: Iterable[Part], gates: Gates, ahead: int, wall: int) -> None:
    """From a hold ago, since packets that came then may still be waiting."""
    now = time.monotonic_ns()
    times = gates.around(now + wall - gates.hold, now + wall + ahead)[:MAX_GATES] - wall
    for scheduler, index in parts:
        scheduler.set_gates(index, times, now)


class Challenges:
    """`describe`, `by_selector` and `len` may be called from any thread, and the rest from the main one.

    `log` takes a line, and whether it may wait for room. `wall` turns monotonic time into wall-clock time.
    """

    def __init__(
        self, crew: Crew, tunnels: Tunnels, key: Key | None, wall: int, log: Callable[[str, bool], None]
    ) -> None:
        self._crew, self._tunnels, self._log = crew, tunnels, log
        self._key, self._wall = key, wall
        self._roster, self._matcher = Roster(), Matcher()
        self._surroundings = self._look_around(self._roster)
        self._live: dict[tuple[int, object], _Challenge] = {}
        self._tags: set[int] = set()  # of those, and of the selectors that fix theirs
        self._refused: set[Part] = set()  # beyond the limit, which a worker by itself may not have reached
        self._upkeep_at = 0
        self.held_by_cases: Callable[[], Iterable[Part]] = tuple  # of the router's own packets

    def __len__(self) -> int:
        return len(self._live)

    def by_selector(self) -> Counter[int]:
        """How many are live."""
        return Counter(each.number for each in list(self._live.values()))

    @property
    def enter_tunnel(self) -> bool:
        """Whether the packets of any do."""
        return any(each.enters_tunnel for each in self._live.values())

    def start(self, most: int = _BATCH) -> int:
        """Attends to so many of each worker's new challenges. Returns how many there were."""
        count = 0
        for scheduler in self._crew.schedulers():
            for _ in range(most):
                if not (index := scheduler.challenge_news()):
                    break
                self._attend((scheduler, index))
                count += 1
        return count

    def keep_up(self, wall: int) -> None:
        """Renews the gates that are due, or all if the wall clock has stepped. Follows interfaces and tunnels."""
        now = time.monotonic_ns()
        stepped, self._wall = wall != self._wall, wall
        if now < self._upkeep_at and not stepped:
            return
        self._upkeep_at = now + _UPKEEP
        for challenge in self._live.values():
            if stepped or challenge.renew_at <= now:
                self._supply(challenge)
        self.follow_surroundings()

    def follow_surroundings(self) -> None:
        if self._look_around(self._roster) != self._surroundings:
            self.use(self._roster, self._key, "tunnel")

    def use(self, roster: Roster, key: Key | None, reason: str) -> bool:
        """Ends the challenges that would differ, and no others. Says whether any packets may go elsewhere now."""
        interfaces, signs, _ = self._surroundings = self._look_around(roster)
        matcher = Matcher(matches_of(roster, interfaces, self._tunnels.may_mark), signs)
        handover = Handover(self._matcher, matcher)
        self.start(MAX_CHALLENGES)
        fixed = {each.tag for each in roster.selectors.values() if each.challenge and each.tag is not None}
        key_id = key.id if key else None
        ending = {
            each: None
            for each in self._live.values()
            if roster.selectors.get(each.number) != each.selector
            or each.key_id != key_id
            or (each.selector.tag is None and each.tag in fixed)
        }
        moving = [each for each in self._live.values() if handover.disturbs(each.number, each.flow.source, each.is_own)]
        disturbed = [part for each in (*ending, *moving) for part in each.parts]
        self._set_matcher(matcher, [*disturbed, *(self.held_by_cases() if handover.outer_differs else ())])
        case_ends = any(roster.cases.get(number) != each for number, each in self._roster.cases.items())
        for challenge in ending:
            self._end(challenge, FOREVER, reason)
        self._forget_refused()
        self._roster, self._key = roster, key
        self._tags = fixed | {each.tag for each in self._live.values()}
        return bool(ending or moving or case_ends)

    def end_idle(self, before: int) -> None:
        """Those that have let no packet go after this time."""
        for challenge in list(self._live.values()):
            self._end(challenge, before, "idle")
        self._forget_refused()  # so that they ask again

    def describe(self, limit: int) -> list[dict[str, object]]:
        """For `ipdmark status`."""
        described = []
        for challenge in list(self._live.values())[:limit]:
            tallies = [scheduler.tally(index) for scheduler, index in challenge.parts]
            if total := sum_of([challenge.ended, *tallies]):
                described.append(flow_fields(challenge.flow) | challenge.details | costs_of(total))
        return described

    def _look_around(self, roster: Roster) -> Surroundings:
        if not roster.has_challenges:
            return (), NO_TUNNELS, False
        return socket.if_nameindex() if roster.by_interface else (), self._tunnels.signs(), self._tunnels.entered

    def _set_matcher(self, matcher: Matcher, disturbed: Collection[Part]) -> None:
        for scheduler in self._crew.schedulers():
            indexes = np.array([index for own, index in disturbed if own is scheduler], np.uint32)
            scheduler.set_matcher(matcher, indexes, time.monotonic_ns())
        self._matcher = matcher

    def _attend(self, part: Part) -> None:
        scheduler, index = part
        tally = sum_of([scheduler.tally(index)])
        if not tally or part in self._refused or tally.selector >= FIRST_CASE:
            return
        flow, selector = Flow.unpack(tally.name), self._roster.selectors[tally.selector]
        challenge = self._live.get(_identity(tally.selector, selector, flow))
        if not challenge and len(self._live) >= MAX_CHALLENGES:
            self._refused.add(part)
            scheduler.set_gates(index, np.empty(0, np.int64), time.monotonic_ns())
            return
        challenge = challenge or self._begin(tally, selector, flow)
        challenge.enters_tunnel |= tally.enters_tunnel
        if part not in challenge.parts:
            challenge.parts = [*challenge.parts, part]  # a new list, since `describe` may be reading the old one
            self._supply(challenge)

    def _begin(self, tally: Tally, selector: Selector, flow: Flow) -> _Challenge:
        assert selector.challenge
        assert self._key
        tag = self._draw_tag() if selector.tag is None else selector.tag
        gates = Gates(self._key, tag, selector.challenge)
        started = tally.first + self._wall
        challenge = _Challenge(tally.selector, selector, flow, tally.is_own, started, tag, self._key.id, gates)
        self._live[_identity(tally.selector, selector, flow)] = challenge
        self._log(event("mark_start", challenge.started, flow, **challenge.details), False)
        return challenge

    def _draw_tag(self) -> int:
        tag = secrets.randbits(_TAG_BITS)
        while tag in self._tags:
            tag = secrets.randbits(_TAG_BITS)
        self._tags.add(tag)
        return tag

    def _supply(self, challenge: _Challenge) -> None:
        ahead = HOLDS_AHEAD * challenge.gates.hold
        challenge.renew_at = time.monotonic_ns() + ahead // 2
        supply(challenge.parts, challenge.gates, ahead, self._wall)

    def _end(self, challenge: _Challenge, before: int, reason: str) -> None:
        """Its parts that have let no packet go after `before`. With the last one it ends."""
        now = time.monotonic_ns()
        tallies = {
            (scheduler, index): scheduler.end_challenge(index, before, now) for scheduler, index in challenge.parts
        }
        if not (total := sum_of([challenge.ended, *tallies.values()])):
            return
        challenge.parts, challenge.ended = [part for part, tally in tallies.items() if not tally], total
        if challenge.parts:
            return
        del self._live[_identity(challenge.number, challenge.selector, challenge.flow)]
        if challenge.selector.tag is None:
            self._tags.discard(challenge.tag)
        times = {"start": timestamp(challenge.started), "last_packet": timestamp(total.arrival + self._wall)}
        details = challenge.details | {"reason": reason, **times} | costs_of(total)
        self._log(event("mark_end", time.time_ns(), challenge.flow, **details), reason == "stop")

    def _forget_refused(self) -> None:
        for scheduler, index in self._refused:
            scheduler.end_challenge(index, FOREVER, time.monotonic_ns())
        self._refused.clear()
