"""The selectors in force, each with the number by which the engines know it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from ipaddress import IPv4Network, IPv6Network
from itertools import count
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ipdmark._config.selector import Selector
from ipdmark._flows.flow import IDENTITY, Flow
from ipdmark._text.errors import UsageError

from .._engine import FIRST_REQUESTED, Records

Networks = Sequence[IPv4Network | IPv6Network]

_ADDRESS_BYTES = 16  # in a flow's name, which begins with its source and its destination
_EVERY_ADDRESS = 2**128


def are_hosts(networks: Networks) -> bool:
    return bool(networks) and all(each.prefixlen == each.max_prefixlen for each in networks)


def _size(networks: Networks) -> int:
    return sum(1 << (each.max_prefixlen - each.prefixlen) for each in networks) or _EVERY_ADDRESS


def _breadth(selector: Selector) -> tuple[int, int, bool]:
    """Among equals the longest hold comes first, since that is what one asks for when a mark has not sufficed."""
    return _size(selector.source) * _size(selector.destination), -(selector.challenge or 0), selector.tag is None


class Roster:
    """In order of precedence: the selectors of `cases`, those `requested` with `ipdmark select`, and the `configured`.

    A configured name keeps its number until the daemon stops. A requested one keeps it until its selector ends.
    Cases come with their numbers, and are the `earlier` roster's unless they are given.
    """

    def __init__(
        self,
        configured: Iterable[Selector] = (),
        requested: Iterable[Selector] = (),
        earlier: Self | None = None,
        cases: dict[int, Selector] | None = None,
    ) -> None:
        self._numbers: dict[str, int] = dict(earlier._numbers) if earlier else {}
        self.configured = {self._numbers.setdefault(each.name, len(self._numbers)): each for each in configured}
        if len(self._numbers) > FIRST_REQUESTED:
            raise UsageError(f"more than {FIRST_REQUESTED} selector names have been used since the start; restart")

        kept = {each.name: number for number, each in earlier.requested.items()} if earlier else {}
        taken = set(kept.values())
        free = (number for number in count(FIRST_REQUESTED) if number not in taken)
        narrowest_first = sorted(requested, key=_breadth)
        self.requested: dict[int, Selector] = {kept.get(each.name) or next(free): each for each in narrowest_first}
        self.cases: dict[int, Selector] = (earlier.cases if earlier else {}) if cases is None else cases
        self.on_demand = self.cases | self.requested
        self.selectors: dict[int, Selector] = self.on_demand | self.configured
        self.rows: int = max(earlier.rows if earlier else 0, max(self.selectors, default=-1) + 1)  # ever counted in
        self.has_challenges = any(each.challenge for each in self.selectors.values())
        self.by_interface = any(each.in_interface or each.out_interface for each in self.selectors.values())

        self._in_order = list(self.selectors.items())
        self._by_source: dict[object, list[int]] = defaultdict(list)  # places in that order
        self._by_destination: dict[object, list[int]] = defaultdict(list)
        self._by_neither: list[int] = []
        for place, selector in enumerate(self.selectors.values()):
            self._file(place, selector)

    def _file(self, place: int, selector: Selector) -> None:
        for index, networks in ((self._by_source, selector.source), (self._by_destination, selector.destination)):
            if are_hosts(networks):
                for host in networks:
                    index[host.network_address].append(place)
                return
        self._by_neither.append(place)

    def naming(self, flow: Flow, way_in: str, way_out: str, mark: int) -> Iterator[tuple[int, Selector]]:
        """Those that name the flow, with their numbers. Selectors of other single hosts cost nothing here."""
        by_host = (*self._by_source.get(flow.source, ()), *self._by_destination.get(flow.destination, ()))
        for place in sorted((*by_host, *self._by_neither)):
            number, selector = self._in_order[place]
            if selector.names(flow, way_in, way_out, mark):
                yield number, selector

    @property
    def needs_whole_packets(self) -> bool:
        """Whether offloaded packets must not be split into segments for the queue.

        A fast flow that is split leaves no gap in which it could go to rest. And some kernels drop the segments of a
        connection's first packet, which a challenge holds.
        """
        return any(each.challenge or each.rest_for for each in self.selectors.values())

    def is_same(self, other: Self) -> bool:
        return self._in_order == other._in_order

    def may_differ(self, earlier: Self, records: Records) -> NDArray[np.bool_]:
        """Which of these flows the two may decide differently. It is quick, and errs towards yes."""
        if list(self.configured.items()) != list(earlier.configured.items()):
            return np.ones(len(records), bool)
        differ = np.isin(records["selector"], list(earlier.on_demand.keys() - self.on_demand.keys()))
        names = np.ascontiguousarray(records["flow"]).view(np.uint8).reshape(len(records), IDENTITY)
        for number in (self.requested.keys() - earlier.requested.keys()) | self.cases.keys():
            added = self.on_demand[number]
            differ |= _within(names, added.source) & _within(names[:, _ADDRESS_BYTES:], added.destination)
        return differ


def _within(addresses: NDArray[np.uint8], networks: Networks) -> NDArray[np.bool_]:
    """Each row begins with an address, of either IP version."""
    within = np.full(len(addresses), not networks)
    for network in networks:
        prefix, mask = (np.frombuffer(each.packed, np.uint8) for each in (network.network_address, network.netmask))
        within |= (addresses[:, : len(mask)] & mask == prefix).all(axis=1)
    return within
