"""One challenge: its packets wait in one queue, and leave at its gates. `challenge.h` is the compiled twin."""

from bisect import bisect_left
from dataclasses import dataclass
from itertools import takewhile

from ipdmark._mark.challenge.release import release_of, spacing_of

from . import FIRST_CASE, FOREVER, Tally
from .flow import SAME_ROUTE, Arrival
from .queues import Account, DelayQueue, Queues

_LONGEST_DETOUR = 4  # hops that a packet loses between two passes, at most


class Way:
    """How a challenge's packets come to the router, which tells their second pass from their first."""

    def __init__(self) -> None:
        self._in_interface = 0
        self._hops: set[int] = set()  # that packets have had left there: a host's flows may differ in that

    def comes_round(self, arrival: Arrival, ago: int) -> bool:
        """As `FlowState.comes_again`. The challenge last let a packet go so long `ago`."""
        if arrival.in_interface != self._in_interface:
            if ago < SAME_ROUTE and self._is_further_on(arrival):
                return True
            self._in_interface, self._hops = arrival.in_interface, set()
        self._hops.add(arrival.hops)
        return False

    def _is_further_on(self, arrival: Arrival) -> bool:
        if arrival.hops in self._hops:
            return not arrival.in_interface  # it is taken for our own
        return any(arrival.hops + lost in self._hops for lost in range(1, _LONGEST_DETOUR + 1))


@dataclass
class _Release:
    """The one that is under way. An offloaded packet takes a place for each of its segments."""

    gate: int = 0
    spacing: int = 0
    place: int = 0  # of the next packet
    left: int = 0  # packets; with none, no release is under way


class ChallengeState:
    def __init__(self, queues: Queues, name: bytes, selector: int, hold: int, now: int) -> None:
        self.held = DelayQueue()  # with their arrivals
        self.gates: list[int] | None = None  # until Python decides. Empty if it has refused the challenge.
        self.way = Way()
        self.name, self.hold = name, hold
        self.released = now  # when a packet last left
        self.is_counted = selector >= FIRST_CASE  # it is a case's sender, and is not held
        self.is_untold = False  # it has sent, or missed a gate, since `Senders.tell_of`
        self._queues = queues
        self._release = _Release()
        self.begin_tally(selector, now)

    def begin_tally(self, selector: int, now: int) -> None:
        self.account = Account(selector)
        self._first = self.arrival = now
        self.is_own = self.enters_tunnel = False
        self.came = self.missed = 0

    def tally(self) -> Tally:
        times, ways = (self._first, self.arrival), (self.is_own, self.enters_tunnel)
        return Tally(self.name, self.account.selector, *self.account.costs(), *times, *ways, self.came, self.missed)

    def note_miss(self) -> None:
        self.missed += 1
        self.is_untold = True

    def due(self) -> int:
        """When the oldest packet is to leave, or FOREVER. With no gate in time, that is at the end of its hold."""
        if not self.held:
            return FOREVER
        release, arrival = self._release, self.held[0].time
        if not release.left:
            return min(self._gate_for(arrival), arrival + self.hold)
        return release_of(release.gate, release.place, release.spacing, arrival, self.hold)

    def release(self, now: int) -> None:
        """Lets go of the packets that are due."""
        while (due := self.due()) <= now:
            packet = self.held[0]
            if not self._release.left and due == self._gate_for(packet.time):
                self._open_gate(due)
            if self._release.left:
                self._release.left -= 1
                self._release.place += packet.segments
            else:
                self.note_miss()
                self._queues.count_overflow(self.account)
            self._let_oldest_go(due, due, now)

    def interrupt(self, now: int, overflows: bool = False) -> None:
        """Every packet leaves now. With `overflows`, those whose gate has not come count as such."""
        for place in range(len(self.held)):
            if place >= self._release.left:
                self.note_miss()
            if overflows and place >= self._release.left:
                self._queues.count_overflow(self.account)
            self._let_oldest_go(FOREVER, min(now, self.held[0].time + self.hold), now)
        self._release.left = 0

    def _gate_for(self, arrival: int) -> int:
        gates = self.gates or []
        at = bisect_left(gates, arrival)
        return gates[at] if at < len(gates) else FOREVER

    def _open_gate(self, gate: int) -> None:
        segments = [packet.segments for packet in takewhile(lambda packet: packet.time <= gate, self.held)]
        self._release = _Release(gate, spacing_of(self.hold, sum(segments)), left=len(segments))

    def _let_oldest_go(self, due: int, until: int, now: int) -> None:
        """It counts as held until `until`."""
        self._queues.count_dwell(self.account, max(0, until - self.held[0].time))
        self._queues.let_go(self.held, due, now)
        self.released = now
