"""What the kernel's firewall holds just now: our own tables, and what of the operator's bears on them."""

import os
from contextlib import suppress
from typing import NamedTuple

from pyroute2 import NetlinkError, NFCTSocket

from .._netfilter import nftables
from .._netfilter.netlink import FAMILIES
from .._netfilter.nftables import BRIDGE, FORWARD, INET, OUTPUT
from . import legacy
from .table import LAST, Surroundings, queue_of

# The names of nftables' expressions, and of iptables' matches and targets.
_REDIRECTING = {"nat", "redir", "DNAT", "REDIRECT", "NETMAP"}
_INTERCEPTING = {"tproxy", "TPROXY"}
_OFFLOADING = {"flow_offload", "FLOWOFFLOAD"}
_VARYING = {nftables.RANDOM, "numgen", "statistic"}
_QUEUEING = {"queue", "NFQUEUE"}
_TRACKING = {
    *_REDIRECTING,
    *_OFFLOADING,
    *("ct", "masq", "synproxy", "connlimit"),
    *("conntrack", "state", "connmark", "connbytes", "connlabel", "helper"),
    *("MASQUERADE", "SNAT", "CONNMARK", "CONNSECMARK", "SYNPROXY"),
}


class Ours(NamedTuple):
    """One queue's tables, as the kernel packs them."""

    flags: list[bytes]
    chains: list[bytes]
    rules: list[bytes]


class Survey(NamedTuple):
    around: dict[int, Surroundings]  # by IP version
    last: bool  # nothing follows our chains at `forward` and `output`, and no rule but ours can feed our queue
    ours: Ours


def versions() -> list[int]:
    return [4, 6] if os.path.exists("/proc/net/if_inet6") else [4]


def _has_connections(version: int) -> bool:
    with suppress(OSError, NetlinkError), NFCTSocket(nfgen_family=FAMILIES[version]) as conntrack:
        return next(iter(conntrack.dump()), None) is not None
    return False


def survey(queue: int) -> Survey:
    tables, chains, rules = nftables.tables(), list(nftables.chains()), list(nftables.rules())
    owners = {table: queue_of(table) for table in tables}
    last = not any(
        chain.priority == LAST and chain.hook in (FORWARD, OUTPUT) and owners.get(chain.table) is None
        for chain in chains
    )
    around = {}
    for version in versions():
        families = FAMILIES[version], INET, BRIDGE
        theirs = (rule for rule in rules if rule.table.family in families and owners.get(rule.table) is None)
        in_legacy = legacy.uses(version)
        uses = frozenset(in_legacy or ()).union(*(rule.uses for rule in theirs))
        unseen = in_legacy is None and _has_connections(version)  # which is then all that there is to go by
        last &= in_legacy is not None and not uses & _QUEUEING
        around[version] = Surroundings(
            tracking=unseen or bool(uses & _TRACKING),
            redirecting=unseen or bool(uses & _REDIRECTING),
            intercepting=bool(uses & _INTERCEPTING),
            offloading=bool(uses & _OFFLOADING),
            varying=unseen or bool(uses & _VARYING),
        )
    ours = Ours(
        flags=[flags for table, flags in tables.items() if owners[table] == queue],
        chains=[chain.packed for chain in chains if owners.get(chain.table) == queue],
        rules=[rule.packed for rule in rules if owners.get(rule.table) == queue],
    )
    return Survey(around, last, ours)
