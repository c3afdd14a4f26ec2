"""One comparison: a detector's packets against the gates of one router, in one round.

It moves in fixed steps, so the live console and `ipdmark verify` come to the very same evidence.
"""

from typing import NamedTuple

import numpy as np

from ..._decode.allowance import bound_of, price_of_test
from ..._decode.challenge._rounds import Standing
from ..._decode.challenge.reported import PROOF, SIGHTING, connections_of
from ..._decode.challenge.scale import Scale
from ..._decode.challenge.terms import Challenges
from ..._link.terms import MOST_FLOWS
from ..._link.values import Leg
from ..._mark.challenge.terms import window_of
from ..._text.times import FOREVER
from ..._text.units import MILLISECOND, SECOND
from .alignment import Alignment, Vigil
from .clock import Clock
from .control import Control
from .gates import StationKey
from .record import Clearance, Evidence, Place, Question, ceiled
from .subjects import Subjects
from .witness import Seen, Witness

STEP = 100 * MILLISECOND

_BEFORE_ALL = 10 * SECOND  # before the start, where the flows that were known by then are said to have begun
_SEARCHED_WINDOWS = 2  # of delay, as in _decode/challenge/sighting.h
_SIGN_BITS = 4  # of evidence, below which nothing speaks against a suspect; chance seldom gives so many for long
_PATIENCE = 5  # a test is waited for while it is on course to pass in this many times what the control took


class Terms(NamedTuple):
    """All that is fixed before the first gate."""

    place: Place  # of its first challenge
    hold: int
    key: StationKey
    challenges: int
    share: float  # of the case's allowance, for each of those at this detector
    alignment: Alignment
    reading: int  # this and the next are as in the record
    health: int


class Sign(NamedTuple):
    """The evidence of a challenge's best test, and what it needs."""

    bits: float
    price: float


class Losses(NamedTuple):
    """A detector's counts, over one comparison."""

    seen: int
    drops: int
    left_out: int
    outages: int


class Weighing:
    """Challenges are known by their places in the station, and times are on the router's clock."""

    def __init__(self, question: Question, terms: Terms, start: int, router: Clock, witness: Witness) -> None:
        self.terms, self.start, self.until = terms, start, start
        self.proofs: dict[int, Evidence] = {}
        self.sightings: dict[int, Evidence] = {}
        self.enough_at: int | None = None  # since when the target has sent enough to tell
        self.packets = 0
        self.is_abandoned = False  # its detector has been lost; the owner sets this

        self._question, self._witness = question, witness
        self._signs: dict[int, Sign] | None = None  # as of `until`
        self._vigil = Vigil(router, terms.reading, witness, terms.health, terms.alignment)
        self._subjects = Subjects(witness, terms.health)
        self._taken = witness.health[terms.health].packets
        reading = Challenges((terms.hold,), terms.alignment.clock_error, question.hastening)
        spare, *gates = (terms.key.gates(place, terms.hold) for place in range(-1, terms.challenges))
        self._scale = Scale(gates, start, reading, MOST_FLOWS, self._price)
        self._control = Control(spare, start, reading, self._subjects, self._price)

        firsts = self._subjects.firsts.copy()
        firsts["time"] = max(0, start - _BEFORE_ALL)
        self._weigh(firsts, start)

    def advance(self, limit: int = FOREVER) -> None:
        """As far as the record allows."""
        while not self.is_broken and self._vigil.covers(self.until, self.until + STEP) and self.until + STEP <= limit:
            self.until += STEP
            packets = self._take()
            self._subjects.admit(packets)
            self.packets += len(packets)
            self._weigh(packets, self.until)

    def _take(self) -> Seen:
        offset = self.terms.alignment.offset
        told = self._witness.packets[self._taken : self._witness.health[self._vigil.health].packets]
        packets = told[: told["time"].searchsorted(self.until - offset)].copy()
        self._taken += len(packets)
        packets["time"] = np.maximum(packets["time"] + offset, 0)
        return packets

    def _weigh(self, packets: Seen, now: int) -> None:
        passed = self._scale.weigh(self._subjects.for_reader(packets), now)
        evidence = [self._evidence(standing) for standing in passed]
        for each in sorted(evidence, key=_narrowest_first):
            (self.proofs if each.is_proof else self.sightings).setdefault(each.place.challenge, each)
        self._signs = None
        self._control.weigh(packets, now)
        self.enough_at = (self.enough_at or now) if self._control.is_enough else None

    def _price(self, standing: Standing) -> float:
        share = self.terms.share * self._subjects.shares[self._subjects[standing]]
        return price_of_test(self._question.false_alarm * share, proof=standing.test == PROOF)

    def _evidence(self, standing: Standing) -> Evidence:
        flow, connections = connections_of(self._subjects[standing].flow, standing)
        return Evidence(
            place=self.place_of(standing.slot),
            is_proof=standing.test == PROOF,
            leg=Leg.of(flow),
            opened_by=connections.opened_by,
            connections=connections.count,
            client_ports=connections.client_ports,
            start=standing.start,
            time=ceiled(standing.time),
            packets=standing.packets,
            gates=standing.gates,
            delay=standing.delay,
            false_alarm=bound_of(self._question.false_alarm, standing.bits, self._price(standing)),
        )

    def place_of(self, challenge: int) -> Place:
        return self.terms.place.model_copy(update={"challenge": challenge})

    @property
    def is_broken(self) -> bool:
        """The clocks have stepped or drifted, so it can go no further."""
        return self._vigil.is_broken

    @property
    def is_going(self) -> bool:
        """It can still move on."""
        return not (self.is_broken or self.is_abandoned)

    @property
    def is_owing(self) -> bool:
        """Some conversation of the target has yet to send enough here, and still can."""
        return self._control.is_owing and self.is_going

    def signs(self) -> dict[int, Sign]:
        """Of the challenges with any sign: towards a proof if they have been sighted, and else towards either."""
        if self._signs is None:
            self._signs = self._find_signs()
        return self._signs

    def _find_signs(self) -> dict[int, Sign]:
        best: dict[int, Standing] = {}
        for standing in (*self._scale.standings(PROOF), *self._scale.standings(SIGHTING)):
            is_over = standing.test == SIGHTING and standing.slot in self.sightings
            to_beat = best[standing.slot].bits if standing.slot in best else _SIGN_BITS
            if not is_over and standing.bits >= to_beat:
                best[standing.slot] = standing
        return {slot: Sign(each.bits, self._price(each)) for slot, each in best.items()}

    def promising(self) -> set[int]:
        """The challenges that are worth waiting for."""
        due = 0.0
        if self.enough_at:
            due = (self.until - self.enough_at) / ((_PATIENCE - 1) * (self.enough_at - self.start))
        return {slot for slot, each in self.signs().items() if each.bits >= due * each.price}

    def clearance(self, challenge: int) -> Clearance | None:
        """As far as the packets go, if the target has sent enough."""
        if not self.enough_at:
            return None
        seen, drops, _, _ = self.losses()
        return Clearance(
            place=self.place_of(challenge),
            delay=_SEARCHED_WINDOWS * window_of(self.terms.hold) - 2 * self.terms.alignment.clock_error,
            packets=self.packets,
            enough_at=self.enough_at,
            brief=self._control.brief,
            seen=seen,
            drops=drops,
        )

    def losses(self) -> Losses:
        first, last = self._witness.health[self.terms.health], self._witness.health[self._vigil.health]
        return Losses(
            seen=max(0, last.seen - first.seen),
            drops=max(0, last.drops - first.drops),
            left_out=max(0, last.left_out - first.left_out) + self._scale.has_shed,
            outages=last.outages,  # since the case began, for that interface may still be down
        )


def _narrowest_first(evidence: Evidence) -> tuple[int, int, int, float]:
    return evidence.time, -len(evidence.leg.tunnels), evidence.connections, evidence.false_alarm
