"""Our nftables table for one IP version, which sends selected flows to the queue. docs/firewall.md explains it.

Its base chains come last at their hooks. So a packet has had every verdict of the operator's before it is held, and
flows have their inside addresses.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from ipdmark._config.schema import Embedder
from ipdmark._config.selector import Selector
from ipdmark._flows.flow import WITH_PORTS
from ipdmark._text.errors import UsageError
from ipdmark._text.units import SECOND

from .._engine import FIRST_REQUESTED
from .._netfilter.netlink import FAMILIES
from .._netfilter.nfqueue import QUEUES
from .._netfilter.nftables import Chain, Table
from .._selectors.roster import Roster
from . import openers
from .groups import gates, merged, side_of
from .matches import FAMILY_NAMES, Side, as_set, matches

MAX_RULES = 4000
LAST = 2**31 - 1  # a base chain's priority
HAND_OVER = "hand_over"  # the chain with the queue rule, which is not nft's to write
OFFLOADED, REDIRECTED = "offloaded", "redirected"  # counters
LEAVING, STIRRED, RESTING = "leaving", "stirred", "resting"  # sets of flows; see rests.py
LEASE = 60 * SECOND  # the longest that a flow is put into one of them

_NAME = re.compile(r"ipdmark_(\d+)")
_VERSIONS = {family: version for version, family in FAMILIES.items()}
_BEFORE_SOURCE_NAT = 99
_PRIORITIES = {"input": LAST, "forward": LAST, "output": LAST, "postrouting": _BEFORE_SOURCE_NAT}  # of base chains
_FIRST = "first_"  # and a selector's number: a counter
_REST = "rest"  # the chain that lets resting flows skip the queue
_MAX_REQUESTED_MATCHES = 1000  # more would take over a second to change
_MAX_RESTING = 65_535
_MAX_STIRRED = 5 * _MAX_RESTING  # it must never be full, and its flows were leaving within the last three leases
_OFFLOAD_BIT = 0x4000  # of conntrack's status
_UNFRAGMENTED = {4: "ip frag-off & 0x3fff == 0", 6: "exthdr frag missing"}

# At `postrouting` the router's own packet comes from no interface, unless it has been through a VRF or a tunnel.
# Forwarded packets of a VRF look the same, and the engine knows those for a second pass.
_OWN_SIGNS = "meta iif 0", 'meta iifkind "vrf"', "fib saddr type local"

# Until conntrack has confirmed a connection, holding its packet lets the next one start a second entry, which
# NAT may give another port, or drop. So that packet passes, unless a challenge may hold it; see openers.py.
_UNCONFIRMED = "ct state new,related ct status & confirmed == 0"

Numbered = Sequence[tuple[int, Selector]]


class Surroundings(NamedTuple):
    """What the operator's firewall does to one IP version."""

    tracking: bool = False  # any rule that names conntrack would turn it on, so there is none without this
    redirecting: bool = False  # by destination NAT
    intercepting: bool = False  # by a transparent proxy
    offloading: bool = False  # to a flowtable
    varying: bool = False  # it may give two packets that open the same connection different ports or routes

    @property
    def diverting(self) -> bool:
        return self.redirecting or self.intercepting


def table_of(queue: int, version: int) -> Table:
    return Table(FAMILIES[version], f"ipdmark_{queue}")


def queue_of(table: Table) -> int | None:
    """None for a table that is no embedder's."""
    found = _NAME.fullmatch(table.name)
    if not found or table.family not in FAMILIES.values():
        return None
    queue = int(found[1])
    return queue if queue < QUEUES else None


def check_rule_count(count: int) -> None:
    if count > MAX_RULES:
        raise UsageError(f"the selectors need over {MAX_RULES:,} rules; select by firewall_mark instead")


def check_requested_rules(selectors: Sequence[Selector]) -> None:
    for version in FAMILIES:
        _check_match_count(merged(each for each in selectors if version in each.versions), version)


def _check_match_count(groups: Iterable[Selector], version: int) -> None:
    each_match = (match for group in groups for match in matches(group, version, fragments=True))
    if any(islice(each_match, _MAX_REQUESTED_MATCHES, None)):
        raise UsageError(
            f"the selectors would need over {_MAX_REQUESTED_MATCHES:,} rules; those that differ only in "
            "their source share one"
        )


def first_packets(counters: Mapping[str, int]) -> dict[int, int]:
    """By selector, the packets that passed as a connection's first. Requested selectors share four counters."""
    return {int(name.removeprefix(_FIRST)): count for name, count in counters.items() if name.startswith(_FIRST)}


def own_hook(roster: Roster) -> str:
    """Where the router's own packets are taken. At `output`, one that a mark has rerouted shows its old interface."""
    by_way_out = any(each.out_interface and not each.in_interface for each in roster.selectors.values())
    return "postrouting" if by_way_out else "output"


class Plan(NamedTuple):
    """What a table is to hold, beside its queue rule. It is empty if no selector has its IP version."""

    table: Table
    declarations: list[str]  # of counters and sets
    chains: dict[str, list[str]]  # with their rules

    @property
    def rule_count(self) -> int:
        """With the queue rule."""
        return sum(map(len, self.chains.values())) + bool(self.chains)

    def text(self) -> list[str]:
        """Lines for nft that fill the table."""
        lines = list(self.declarations)
        for chain, rules in self.chains.items():
            lines.append(f"chain {chain} {{")
            if chain in _PRIORITIES:
                lines.append(f"    type filter hook {chain} priority {_PRIORITIES[chain]}; policy accept;")
            lines += [*(f"    {rule.strip()}" for rule in rules), "}"]
        return [f"table {self._name} {{", *(f"    {line}" for line in lines), "}"] if lines else []

    def replacing(self, present: Sequence[Chain], wake: bool) -> list[str]:
        """The same, for a table that has these chains. Its base chains stay, if only empty.

        With `wake`, resting flows come back to the queue, as they must if their selectors or times have changed.
        """
        lines = [f"flush chain {self._name} {chain.name}" for chain in present]
        unused = (chain for chain in present if chain.hook is None and chain.name not in self.chains)
        lines += (f"delete chain {self._name} {chain.name}" for chain in unused)
        lines += self.text()
        if wake and _REST in self.chains:
            lines.append(f"flush set {self._name} {RESTING}")
        return lines

    @property
    def _name(self) -> str:
        return f"{FAMILY_NAMES[_VERSIONS[self.table.family]]} {self.table.name}"


def plan(queue: int, roster: Roster, version: int, around: Surroundings, all_rest: bool = False) -> Plan:
    """With `all_rest`, any selector's flows can be put to rest."""
    table = table_of(queue, version)
    own = own_hook(roster)
    configured = [(number, each) for number, each in roster.configured.items() if version in each.versions]
    requested = [each for each in roster.on_demand.values() if version in each.versions]
    # Groups have no order of precedence. Challenges come first, lest another's chain pass their first packets.
    groups = [(_group_number(each), each) for each in sorted(merged(requested), key=lambda each: not each.challenge)]
    if not (selectors := dict([*groups, *configured])):
        return Plan(table, [], {})
    counters = OFFLOADED, REDIRECTED, *(f"{_FIRST}{number}" for number in selectors)
    declarations = [f"counter {name} {{}}" for name in counters]
    chains: dict[str, list[str]] = {}
    rests = all_rest or any(each.rest_for for each in (*requested, *dict(configured).values()))
    if rests:
        declarations += _sets(version)
        chains[_REST] = list(_resting(version))
    for number, selector in selectors.items():
        is_group = number >= FIRST_REQUESTED
        may_rest = rests if is_group else all_rest or bool(selector.rest_for)
        chains[f"select_{number}"] = list(_selected(selector, number, version, may_rest, around))
        if own != "output" and (is_group or not selector.in_interface):
            chains[f"own_{number}"] = [f"{sign} goto select_{number}" for sign in _OWN_SIGNS]

    rules = list(islice(_sorting(configured, version, around, own), MAX_RULES + 1))
    check_rule_count(len(rules))
    if around.offloading:  # its later packets would overtake this one
        chains["forward"] = [f"ct status & {_OFFLOAD_BIT:#x} != 0 goto count_offloaded"]
    for chain, rule in (*_gated(groups, version, around, own), *rules):
        chains.setdefault(chain, []).append(rule)
    return Plan(table, declarations, chains)


def _group_number(group: Selector) -> int:
    """What a selector's own chain holds depends on nothing else of a requested one than this."""
    return FIRST_REQUESTED + bool(group.out_interface) + 2 * bool(group.challenge)


def _gated(groups: Numbered, version: int, around: Surroundings, own: str) -> Iterator[tuple[str, str]]:
    """As `_sorting`, but a packet meets the rules of those with addresses only once it has one of these."""
    _check_match_count([group for _, group in groups], version)
    addressed = [(number, group) for number, group in groups if side_of(group)]
    behind_gates: dict[str, str] = {}
    for chain, rule in _sorting(addressed, version, around, own):
        if chain in _PRIORITIES and chain != "input":  # where NAT may have changed the addresses
            chain = behind_gates.setdefault(chain, f"requested_{chain}")
        yield chain, rule
    for gate in gates(group for _, group in addressed):
        for match in matches(gate, version):
            yield from ((hook, f"{match} jump {chain}") for hook, chain in behind_gates.items())
    yield from _sorting([(number, group) for number, group in groups if not side_of(group)], version, around, own)


def exemptions(settings: Embedder) -> list[str]:
    """Rules that keep the selected flows from the rest of a chain, in both directions."""
    rules: list[str] = []
    for selector in settings.select:
        for version in sorted(selector.versions):
            rules += matches(selector, version)
            rules += ["ct direction reply"] if selector.firewall_mark else matches(selector, version, Side.REPLY)
    return [f"{rule} return" for rule in dict.fromkeys(rules)]


def _sorting(selectors: Numbered, version: int, around: Surroundings, own: str) -> Iterator[tuple[str, str]]:
    """Rules by chain. The matches stand in the hooks themselves, since a jump would cost every other packet."""
    for number, selector in selectors:
        for side in (Side.PLAIN, Side.REPLY) if around.offloading else ():
            for match in matches(selector, version, side):
                yield "count_offloaded", f"{match} counter name {OFFLOADED} accept"
        for match in matches(selector, version, fragments=not around.tracking):
            yield "forward", f"{match} jump select_{number}"
            if not selector.in_interface:
                yield own, f"{match} jump {'select' if own == 'output' else 'own'}_{number}"
        for diverted in _diverted(selector, version, around):
            yield "input", f"meta iiftype != loopback {diverted} counter name {REDIRECTED} accept"


def _diverted(selector: Selector, version: int, around: Surroundings) -> Iterator[str]:
    """Matches for the selector's packets that were on their way through, and that a program here has taken."""
    plain = selector.model_copy(update={"out_interface": ()})
    if around.redirecting:
        both = [*matches(plain, version), *matches(plain, version, Side.REDIRECTED)]
        yield from (f"ct status dnat ct direction original {match}" for match in dict.fromkeys(both))
    if around.intercepting:
        yield from (f"{match} fib daddr type unicast" for match in matches(plain, version))


def _selected(selector: Selector, number: int, version: int, may_rest: bool, around: Surroundings) -> Iterator[str]:
    if not selector.out_interface:  # the router's own packet comes again with the VRF's real interface
        yield 'meta iif 0 meta oifkind "vrf" return'
    if around.tracking and selector.challenge and not around.varying:
        yield from (f"{match} goto {HAND_OVER}" for match in openers.for_nftables(version))
    if around.tracking:
        yield f"{_UNCONFIRMED} counter name {_FIRST}{number} accept"
    if may_rest:
        yield f"jump {_REST}"
    yield f"goto {HAND_OVER}"


def _sets(version: int) -> list[str]:
    address = f"ipv{version}_addr"
    key = f"type {address} . {address} . inet_proto . inet_service . inet_service"
    return [
        *(f"set {name} {{ {key}; flags timeout; size {_MAX_RESTING}; }}" for name in (LEAVING, RESTING)),
        f"set {STIRRED} {{ {key}; flags dynamic, timeout; timeout {2 * LEASE // SECOND}s; size {_MAX_STIRRED}; }}",
    ]


def _resting(version: int) -> Iterator[str]:
    """A fragment stirs its flow, since the later ones name no flow and so are always queued."""
    ip = FAMILY_NAMES[version]
    protocols = as_set(sorted(WITH_PORTS))
    for which, ports in ((protocols, "th sport . th dport"), (f"!= {protocols}", "th sport & 0 . th dport & 0")):
        flow = f"{ip} saddr . {ip} daddr . meta l4proto . {ports}"
        yield f"meta l4proto {which} {flow} @{RESTING} {flow} != @{STIRRED} {_UNFRAGMENTED[version]} accept"
        yield f"meta l4proto {which} {flow} @{LEAVING} add @{STIRRED} {{ {flow} }}"
