"""The challenges' side of the decoder: runs the rounds as time passes, prices their tests, and makes the findings."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..._flows.flow import Flow, Namer
from ..._mark.challenge.terms import MIN_HOLD
from ..._mark.key import Key
from ..._text.units import MILLISECOND, SECOND
from ..allowance import Allowance, Trial
from ..expected import Expected
from ..findings import ChallengeState, Connections, Proof, Proven, Sighted
from ._rounds import Rounds, Standing
from .live import Live, LiveChallenges
from .reported import PROOF, SIGHTING, connections_of
from .terms import Challenges

_ROUND = 100 * MILLISECOND  # between rounds, and so the most that a finding waits
_LONGEST_ROUND = 400 * MIN_HOLD  # into which a silence is cut, so that its gates fit what challenge.h keeps
_STEP_BACK = SECOND  # a packet up to this much out of order is late; beyond it, the clock stepped back


class _Passed(NamedTuple):
    """A test that has met its price."""

    live: Live
    standing: Standing
    flow: Flow
    connections: Connections
    false_alarm: float

    def precedence(self) -> tuple[int, int, int]:
        """At one gate, the narrowest finding comes first."""
        return self.standing.time, -len(self.flow.tunnels), self.standing.is_group


class ChallengeReader:
    """While packets' times lie within `span`, it has nothing to do. Otherwise call `advance` before they are taken."""

    def __init__(
        self,
        keys: Iterable[Key],
        terms: Challenges,
        limits: tuple[int, int],
        allowance: Allowance,
        expected: Expected,
        namer: Namer,
    ) -> None:
        """`limits` are the flow table's: its size, and the silence after which a flow ends."""
        max_flows, self._idle = limits
        self._terms, self._allowance, self._namer = terms, allowance, namer
        self.rounds = Rounds(max_flows, terms.clock_error, terms.hastening, allowance.least_price)
        self._live = LiveChallenges(self.rounds, {key.id: key for key in keys}, terms, expected)
        self._now: int | None = None  # of the latest round
        self._passed: list[_Passed] = []

    @property
    def span(self) -> tuple[int, int]:
        return (0, -1) if self._now is None else (self._now - _STEP_BACK, self._now + _ROUND)

    def advance(self, now: int) -> Iterator[Proven | Sighted]:
        """Every packet before `now` has been taken. After a step of the clock, or a long silence, it begins anew."""
        if self._now is not None and not self._now <= now <= self._now + self._idle + _ROUND:
            yield from self.finish()
        yield from self._run_until(now)

    def finish(self) -> Iterator[Proven | Sighted]:
        """Weighs the gates that the last packets bear on."""
        if self._now is not None:
            yield from self._run_until(self._now + self.rounds.span)
        self._live.clear()
        self._now = None

    def _run_until(self, now: int) -> Iterator[Proven | Sighted]:
        while self._now != now:
            self._now = now if self._now is None else min(now, self._now + _LONGEST_ROUND)
            self._live.supply(self._now)
            if self._live.by_slot:
                self.rounds.run(self._now, self._judge)
            self._live.retire(self._now)
            passed, self._passed = self._passed, []
            for each in sorted(passed, key=_Passed.precedence):
                yield from self._findings(each)

    def _price(self, standing: Standing) -> float:
        later = max(0, self._live.by_slot[standing.slot].serial - standing.known)
        return self._allowance.of_trial(Trial(standing.live, later, standing.test == PROOF, standing.born))

    def _judge(self, standing: Standing) -> float:
        price = self._price(standing)
        if standing.bits >= price:
            named = connections_of(self._namer(standing.name), standing)
            bound = self._allowance.bound(standing.bits, price)
            self._passed.append(_Passed(self._live.by_slot[standing.slot], standing, *named, bound))
        return price

    def _findings(self, passed: _Passed) -> Iterator[Proven | Sighted]:
        """What is proven has been sighted too."""
        live, standing, flow, connections, false_alarm = passed
        proof = Proof(
            tag=live.name.tag,
            hold=live.name.hold,
            false_alarm=false_alarm,
            time=standing.time,
            start=standing.start,
            packets=standing.packets,
            gates=standing.gates,
            delay=standing.delay,
            clock_error=self._terms.clock_error,
            hastening=self._terms.hastening,
        )
        if live.reported.is_new(SIGHTING, flow, connections, bool(standing.wraps)):
            yield Sighted(flow, live.name.key_id, proof, connections)
        if standing.test == PROOF and live.reported.is_new(PROOF, flow, connections, bool(standing.wraps)):
            yield Proven(flow, live.name.key_id, proof, connections)

    def states(self, limit: int) -> list[ChallengeState]:
        """Of the open trials that have been sighted or have some evidence, those nearest to a proof first."""
        standings = [each for each in self.rounds.standings(PROOF) if each.sighted or each.bits > 0]
        standings.sort(key=lambda each: -each.bits)
        return [self._state(standing) for standing in standings[:limit]]

    def _state(self, standing: Standing) -> ChallengeState:
        name = self._live.by_slot[standing.slot].name
        flow, connections = connections_of(self._namer(standing.name), standing)
        evidence, needed = max(0, standing.bits), self._price(standing)
        return ChallengeState(flow, name.tag, name.hold, connections.count, bool(standing.sighted), evidence, needed)

    @property
    def read(self) -> int:
        """Challenges, just now."""
        return len(self._live.by_slot)

    @property
    def unread(self) -> int:
        return self._live.unread

    def shed(self) -> dict[str, int]:
        """How often work has been left out so far, by what there was no room for."""
        rounds = self.rounds
        return {"history": rounds.without_history, "pairs": rounds.without_pair, "trials": rounds.without_trial}
