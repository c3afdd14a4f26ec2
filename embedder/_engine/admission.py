"""Which new flows get a place in the table. `admission.h` is the compiled twin.

A scan or a resolver opens flows far faster than they can be decided and logged, and none lasts long enough to be read.
So three things are shared among hosts: places in the table, places in the line for a decision, and an allowance of
flows that are admitted at their first packet. A flow beyond its host's allowance must first show that it lasts. Until
then it is on trial, and costs no memory of its own. It counts against its host, so a scanner soon gets no allowance.
"""

from ipdmark._text.units import SECOND

from . import Unmarked
from .shares import RESERVED_PART, Origin, Shares, origin_of

_MOST_WAITING = 512  # for a decision: a tenth of a second of the main thread's work
_ALLOWANCE = 2000  # flows that have lately been admitted at their first packet
_HALF_LIFE = 5 * SECOND  # of "lately", so that one host may open about 100 a second
_MOST_HALVINGS = 31  # which leave nothing
PROOF = 12  # packets: more than a probe or a short exchange has, and an eighth of a tag's

# Flows on trial share buckets. In a full one a new flow ousts the one with the least to lose: by the order of their
# coming, flows that send by turns would oust each other for ever.
_BUCKETS, _WAYS = 1 << 17, 2


class Admission:
    def __init__(self, max_flows: int) -> None:
        self.places = Shares(max_flows, max_flows // RESERVED_PART)  # in the table
        self.waiting = Shares(_MOST_WAITING, _MOST_WAITING)  # flows that the main thread has not been shown
        self._allowance = Shares(_ALLOWANCE, _ALLOWANCE)
        self._half_lives = 0  # by which that has been halved
        self._hashes = [0] * _BUCKETS * _WAYS  # of the flows on trial
        self._packets = bytearray(_BUCKETS * _WAYS)  # that they have sent; 0 if the place is free
        self._seen = [0] * _BUCKETS * _WAYS  # the half-life of the latest

    def admit(self, name: bytes, now: int) -> Unmarked | None:
        """Takes a packet of a flow that is not in the table. Gives None if the flow is admitted."""
        origin = origin_of(name)
        if not self.places.may_take(origin):
            return Unmarked.FLOW_LIMIT
        self._renew_allowance(now)
        may_wait = self.waiting.may_take(origin)
        if may_wait and self._allowance.may_take(origin):
            self._allowance.take(origin)
        elif not self._passes_trial(hash(name), origin, may_wait):
            return Unmarked.FLOW_RATE
        self.places.take(origin)
        self.waiting.take(origin)
        return None

    def _renew_allowance(self, now: int) -> None:
        if (due := now // _HALF_LIFE - self._half_lives) > 0:
            self._allowance.halve(min(due, _MOST_HALVINGS))
            self._half_lives += due

    def _place_for(self, code: int) -> int:
        first = code % _BUCKETS * _WAYS
        bucket = range(first, first + _WAYS)
        for place in bucket:
            if self._packets[place] and self._hashes[place] == code:
                return place
        return min(bucket, key=self._stake_of)

    def _stake_of(self, place: int) -> int:
        """The packets that a flow on trial has to lose. One that has been silent for a whole half-life has none."""
        return self._packets[place] if self._half_lives - self._seen[place] <= 1 else 0

    def _passes_trial(self, code: int, origin: Origin, may_wait: bool) -> bool:
        """Counts a packet of the flow with this hash, and says whether that admits it."""
        place = self._place_for(code)
        earlier = self._packets[place] if self._hashes[place] == code else 0
        if not earlier:
            self._allowance.by_host[origin.host] += 1
        has_lasted = earlier == PROOF - 1
        passes = has_lasted and may_wait
        self._hashes[place], self._seen[place] = code, self._half_lives
        self._packets[place] = 0 if passes else earlier + (not has_lasted)
        return passes
