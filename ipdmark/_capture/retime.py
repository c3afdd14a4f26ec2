"""Gives every packet of a capture the time at which an embedder would release it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._flows.flow import Flow
from .._mark.challenge.terms import Challenge
from .._mark.code import Code, flow_tag
from .._mark.embed import embed, embed_with
from .._mark.key import Key
from .._mark.rules import Policy
from .flows import flow_members
from .parse import FIRST_FRAGMENT, LATER_FRAGMENT, NOT_A_PACKET, WHOLE

_KEPT_BLOCKS = 1024  # of each code, since each flow passes over the same stretch of the clock again
_ADDRESS_BYTES = 32  # with which a flow's name begins


@dataclass(frozen=True)
class MarkedFlow:
    name: bytes
    tag: int
    packets: int
    total_dwell: float
    max_dwell: int
    overflows: int

    @property
    def flow(self) -> Flow:
        return Flow.unpack(self.name)


@dataclass(frozen=True, eq=False)
class Retiming:
    order: NDArray[np.intp]  # the entries that are packets, as they leave
    releases: NDArray[np.int64]  # in that order
    flows: list[MarkedFlow]


class _Timeline(NamedTuple):
    """The packets of a capture, as they arrive. The other fields have one item for each."""

    packets: NDArray[np.intp]  # their entries
    arrivals: NDArray[np.int64]
    in_flow: NDArray[np.bool_]
    carries: NDArray[np.bool_]  # it names its flow itself, and has a time of its own
    leaders: NDArray[np.intp]  # the entry whose flow it belongs to

    def flows(self, entries: NDArray[np.void]) -> Iterator[tuple[bytes, NDArray[np.intp]]]:
        """Each one's name, and its places here."""
        in_flows = np.flatnonzero(self.in_flow)
        names = entries["flow"][self.leaders[in_flows]]
        return ((names[places[0]].tobytes(), in_flows[places]) for places in flow_members(names))

    def retimed(self, releases: NDArray[np.int64], flows: list[MarkedFlow]) -> Retiming:
        by_release = np.argsort(releases, kind="stable")
        return Retiming(self.packets[by_release], releases[by_release], flows)


def _timeline(entries: NDArray[np.void]) -> _Timeline:
    packets = np.flatnonzero(entries["kind"] != NOT_A_PACKET)
    arrivals = _with_neighbours_times(entries["time"][packets])
    by_arrival = np.argsort(arrivals, kind="stable")
    packets, arrivals = packets[by_arrival], arrivals[by_arrival]

    kinds = entries["kind"][packets]
    in_flow = (kinds == WHOLE) | (kinds == FIRST_FRAGMENT)
    carries = in_flow & (entries["time"][packets] >= 0)
    leaders = packets.copy()
    for later, first in _first_fragments(entries, packets, kinds).items():
        leaders[later], in_flow[later] = first, True
    return _Timeline(packets, arrivals, in_flow, carries, leaders)


def _marked(name: bytes, tag: int, dwells: NDArray[np.int64], overflows: int) -> MarkedFlow:
    return MarkedFlow(name, tag, len(dwells), float(dwells.sum(dtype=float)), int(dwells.max()), overflows)


def retime(entries: NDArray[np.void], key: Key, policy: Policy, tag: int | None) -> Retiming:
    """Marks every flow. With no `tag`, each has its own."""
    timeline = _timeline(entries)
    codes = [Code(key, step, remember=_KEPT_BLOCKS) for step in policy.steps]
    releases, flows = timeline.arrivals.copy(), []
    for name, members in timeline.flows(entries):
        carriers = members[timeline.carries[members]]
        if not len(carriers):
            continue
        own_tag = flow_tag(key, name) if tag is None else tag
        if len(members) == 1:  # it leaves at once, and a scan has very many such flows
            flows.append(MarkedFlow(name, own_tag, packets=1, total_dwell=0, max_dwell=0, overflows=0))
            continue
        schedule = embed_with(codes, timeline.arrivals[carriers], own_tag, policy)
        releases[carriers] = schedule.releases
        releases[members] = np.maximum.accumulate(releases[members])  # the others wait their turn
        flows.append(_marked(name, own_tag, schedule.dwells, int(schedule.overflows.sum())))
    return timeline.retimed(releases, flows)


def hold(entries: NDArray[np.void], key: Key, challenge: Challenge, tag: int) -> Retiming:
    """Every flow waits for the same gates, as those of one host do."""
    timeline = _timeline(entries)
    releases = timeline.arrivals.copy()
    releases[timeline.in_flow] = embed(timeline.arrivals[timeline.in_flow], key, tag, challenge).releases
    dwells = releases - timeline.arrivals
    flows = [_marked(name, tag, dwells[members], overflows=0) for name, members in timeline.flows(entries)]
    return timeline.retimed(releases, flows)


def _with_neighbours_times(times: NDArray[np.int64]) -> NDArray[np.int64]:
    """A packet with no usable time takes that of the one before it, or else of the first that has one."""
    timed = times >= 0
    if not timed.any():
        return np.zeros_like(times)
    own_or_first = np.where(timed, np.arange(len(times)), timed.argmax())
    return times[np.maximum.accumulate(own_or_first)]


def _first_fragments(entries: NDArray[np.void], packets: NDArray[np.intp], kinds: NDArray[np.int32]) -> dict[int, int]:
    """For the place in `packets` of each later fragment, the entry of the first fragment before it."""
    places = np.flatnonzero((kinds == FIRST_FRAGMENT) | (kinds == LATER_FRAGMENT))
    fragments = entries[["flow", "datagram", "kind"]][packets[places]].tolist()
    firsts: dict[tuple[bytes, int], int] = {}
    found = {}
    for place, (name, number, kind) in zip(places.tolist(), fragments, strict=True):
        datagram = name[:_ADDRESS_BYTES], number
        if kind == FIRST_FRAGMENT:
            firsts[datagram] = int(packets[place])
        elif datagram in firsts:
            found[place] = firsts[datagram]
    return found
