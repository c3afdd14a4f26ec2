"""Shares something limited among hosts, so that none can take it all. `shares.h` is the compiled twin.

A host may take more only while it has less than is left. So however many hosts want more, each stops at as much as
remains, and that remainder is there for any host that has less. A network's takings count a little against each of its
hosts. So a host with many addresses stops too, and leaves a remainder to the other networks.
"""

from typing import NamedTuple

import numpy as np

RESERVED_PART = 8  # of a table: the last eighth is shared out, and the rest goes to whoever comes
_BITS = 14  # that choose a counter. Hosts with the same one count as one host.
_NEIGHBOURS = 16  # so many of its network's count against a host as one of its own does
_GOLDEN = 0x9E3779B97F4A7C15  # 2^64 over the golden ratio, which gives consecutive addresses different counters
_VERSION_AT = 37  # in a flow's name


class Origin(NamedTuple):
    """The counters of a source address, and of its /24 or /64."""

    host: int
    network: int


def _counter_of(number: int) -> int:
    return number * _GOLDEN % 2**64 >> (64 - _BITS)


def origin_of(name: bytes) -> Origin:
    if name[_VERSION_AT] == 4:
        return Origin(_counter_of(int.from_bytes(name[:4])), _counter_of(int.from_bytes(name[:3])))
    prefix = int.from_bytes(name[:8])
    return Origin(_counter_of(prefix * _GOLDEN + int.from_bytes(name[8:16])), _counter_of(prefix))


class Shares:
    """`reserve` is the part of `limit` that is shared out."""

    def __init__(self, limit: int, reserve: int) -> None:
        self._limit, self._reserve = limit, reserve
        self._taken = 0
        self._counters = np.zeros((2, 1 << _BITS), np.int64)
        self.by_host, self._by_network = (row.data for row in self._counters)

    def may_take(self, origin: Origin) -> bool:
        left = self._limit - self._taken
        load = self.by_host[origin.host] + self._by_network[origin.network] // _NEIGHBOURS
        return left > self._reserve or load < left

    def take(self, origin: Origin, count: int = 1) -> None:
        self._taken += count
        self.by_host[origin.host] += count
        self._by_network[origin.network] += count

    def give_back(self, origin: Origin) -> None:
        self.take(origin, -1)

    def halve(self, times: int) -> None:
        """All that has been taken."""
        self._taken >>= times
        self._counters >>= times
