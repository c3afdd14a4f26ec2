"""The challenge's release rule: find a packet's challenge, and hold it there. `challenges.h` is the compiled twin.

A new challenge holds packets at once, while the main thread draws its tag and gates. A case's senders are only
counted, until the main thread asks for one to be held.
"""

import heapq
from collections.abc import Iterable
from itertools import count
from typing import NamedTuple

from ipdmark._flows.flow import Flow

from . import FIRST_CASE, FOREVER, MAX_CHALLENGES, Tally, Unmarked
from .challenge import ChallengeState
from .flow import FIRST_FRAGMENT, LATER_FRAGMENT, WHOLE, Arrival
from .matcher import Match, Matcher
from .queues import Held, Queues, Ticket
from .shares import RESERVED_PART, Shares, origin_of


def subject_of(flow: Flow, per_flow: bool) -> object:
    """What the packets of one challenge have in common, beside their selector."""
    return flow.identity() if per_flow else flow.source


class Claim(NamedTuple):
    """What the matcher makes of a packet that a challenge takes."""

    match: Match
    subject: object
    strays: bool  # it is a first fragment whose later ones go another way, and would overtake it
    enters_tunnel: bool


class Challenges:
    def __init__(self, queues: Queues) -> None:
        self.live: dict[int, ChallengeState] = {}  # by index
        self._queues = queues
        self._matcher = Matcher()
        self._places = Shares(MAX_CHALLENGES, MAX_CHALLENGES // RESERVED_PART)
        self._indexes: dict[tuple[int, object], int] = {}  # by selector and subject
        self._keys: dict[int, tuple[int, object]] = {}  # the other way
        self._unused = count(1)
        self._news: dict[int, None] = {}  # in order
        self._timers: list[tuple[int, int]] = []  # a heap of (release, index)

    def claim_of(self, arrival: Arrival, kind: int, name: bytes) -> Claim | None:
        """Fragments are held only if their addresses and protocol settle which challenge they belong to."""
        matcher = self._matcher
        if not matcher.matches or kind > LATER_FRAGMENT:
            return None
        flow = Flow.unpack(name)
        facts = matcher.facts_of(flow, arrival)
        match = matcher.find_challenge(facts, with_ports=kind == WHOLE)
        strays = kind != WHOLE and (not match or match.by_port or match.per_flow)
        if strays:
            match = matcher.find_challenge(facts, with_ports=True) if kind == FIRST_FRAGMENT else None
        return Claim(match, subject_of(flow, match.per_flow), strays, matcher.enters_tunnel(facts)) if match else None

    def arrive(self, claim: Claim, arrival: Arrival, name: bytes, ticket: Ticket, now: int) -> None:
        queues = self._queues
        key = claim.match.selector, claim.subject
        index = self.index_for(key, name, claim.match.hold, not queues.stopping, now)
        if not index:
            return queues.pass_on(ticket, Unmarked.STOPPING if queues.stopping else Unmarked.CHALLENGE_LIMIT)
        challenge = self.live[index]
        if claim.enters_tunnel and not challenge.enters_tunnel and not challenge.is_counted:
            challenge.enters_tunnel = True
            self._note_news(index)
        if challenge.way.comes_round(arrival, now - challenge.released):
            return queues.pass_on(ticket, Unmarked.SECOND_PASS)
        challenge.arrival = now
        challenge.is_untold = True
        if challenge.is_counted:
            challenge.released = now
            return queues.pass_on(ticket, Unmarked.COUNTED)
        challenge.is_own |= not arrival.in_interface
        challenge.came += 1

        if (reason := self._hindrance(challenge, claim.strays, now)) is not None:
            challenge.note_miss()
            challenge.interrupt(now, overflows=reason is not Unmarked.STOPPING)
            queues.count_dwell(challenge.account, 0)
            challenge.released = now
            return queues.pass_on(ticket, reason)
        queues.hold(challenge.held, Held(now, ticket, arrival.segments))
        if len(challenge.held) == 1:
            self._set_timer(index)

    def release_due(self, now: int) -> int:
        """Returns when to come back, or FOREVER."""
        stopping = self._queues.stopping
        while self._timers:
            release, index = self._timers[0]
            challenge = self.live.get(index)
            if not challenge or challenge.due() != release:  # it has been let go early, or has other gates
                heapq.heappop(self._timers)
            elif stopping:
                challenge.interrupt(now)
            elif release > now:
                return release
            else:
                challenge.release(now)
                self._set_timer(index)
        return FOREVER

    def take_news(self) -> int:
        index = next(iter(self._news), 0)
        self._news.pop(index, None)
        return index

    def set_gates(self, index: int, gates: list[int], now: int) -> None:
        challenge = self.live[index]
        before = challenge.due()
        challenge.gates = gates
        if not gates:
            challenge.interrupt(now)
        elif challenge.due() != before:
            self._set_timer(index)

    def end(self, index: int, before: int, now: int) -> Tally | None:
        challenge = self.live.get(index)
        if not challenge or (before != FOREVER and (challenge.held or challenge.released > before)):
            return None
        challenge.interrupt(now)
        self._news.pop(index, None)
        del self._indexes[self._keys.pop(index)]
        self._places.give_back(origin_of(challenge.name))
        return self.live.pop(index).tally()

    def set_matcher(self, matcher: Matcher, disturbed: Iterable[int], now: int) -> None:
        for index in disturbed:
            self.live[index].interrupt(now)
        for index in [index for index, each in self.live.items() if each.gates is None and not each.is_counted]:
            self.end(index, FOREVER, now)
        self._matcher = matcher

    def index_for(self, key: tuple[int, object], name: bytes, hold: int, may_begin: bool, now: int) -> int:
        """Of the challenge with this selector and subject, which begins now if need be. 0 if none can begin.

        A case's senders are not held to their share, since its verdicts need them all.
        """
        if (index := self._indexes.get(key, 0)) or not may_begin or len(self.live) == MAX_CHALLENGES:
            return index
        origin = origin_of(name)
        if key[0] < FIRST_CASE and not self._places.may_take(origin):
            return 0
        self._places.take(origin)
        index = self._indexes[key] = next(self._unused)
        self._keys[index] = key
        challenge = self.live[index] = ChallengeState(self._queues, name, key[0], hold, now)
        if not challenge.is_counted:
            self._note_news(index)
        return index

    def _note_news(self, index: int) -> None:
        self._queues.calls_python |= not self._news
        self._news[index] = None

    def _set_timer(self, index: int) -> None:
        if (due := self.live[index].due()) != FOREVER:
            heapq.heappush(self._timers, (due, index))

    def _hindrance(self, challenge: ChallengeState, strays: bool, now: int) -> Unmarked | None:
        if self._queues.stopping:
            return Unmarked.STOPPING
        if strays:
            return Unmarked.FRAGMENT
        if challenge.gates == []:
            return Unmarked.CHALLENGE_LIMIT
        if challenge.gates and challenge.gates[-1] < now:
            return Unmarked.NO_SYMBOLS
        return None if self._queues.has_room(challenge.held) else Unmarked.HELD_LIMIT
