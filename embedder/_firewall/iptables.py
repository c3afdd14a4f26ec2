"""iptables rules that send selected flows to the queue, for an operator who manages the firewall alone.

They are meant for the end of the `security` table, which runs after the filter rules and before source NAT.
"""

from collections.abc import Iterator, Sequence
from ipaddress import IPv4Network, IPv6Network
from itertools import islice, product

from ipdmark._config.schema import Embedder
from ipdmark._config.selector import Selector
from ipdmark._flows.flow import PROTOCOLS, WITH_PORTS

from . import openers
from .table import MAX_RULES, check_rule_count

TOOLS = {4: "iptables", 6: "ip6tables"}
TABLE = "security"
_RANGES = 7  # that one multiport match takes

_GUARD = "-m conntrack --ctstate NEW,RELATED ! --ctstatus CONFIRMED -j ACCEPT"  # see _UNCONFIRMED in table.py


def rules(settings: Embedder, version: int, varying: bool) -> list[str]:
    """Lines for iptables-restore. `varying` is as in `Surroundings`."""
    queues = f"--queue-num {settings.queue}"
    if settings.workers > 1:
        queues = f"--queue-balance {settings.queue}:{settings.queue + settings.workers - 1}"
    chains: list[str] = []
    jumps: list[str] = []
    for number, selector in enumerate(settings.select):
        if version not in selector.versions:
            continue
        own = f"TO-IPDMARK-{settings.queue}-{number}"
        chains.append(f":{own} - [0:0]")
        chains += (f"-A {own} {match} -j RETURN" for match in _exclusions(selector, version))
        to_queue = f"-j NFQUEUE {queues} --queue-bypass"
        if selector.challenge and not varying:
            chains += (f"-A {own} {match} {to_queue}" for match in openers.for_iptables(version))
        chains += [f"-A {own} {_GUARD}", f"-A {own} {to_queue}"]
        hooks = ["FORWARD"] if selector.in_interface else ["FORWARD", "OUTPUT"]
        for hook in hooks:
            jumps += (f"-A {hook} {match} -j {own}" for match in islice(_matches(selector, version), MAX_RULES))
        check_rule_count(len(chains) + len(jumps))
    return chains + jumps


def _addresses(flag: str, networks: Sequence[IPv4Network | IPv6Network], version: int) -> list[str]:
    return [f"{flag} {network}" for network in networks if network.version == version]


def _ports(flag: str, ranges: Sequence[range], plain: bool = False) -> list[str]:
    spans = [f"{ports.start}:{ports[-1]}" if len(ports) > 1 else str(ports.start) for ports in ranges]
    if len(spans) == 1 and plain:
        return [f"{flag[:-1]} {spans[0]}"]  # cheaper for the packets that do not match
    return [f"-m multiport {flag} {','.join(spans[at : at + _RANGES])}" for at in range(0, len(spans), _RANGES)]


def _matches(selector: Selector, version: int) -> Iterator[str]:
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


def _exclusions(selector: Selector, version: int) -> Iterator[str]:
    yield from _addresses("-s", selector.exclude_source, version)
    yield from _addresses("-d", selector.exclude_destination, version)
    for protocol in sorted(WITH_PORTS.intersection(selector.protocols or WITH_PORTS)):
        yield from (f"-p {protocol} {match}" for match in _ports("--ports", selector.exclude_port))
