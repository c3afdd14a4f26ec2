"""Drives an engine's challenges as its loop and the daemon would, on an injected clock."""

import struct
from ipaddress import ip_address

import numpy as np

from ipdmark import Policy
from ipdmark._config.selector import Selector
from ipdmark._mark.challenge.gates import Gates
from ipdmark.embedder._engine import FOREVER, MAX_GATES, Tally
from ipdmark.embedder._engine.matcher import NO_TUNNELS, Matcher
from ipdmark.embedder._selectors.matching import matches_of
from ipdmark.embedder._selectors.roster import Roster
from tests.unit.captures import MS
from tests.unit.test_engines import KEY, WALL, Bench

HOST, FAR = "192.0.2.1", "198.51.100.7"
INTERFACES = [(2, "lan0"), (3, "wan"), (5, "lan1")]  # packets leave by 3
UDP = 17
_MORE_FRAGMENTS, _LATER = 0x2000, 5
FRAGMENTS = {"whole": 0, "first": _MORE_FRAGMENTS, "later": _LATER}


def packet(source=HOST, port=1000, destination=FAR, to_port=53, protocol=UDP, hops=64, length=100, part="whole"):
    """Its headers. Only one of IPv4 can be a fragment."""
    source, destination = ip_address(source), ip_address(destination)
    if source.version == 4:
        header = struct.pack("!BBHHHBBH", 0x45, 0, length, 0, FRAGMENTS[part], hops, protocol, 0)
    else:
        header = struct.pack("!IHBB", 6 << 28, length, protocol, hops)
    return header + source.packed + destination.packed + struct.pack("!HH", port, to_port) + bytes(16)


def roster_of(*selectors):
    return Roster([Selector(name=f"s{number}", **fields) for number, fields in enumerate(selectors)])


class ChallengeBench(Bench):
    """A challenge's tag is its first packet's source port. With `deciding` off, the daemon is late."""

    def __init__(self, engine, *selectors, tunnels=NO_TUNNELS, takes_outer=False, **limits):
        super().__init__(engine, Policy(12 * MS), seconds=2, **limits)
        self.deciding = True
        self.gates = {}  # by index
        self.use(*selectors, tunnels=tunnels, takes_outer=takes_outer)

    def use(self, *selectors, now=0, disturbed=(), tunnels=NO_TUNNELS, takes_outer=False):
        self.roster = roster_of(*selectors)
        matcher = Matcher(matches_of(self.roster, INTERFACES, lambda _: takes_outer), tunnels)
        self.engine.set_matcher(matcher, np.array(disturbed, np.uint32), now)
        self.turn(now)

    def tally(self, index=1):
        return Tally(*self.engine.tally(index))

    def decide(self, now):
        while index := self.engine.challenge_news():
            tally = self.tally(index)
            self.gates[index] = Gates(
                KEY, int.from_bytes(tally.name[32:34]), self.roster.selectors[tally.selector].challenge
            )
            self.supply(index, now)

    def supply(self, index, now):
        gates = self.gates[index]
        self.until(now - 1)
        self.engine.set_gates(
            index, gates.around(WALL + now - gates.hold, WALL + now + 40 * gates.hold)[:MAX_GATES] - WALL, now
        )
        self.turn(now)

    def offer(self, now, way_in=2, **fields):
        """Gives the packet's number."""
        number = self.send(now, fields.get("port", 1000), packet(**fields), way_in=way_in)
        if self.deciding:
            self.decide(now)
        self.until(now)
        return number

    def times(self, numbers):
        """When they left, which they must have done in order."""
        self.until(FOREVER)
        times, order = zip(*(self.left[number] for number in numbers), strict=True)
        assert list(order) == sorted(order)
        return list(times)


def next_gate(tag, hold, time):
    return int(Gates(KEY, tag, hold).around(WALL + time, WALL + time)[-1]) - WALL
