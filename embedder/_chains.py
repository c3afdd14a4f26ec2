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
from ipdmark._flow import WITH_PORTS

TABLE = "security"
HOOKS = ("FORWARD", "OUTPUT")
PREFIX = "IPDMARK-"
MAX_RULES = 10_000
_RANGES = 7  # that one multiport match takes

# Until conntrack has confirmed a connection, holding its packet lets the next one start a second entry, which
# NAT may give another port, or drop. So that packet passes. The rule would itself turn conntrack on, and is
# left out on a router that does without.
GUARD = "-m conntrack --ctstate NEW,RELATED ! --ctstatus CONFIRMED -j ACCEPT"


def chain(queue: int, selector: int | None = None) -> str:
    return f"{PREFIX}{queue}" if selector is None else f"{PREFIX}{queue}-{selector}"


def rules(settings: Embedder, version: int, tracking: bool) -> list[str]:
    """Lines for iptables-restore. `tracking` says whether conntrack is in use."""
    queues = f"--queue-num {settings.queue}"
    if settings.workers > 1:
        queues = f"--queue-balance {settings.queue}:{settings.queue + settings.workers - 1}"
    top, chains, lines = chain(settings.queue), [], []
    for number, selector in enumerate(settings.select):
        if version in selector.versions:
            chains.append(own := chain(settings.queue, number))
            lines += [
                f"-A {top} {match} -j {own}" for match in islice(_matches(selector, version, tracking), MAX_RULES + 1)
            ]
            lines += [f"-A {own} {match} -j RETURN" for match in _exclusions(selector, version)]
            lines += [f"-A {own} {GUARD}"] * tracking + [f"-A {own} -j NFQUEUE {queues} --queue-bypass"]
            if len(lines) > MAX_RULES:
                raise UsageError(f"the selectors need over {MAX_RULES:,} rules; select by firewall_mark instead")
    if not chains:
        return []
    return [
        *(f":{name} - [0:0]" for name in (top, *chains)),
        *lines,
        *(f"-A {hook} -j {top}" for hook in HOOKS),
    ]


def _addresses(flag: str, networks: Sequence[IPv4Network | IPv6Network], version: int) -> list[str]:
    return [f"{flag} {network}" for network in networks if network.version == version]


def _ports(flag: str, ranges: Sequence[range]) -> list[str]:
    spans = [f"{ports.start}:{ports[-1]}" if len(ports) > 1 else str(ports.start) for ports in ranges]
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
    ports = [_ports("--sports", selector.source_port), _ports("--dports", selector.destination_port)]
    yield from map(" ".join, product(*filter(None, criteria + ports)))
    if any(ports) and not tracking:  # later fragments show no ports, but must not overtake the first
        yield from map(" ".join, product(*filter(None, criteria), ["-f" if version == 4 else "-m frag"]))


def _exclusions(selector: Selector, version: int) -> Iterator[str]:
    yield from _addresses("-s", selector.exclude_source, version)
    yield from _addresses("-d", selector.exclude_destination, version)
    for protocol in sorted(WITH_PORTS.intersection(selector.protocols or WITH_PORTS)):
        yield from (f"-p {protocol} {match}" for match in _ports("--ports", selector.exclude_port))
