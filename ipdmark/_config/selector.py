"""A selector: the flows that an operator names for marking."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Annotated, Literal, Self, TypeVar

from pydantic import Field, model_validator

from .._flows.flow import PROTOCOLS, WITH_PORTS, Flow
from .._text.errors import UsageError
from .._text.units import MILLISECOND, SECOND, format_duration, format_tag
from .keys import KEY_REMEDY
from .values import Duration, FirewallMark, Hold, Interface, Network, OneOrMore, Ports, Protocol, Section, Tag, Word

T = TypeVar("T")
_SHORTEST_TURN, _LONGEST_TURN = 100 * MILLISECOND, 86_400 * SECOND
_CRITERIA = (
    *("source", "destination", "protocol", "source_port", "destination_port"),
    *("in_interface", "out_interface", "firewall_mark"),
)


def _within(values: tuple[T, ...], test: Callable[[T], bool]) -> bool:
    return not values or any(map(test, values))


def is_called(interface: str, wanted: str) -> bool:
    return interface.startswith(wanted[:-1]) if wanted[-1] == "+" else interface == wanted


class Selector(Section):
    """A flow must meet every criterion that is given, and within one criterion any of its values."""

    name: Annotated[str, Field(min_length=1, max_length=100)]
    source: OneOrMore[Network] = ()
    destination: OneOrMore[Network] = ()
    protocol: OneOrMore[Protocol] = ()
    source_port: OneOrMore[Ports] = ()
    destination_port: OneOrMore[Ports] = ()
    in_interface: OneOrMore[Interface] = ()
    out_interface: OneOrMore[Interface] = ()
    firewall_mark: FirewallMark | None = None
    exclude_source: OneOrMore[Network] = ()
    exclude_destination: OneOrMore[Network] = ()
    exclude_port: OneOrMore[Ports] = ()
    tag: Tag | None = None
    mark_for: Duration | None = None
    rest_for: Duration | None = None
    challenge: Hold | None = None
    per: Annotated[Literal["host", "flow"] | None, Word] = None  # None exactly if `challenge` is

    @model_validator(mode="before")
    @classmethod
    def _challenges_each_host_by_default(cls, fields: object) -> object:
        if isinstance(fields, dict) and fields.get("challenge") is not None and fields.get("per") is None:
            return {**fields, "per": "host"}
        return fields

    @model_validator(mode="after")
    def _names_something(self) -> Self:
        if not any(getattr(self, criterion) for criterion in _CRITERIA):
            raise ValueError(f"it names no flows; give at least one of {', '.join(_CRITERIA)}")
        if not self.versions:
            raise ValueError("no packet can match: source and destination differ in IP version")
        if (self.source_port or self.destination_port) and not WITH_PORTS.issuperset(self.protocols):
            raise ValueError("it gives ports for a protocol that has none")
        return self

    @model_validator(mode="after")
    def _takes_sensible_turns(self) -> Self:
        if self.challenge and (self.mark_for, self.rest_for) != (None, None):
            raise ValueError("a challenge never rests; leave out mark_for and rest_for")
        times = [time for time in (self.mark_for, self.rest_for) if time is not None]
        if len(times) == 1:
            raise ValueError("mark_for and rest_for go together; give both, or neither to mark without a pause")
        if not all(_SHORTEST_TURN <= time <= _LONGEST_TURN for time in times):
            raise ValueError("mark_for and rest_for must each be from 100ms to 24h")
        return self

    @model_validator(mode="after")
    def _is_a_sensible_challenge(self) -> Self:
        if self.per and not self.challenge:
            raise ValueError('per goes with challenge; give a hold too, like "400ms"')
        is_one_host = self.per == "host" and sum(network.num_addresses for network in set(self.source)) == 1
        if self.challenge and self.tag is not None and not is_one_host:
            raise ValueError('no two challenges may share a tag, so one needs a single source address and per = "host"')
        return self

    @property
    def versions(self) -> set[int]:
        sides = ({network.version for network in side} for side in (self.source, self.destination) if side)
        return {4, 6}.intersection(*sides)

    @property
    def protocols(self) -> tuple[int, ...]:
        """Ports with no protocol mean TCP and UDP. Empty means any."""
        if self.protocol or not (self.source_port or self.destination_port):
            return self.protocol
        return PROTOCOLS["tcp"], PROTOCOLS["udp"]

    def names(self, flow: Flow, in_interface: str, out_interface: str, mark: int) -> bool:
        ports = (flow.source_port, flow.destination_port) if flow.protocol in WITH_PORTS else ()
        return (
            _within(self.source, lambda network: flow.source in network)
            and _within(self.destination, lambda network: flow.destination in network)
            and _within(self.protocols, lambda protocol: flow.protocol == protocol)
            and _within(self.source_port, lambda wanted: flow.source_port in wanted)
            and _within(self.destination_port, lambda wanted: flow.destination_port in wanted)
            and _within(self.in_interface, partial(is_called, in_interface))
            and _within(self.out_interface, partial(is_called, out_interface))
            and (self.firewall_mark is None or mark & self.firewall_mark[1] == self.firewall_mark[0])
            and not any(flow.source in network for network in self.exclude_source)
            and not any(flow.destination in network for network in self.exclude_destination)
            and not any(port in excluded for port in ports for excluded in self.exclude_port)
        )


def check_together(selectors: Iterable[Selector], challenge_budget: int, steps: tuple[int, ...] | None) -> None:
    """Whether one embedder can have all of these. `steps` is None if it has no key."""
    owners: dict[int, str] = {}  # of challenges' tags
    for selector in selectors:
        name, hold, tag = selector.name, selector.challenge, selector.tag
        if steps is None:
            raise UsageError(f"selector {name!r} needs a key: {KEY_REMEDY}")
        if not hold and not steps:
            raise UsageError(f"mark.step is missing, and selector {name!r} needs it, since it is no challenge")
        if hold and hold > challenge_budget:
            asked, limit = format_duration(hold), format_duration(challenge_budget)
            raise UsageError(f"selector {name!r} has a hold of {asked}, and challenge_budget allows at most {limit}")
        if hold and tag is not None and owners.setdefault(tag, name) != name:
            raise UsageError(f"the challenges of {owners[tag]!r} and {name!r} would share the tag {format_tag(tag)}")
