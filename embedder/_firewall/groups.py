"""Requested selectors as few firewall rules, so that a thousand hosts cost other packets one lookup in a set."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from ipdmark._config.selector import Selector

from .._selectors.roster import are_hosts

_NO_PART_OF_A_RULE = ("name", "tag", "mark_for", "rest_for", "challenge", "per")


def side_of(selector: Selector) -> str | None:
    """The key whose addresses go into a set."""
    if selector.source:
        return "source"
    return "destination" if selector.destination else None


def merged(selectors: Iterable[Selector]) -> Iterator[Selector]:
    """One for all those that differ only on that side. Hosts stay apart from prefixes, which need a slower set."""
    groups: dict[object, list[Selector]] = defaultdict(list)
    for selector in selectors:
        side = side_of(selector)
        rest = (value for key, value in vars(selector).items() if key != side and key not in _NO_PART_OF_A_RULE)
        groups[bool(selector.challenge), side, side and are_hosts(getattr(selector, side)), *rest].append(selector)
    for first, *others in groups.values():
        side = side_of(first)
        addresses = {side: tuple(one for each in (first, *others) for one in getattr(each, side))} if side else {}
        yield first.model_copy(update=addresses)


def gates(selectors: Iterable[Selector]) -> Iterator[Selector]:
    """At most four that name only addresses, and between them every flow of those of these that have a side."""
    addresses: dict[tuple[str, bool], list[Any]] = defaultdict(list)
    for selector in selectors:
        if side := side_of(selector):
            addresses[side, are_hosts(getattr(selector, side))] += getattr(selector, side)
    for (side, _), networks in addresses.items():
        fields: dict[str, Any] = {side: tuple(networks)}
        yield Selector.model_construct(name="gate", **fields)
