"""A packet as it reaches the Python engine, and what that engine keeps of a flow."""

from typing import NamedTuple

from ipdmark._flows.flow import IDENTITY
from ipdmark._mark.rules import Pace
from ipdmark._text.units import SECOND

from . import UNDECIDED
from .queues import Account, DelayQueue

WHOLE, FIRST_FRAGMENT, LATER_FRAGMENT = range(3)  # kinds of packet, as in headers.h

SAME_ROUTE = SECOND  # after a flow's latest release, in which a second pass is taken for one
_SEGMENT, _LARGEST_PACKET = 1500, 65535  # bytes

# Where the IP header has these.
_IPV4_HOPS, _IPV4_LENGTH = 8, slice(2, 4)
_IPV6_HOPS, _IPV6_LENGTH = 7, slice(4, 6)


class Arrival(NamedTuple):
    number: int
    hook: int
    headers: bytes
    in_interface: int
    out_interface: int
    mark: int
    has_owner: bool

    @property
    def hops(self) -> int:
        return self.headers[_IPV4_HOPS if self.headers[0] >> 4 == 4 else _IPV6_HOPS]

    @property
    def segments(self) -> int:
        """An offloaded packet can be too long for its length field, which is then 0."""
        length = self.headers[_IPV4_LENGTH if self.headers[0] >> 4 == 4 else _IPV6_LENGTH]
        return -(-(int.from_bytes(length) or _LARGEST_PACKET) // _SEGMENT)


class Route(NamedTuple):
    in_interface: int
    out_interface: int
    mark: int
    hops: int
    has_owner: bool

    @classmethod
    def of(cls, arrival: Arrival) -> "Route":
        return cls(arrival.in_interface, arrival.out_interface, arrival.mark, arrival.hops, arrival.has_owner)


class FlowState:
    __slots__ = "account", "bit", "first", "held", "name", "pace", "route", "started", "tag"

    def __init__(self, name: bytes, route: Route, pace: Pace) -> None:
        self.name, self.route, self.pace = name, route, pace
        self.first = pace.arrival
        self.held = DelayQueue()  # with their releases
        self.bit: int | None = None  # for its next gap
        self.account = Account(UNDECIDED)
        self.started = self.tag = 0

    def comes_again(self, arrival: Arrival, now: int) -> bool:
        """Whether a packet has been here already, and has come round again. If not, the flow takes its route.

        That happens through a veth pair, a bridge or a VRF. The packet has then lost a hop, or is taken for our own.
        """
        if arrival.in_interface == self.route.in_interface:
            return False
        further_on = arrival.hops < self.route.hops or (arrival.hops == self.route.hops and not arrival.in_interface)
        if further_on and now - self.pace.release < SAME_ROUTE:
            return True
        self.route = Route.of(arrival)
        return False

    def record(self) -> tuple[object, ...]:
        """In the order of `RECORD`."""
        pace = self.pace
        account = self.started, *self.account.costs(), self.tag, self.account.selector
        times = self.first, pace.arrival, pace.release, pace.mean_gap
        return self.name[:IDENTITY], self.name[IDENTITY:], *account, *times, *self.route, pace.bursting, pace.rung
