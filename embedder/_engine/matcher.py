"""Finds the first selector that names a packet, with no state for its flow. `matcher.h` is the compiled twin."""

import struct
import sys
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import chain
from operator import itemgetter
from typing import NamedTuple

from ipdmark._flows.flow import PROTOCOLS, WITH_PORTS, Flow

from .flow import Arrival

Ranges = tuple[tuple[int, int], ...]  # each with its lowest and highest value; in order, and apart

# The fields of a packet that a selector may ask about. The ports come last, since a fragment may have none.
SOURCE, DESTINATION, PROTOCOL, WAY_IN, WAY_OUT, SOURCE_PORT, DESTINATION_PORT, _FIELDS = range(8)
NO_PORT = 2**16  # for a protocol that has none

_VALUE_BYTES = 16
ANY: Ranges = ((0, 2 ** (8 * _VALUE_BYTES) - 1),)

_MATCH = struct.Struct(f"=q3I4B{2 * _FIELDS}I")
_PLACE = struct.Struct("=I12x")  # behind an address, and padded to its size


def within(ranges: Ranges, value: int) -> bool:
    at = bisect_right(ranges, value, key=itemgetter(0))
    return at > 0 and value <= ranges[at - 1][1]


class Facts(NamedTuple):
    """What is asked about a packet."""

    fields: tuple[int, ...]
    mark: int
    version: int
    is_outer: bool  # one of the router's own tunnels has sent it


class Match(NamedTuple):
    """A selector for one IP version, and its release rule."""

    hold: int  # 0 for the lattice
    selector: int
    mark: int
    mask: int
    version: int
    per_flow: bool
    takes_outer: bool
    by_port: bool
    fields: tuple[Ranges, ...]

    def meets(self, facts: Facts, fields: int) -> bool:
        """By the first so many `fields`."""
        return (
            facts.version == self.version
            and facts.mark & self.mask == self.mark
            and all(map(within, self.fields[:fields], facts.fields))
            and (self.takes_outer or not facts.is_outer)
        )


class TunnelSigns(NamedTuple):
    """Of the router's own tunnels."""

    protocols: Ranges = ()
    ports: Ranges = ()
    entrances: Ranges = ()


NO_TUNNELS = TunnelSigns()


class Matcher:
    """The `matches` are in order of precedence. Those of other single hosts cost a packet nothing."""

    def __init__(self, matches: Sequence[Match] = (), tunnels: TunnelSigns = NO_TUNNELS) -> None:
        self.matches, self._tunnels = matches, tunnels
        self._by_source: dict[int, list[int]] = defaultdict(list)  # places in that order
        self._by_destination: dict[int, list[int]] = defaultdict(list)
        self._by_neither: list[int] = []
        for place, match in enumerate(matches):
            self._file(place, match)

    def _file(self, place: int, match: Match) -> None:
        for index, field in ((self._by_source, SOURCE), (self._by_destination, DESTINATION)):
            if all(low == high for low, high in match.fields[field]):
                for address, _ in match.fields[field]:
                    index[address].append(place)
                return
        self._by_neither.append(place)

    def facts_of(self, flow: Flow, arrival: Arrival) -> Facts:
        ports = (flow.source_port, flow.destination_port) if flow.protocol in WITH_PORTS else (NO_PORT, NO_PORT)
        ways = arrival.in_interface, arrival.out_interface
        fields = int(flow.source), int(flow.destination), flow.protocol, *ways, *ports
        return Facts(fields, arrival.mark, flow.source.version, self._is_outer(flow, arrival))

    def _is_outer(self, flow: Flow, arrival: Arrival) -> bool:
        if arrival.in_interface:
            return False
        if flow.protocol != PROTOCOLS["udp"]:
            return within(self._tunnels.protocols, flow.protocol)
        return not arrival.has_owner or within(self._tunnels.ports, flow.destination_port)

    def enters_tunnel(self, facts: Facts) -> bool:
        return not facts.is_outer and within(self._tunnels.entrances, facts.fields[WAY_OUT])

    def find_challenge(self, facts: Facts, with_ports: bool) -> Match | None:
        """The first match that the packet meets, if that is a challenge's."""
        by_source = self._by_source.get(facts.fields[SOURCE], ())
        by_destination = self._by_destination.get(facts.fields[DESTINATION], ())
        for place in sorted((*by_source, *by_destination, *self._by_neither)):
            match = self.matches[place]
            if match.meets(facts, _FIELDS if with_ports else SOURCE_PORT):
                return match if match.hold else None
        return None

    @cached_property
    def packed(self) -> tuple[bytes, bytes, bytes, bytes]:
        """For the compiled twin: its contents, matches, ranges and files."""
        every = dict.fromkeys(chain(self._tunnels, *(match.fields for match in self.matches)))
        spans = dict(zip(every, _spans(every), strict=True))
        matches = (_MATCH.pack(*each[:-1], *chain(*map(spans.__getitem__, each.fields))) for each in self.matches)
        ranges = (_value(value) for each in every for pair in each for value in pair)
        files = [_filed(each) for each in (self._by_source, self._by_destination, {0: self._by_neither})]
        contents = list(chain(*_spans(files), *(spans[each] for each in self._tunnels)))
        return (
            struct.pack(f"={len(contents)}I", *contents),
            b"".join(matches),
            b"".join(ranges),
            b"".join(chain(*files)),
        )


def _value(value: int) -> bytes:
    return value.to_bytes(_VALUE_BYTES, sys.byteorder)


def _filed(index: dict[int, list[int]]) -> list[bytes]:
    return [_value(address) + _PLACE.pack(place) for address in sorted(index) for place in index[address]]


def _spans(parts: Iterable[Sequence[object]]) -> list[tuple[int, int]]:
    """The start and length of each, once they are laid end to end."""
    spans = []
    start = 0
    for part in parts:
        spans.append((start, len(part)))
        start += len(part)
    return spans
