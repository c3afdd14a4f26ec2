"""The packets that open a connection, and that a challenge may hold although conntrack has not confirmed them.

Each packet that comes while the first is held starts a conntrack entry of its own. As they leave, the kernel merges
those entries if NAT has made the same of them all, which it does unless it goes by chance. Some kernels merge them only
for UDP, and drop the later packets of the others. For TCP that costs at most a copy of the SYN.
"""

import platform
import re

from ipdmark._flows.flow import PROTOCOLS

from .matches import as_set

_OLD_WAY, _NEW_WAY = (6, 1), (7, 3)  # kernels that are known to merge pings; some between them have neither way
_ICMP = {4: PROTOCOLS["icmp"], 6: PROTOCOLS["ipv6-icmp"]}


def _merged_protocols(version: int) -> list[int]:
    release = tuple(map(int, re.findall(r"\d+", platform.release())[:2]))
    merges_pings = release == _OLD_WAY or release >= _NEW_WAY
    return [PROTOCOLS["udp"], _ICMP[version]] if merges_pings else [PROTOCOLS["udp"]]


def for_nftables(version: int) -> list[str]:
    """Copies of a broadcast or multicast packet share their entry, and the kernel drops such a packet from a queue."""
    kinds = "tcp flags & (syn | ack) == syn", f"meta l4proto {as_set(_merged_protocols(version))}"
    return [f"ct state new ct status & confirmed == 0 meta pkttype host {kind}" for kind in kinds]


def for_iptables(version: int) -> list[str]:
    kinds = "-p tcp --syn", *(f"-p {protocol}" for protocol in _merged_protocols(version))
    return [f"{kind} -m conntrack --ctstate NEW -m pkttype --pkt-type unicast" for kind in kinds]
