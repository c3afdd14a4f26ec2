"""Puts a detector's times on a router's clock, and follows whether that stays true."""

from typing import Literal, NamedTuple

from ..._decode.challenge.terms import Challenges
from .clock import Bounds, Clock
from .witness import Witness

# The error is stated larger than it was measured, by this part of the hold, which a proof hardly feels. Two crystals
# take a minute to drift so far apart. The kernel's own error grows faster, by 0.5 ms a second between NTP's updates.
_ROOM, _NTP_ROOM = 200, 20


class Alignment(NamedTuple):
    """A packet's time plus `offset` is at most `clock_error` before the time that the router's clock showed then."""

    offset: int
    clock_error: int
    basis: Literal["round_trips", "ntp"]


def _ntp_error(router: Clock, at_router: int, detector: Clock, at_detector: int) -> int | None:
    one, other = router.readings[at_router].ntp_error, detector.readings[at_detector].ntp_error
    return None if one is None or other is None else one + other


def align(router: Clock, at_router: int, detector: Clock, at_detector: int, hold: int) -> Alignment:
    """From the readings up to these places. That is before the round, so no gate can have had a say in it."""
    one, other = router.usual(at_router), detector.usual(at_detector)
    apart = Bounds(one.low - other.high, one.high - other.low)
    measured = Alignment(apart.middle, apart.error + hold // _ROOM, "round_trips")
    if (stated := _ntp_error(router, at_router, detector, at_detector)) is None:
        return measured
    stated += hold // _NTP_ROOM
    is_credible = apart.low <= -stated and stated <= apart.high
    return Alignment(0, stated, "ntp") if is_credible else measured


def is_readable(clock_error: int, hold: int) -> bool:
    """Whether it leaves anything to prove."""
    return Challenges((), clock_error).can_read(hold)


class Vigil:
    """Lets time pass only as far as both daemons have answered, and their readings bear the alignment out."""

    def __init__(self, router: Clock, reading: int, witness: Witness, health: int, alignment: Alignment) -> None:
        self._router, self._witness, self._alignment = router, witness, alignment
        self._reading, self.health = reading, health  # the first of each that covers the time so far
        self._eras = router.eras[reading], witness.era_of(health)
        self.is_broken = False

    def covers(self, since: int, until: int) -> bool:
        """Two times on the router's clock, later at each call. Later readings never change an answer of yes."""
        readings, health = self._router.readings, self._witness.health
        offset = self._alignment.offset
        while self._is_in_eras() and readings[self._reading].said < until:
            if self._reading + 1 == len(readings):
                return False
            self._reading += 1
        while self._is_in_eras() and health[self.health].through + offset < until:
            if self.health + 1 == len(health):
                return False
            self.health += 1
        self.is_broken = not self._is_in_eras() or self._most_apart(since) > offset + self._alignment.clock_error
        return not self.is_broken

    def _is_in_eras(self) -> bool:
        return self._eras == (self._router.eras[self._reading], self._witness.era_of(self.health))

    def _most_apart(self, since: int) -> int:
        """How far the router's clock may have been ahead of the detector's. The other way only adds delay."""
        detector, at_detector = self._witness.clock, self._witness.health[self.health].reading
        ahead = self._router.since(since, self._reading).high
        behind = detector.since(since - self._alignment.offset, at_detector).low
        stated = _ntp_error(self._router, self._reading, detector, at_detector)
        return min(ahead - behind, stated) if stated is not None and self._alignment.basis == "ntp" else ahead - behind
