"""A roster as the engines' matcher, which serves challenges: their packets cannot wait for a decision on each flow."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from ipaddress import IPv4Address, IPv6Address

from ipdmark._config.selector import Selector, is_called

from .._engine.matcher import ANY, SOURCE, Match, Matcher, Ranges, within
from .roster import Networks, Roster

Interfaces = Sequence[tuple[int, str]]  # indexes and names


def as_ranges(values: Iterable[int]) -> Ranges:
    return tuple((value, value) for value in sorted(set(values)))


def _joined(pairs: Iterable[tuple[int, int]]) -> Ranges:
    ranges: list[tuple[int, int]] = []
    for low, high in sorted(pairs):
        if ranges and low <= ranges[-1][1]:
            ranges[-1] = ranges[-1][0], max(high, ranges[-1][1])
        else:
            ranges.append((low, high))
    return tuple(ranges)


def _without(ranges: Ranges, excluded: Ranges) -> Iterator[tuple[int, int]]:
    for low, high in ranges:
        start = low
        for first, last in excluded:
            if first <= high and last >= start:
                if first > start:
                    yield start, first - 1
                start = last + 1
        if start <= high:
            yield start, high


def addresses_of(wanted: Networks, excluded: Networks, version: int) -> Ranges:
    def ranges(networks: Networks) -> Ranges:
        own = (each for each in networks if each.version == version)
        return _joined((int(each.network_address), int(each.broadcast_address)) for each in own)

    allowed = ranges(wanted) if wanted else ANY
    return tuple(_without(allowed, ranges(excluded))) if excluded else allowed


def _ports(wanted: Sequence[range], excluded: Sequence[range]) -> Ranges:
    def ranges(ports: Sequence[range]) -> Ranges:
        return _joined((each[0], each[-1]) for each in ports)

    allowed = ranges(wanted) if wanted else ANY
    return tuple(_without(allowed, ranges(excluded))) if excluded else allowed


def _ways(wanted: Sequence[str], interfaces: Interfaces) -> Ranges:
    if not wanted:
        return ANY
    return as_ranges(index for index, name in interfaces if any(is_called(name, each) for each in wanted))


def _matches(number: int, selector: Selector, interfaces: Interfaces, takes_outer: bool) -> Iterator[Match]:
    mark, mask = selector.firewall_mark or (0, 0)
    by_port = bool(selector.source_port or selector.destination_port or selector.exclude_port)
    for version in sorted(selector.versions):
        fields = (
            addresses_of(selector.source, selector.exclude_source, version),
            addresses_of(selector.destination, selector.exclude_destination, version),
            as_ranges(selector.protocols) or ANY,
            _ways(selector.in_interface, interfaces),
            _ways(selector.out_interface, interfaces),
            _ports(selector.source_port, selector.exclude_port),
            _ports(selector.destination_port, selector.exclude_port),
        )
        per_flow = selector.per == "flow"
        yield Match(selector.challenge or 0, number, mark, mask, version, per_flow, takes_outer, by_port, fields)


def matches_of(roster: Roster, interfaces: Interfaces, takes_outer: Callable[[Selector], bool]) -> list[Match]:
    """Up to the last challenge. A lattice selector matters only in that it may come before one."""
    numbered = list(roster.selectors.items())
    while numbered and not numbered[-1][1].challenge:
        numbered.pop()
    return [match for number, each in numbered for match in _matches(number, each, interfaces, takes_outer(each))]


def _takers(matcher: Matcher, takes_outer: bool) -> set[int]:
    return {each.selector for each in matcher.matches if each.takes_outer == takes_outer}


class Handover:
    """From one matcher to the next. A challenge whose later packets may go elsewhere must let go of those it holds."""

    def __init__(self, old: Matcher, new: Matcher) -> None:
        self.outer_differs = bool(_takers(old, True) & _takers(new, False) or _takers(old, False) & _takers(new, True))
        before, after = ([each._replace(takes_outer=False) for each in matcher.matches] for matcher in (old, new))
        common = set(before).intersection(after)
        if [each for each in before if each in common] != [each for each in after if each in common]:
            common.clear()
        placed = list(enumerate(after))
        self._kept = {(each.selector, each.version): place for place, each in placed if each in common}
        self._fresh = [(place, each) for place, each in placed if each not in common]

    def disturbs(self, selector: int, source: IPv4Address | IPv6Address, is_own: bool) -> bool:
        """Only a challenge of the router's own packets can hold those of its tunnels."""
        own = self._kept.get((selector, source.version))
        if own is None or (is_own and self.outer_differs):
            return True
        return any(
            place < own and match.version == source.version and within(match.fields[SOURCE], int(source))
            for place, match in self._fresh
        )
