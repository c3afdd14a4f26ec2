"""The iptables rules that send selected flows to the queue.

They sit at the end of the `security` table, which runs after the operator's filter rules and before source
NAT. So a packet that the firewall drops is never marked, flows have their inside addresses, and accepting a
packet, which skips the rest of its table, skips none of the operator's rules.
"""

from collections.abc import Iterator, Sequence
from ipaddress import IPv4Network, IPv6Network
from itertools import islice, product

from ipdmark._config.schema import Embedder
from ipdmark._config.selector import Selector
from ipdmark._errors import UsageError
from ipdmark._flow import PROTOCOLS, WITH_PORTS

TABLE = "security"
HOOKS = ("FORWARD", "OUTPUT")
PREFIX = "IPDMARK-"
_THEIR_PREFIX = "TO-IPDMARK-"  # of rules that the operator adds, which are never cleaned up
_MAX_RULES = 4000
_RANGES = 7  # that one multiport match takes

# Until conntrack has confirmed a connection, holding its packet lets the next one start a second entry, which
# NAT may give another port, or drop. So that packet passes. The rule would itself turn conntrack on, and is
# left out on a router that does without.
_GUARD = "-m conntrack --ctstate NEW,RELATED ! --ctstatus CONFIRMED -j ACCEPT"


def chain(settings: Embedder, selector: int) -> str:
    return f"{PREFIX if settings.manage_firewall else _THEIR_PREFIX}{settings.queue}-{selector}"


def rules(settings: Embedder, version: int, tracking: bool) -> list[str]:
    """Lines for iptables-restore. `tracking` says whether conntrack is in use.

    The matches stand in the hooks themselves, since a jump to a chain of them would cost every other packet.
    """
    queues = f"--queue-num {settings.queue}"
    if settings.workers > 1:
        queues = f"--queue-balance {settings.queue}:{settings.queue + settings.workers - 1}"
    chains: list[str] = []
    jumps: list[str] = []
    for number, selector in enumerate(settings.select):
        if version not in selector.versions:
            continue
        own = chain(settings, number)
        chains += [f":{own} - [0:0]", *(f"-A {own} {match} -j RETURN" for match in _exclusions(selector, version))]
        chains += [f"-A {own} {_GUARD}"] * tracking + [f"-A {own} -j NFQUEUE {queues} --queue-bypass"]
        for hook in HOOKS[:1] if selector.in_interface else HOOKS:
            jumps += (
                f"-A {hook} {match} -j {own}" for match in islice(_matches(selector, version, tracking), _MAX_RULES)
            )
        if len(chains) + len(jumps) > _MAX_RULES:
            raise UsageError(f"the selectors need over {_MAX_RULES:,} rules; select by firewall_mark instead")
    return chains + jumps


def _addresses(flag: str, networks: Sequence[IPv4Network | IPv6Network], version: int) -> list[str]:
    return [f"{flag} {network}" for network in networks if network.version == version]


def _ports(flag: str, ranges: Sequence[range], plain: bool = False) -> list[str]:
    spans = [f"{ports.start}:{ports[-1]}" if len(ports) > 1 else str(ports.start) for ports in ranges]
    if len(spans) == 1 and plain:
        return [f"{flag[:-1]} {spans[0]}"]  # cheaper for the packets that do not match
    return [f"-m multiport {flag} {','.join(spans[at : at + _RANGES])}" for at in range(0, len(spans), _RANGES)]


def _matches(selector: Selector, version: int, tracking: bool) -> Iterator[str]:
    criteria = [
        _addresses("-s", selector.source, version),
        _addresses("-d", selector.destination, version),
        [f"-i {name}" for name in selector.in_interface],
        [f"-o {name}" for name in selector.out_interface],
        [f"-p {number}" for number in selector.protocols],
        ["-m mark --mark {:#x}/{:#x}".format(*selector.firewall_mark)] if selector.firewall_mark else [],
    ]
    plain = set(selector.protocols) <= {PROTOCOLS["tcp"], PROTOCOLS["udp"]}
    ports = [_ports("--sports", selector.source_port, plain), _ports("--dports", selector.destination_port, plain)]
    yield from map(" ".join, product(*filter(None, criteria + ports)))
    if any(ports) and not tracking:  # later fragments show no ports, but must not overtake the first
        yield from map(" ".join, product(*filter(None, criteria), ["-f" if version == 4 else "-m frag"]))


def _exclusions(selector: Selector, version: int) -> Iterator[str]:
    yield from _addresses("-s", selector.exclude_source, version)
    yield from _addresses("-d", selector.exclude_destination, version)
    for protocol in sorted(WITH_PORTS.intersection(selector.protocols or WITH_PORTS)):
        yield from (f"-p {protocol} {match}" for match in _ports("--ports", selector.exclude_port))
