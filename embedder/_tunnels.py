"""The router's own tunnels. A packet that enters one meets our rules twice: as itself, and inside another."""

import socket
import time
from contextlib import suppress
from typing import NamedTuple

from ipdmark._config.selector import Selector
from ipdmark._flow import PROTOCOLS, Flow

from . import _netlink
from ._netlink import inside, text_of

_PROTOCOLS = {4, 41, 47, 50, 51, 97, 108, 115, 137}  # IP in IP, GRE, IPsec, EtherIP, IPComp, L2TP and MPLS
_KINDS = {
    *("vxlan", "geneve", "bareudp", "wireguard", "gtp", "xfrm", "vti", "vti6", "ipip", "sit", "ip6tnl"),
    *("gre", "gretap", "erspan", "ip6gre", "ip6gretap", "ip6erspan"),
}
_PORT_ATTRIBUTES = {"vxlan": 15, "geneve": 5, "bareudp": 1}  # as in linux/if_link.h
_GET_LINK, _LINK_HEADER = 18, 16
_MASTER, _LINK_INFO = 10, 18
_INFO_KIND, _INFO_DATA = 1, 2
_FRESH = 1.0  # seconds for which a list of the devices serves


class _Devices(NamedTuple):
    entrances: set[int]  # the indices of tunnel devices, and of the bridges that they belong to
    ports: set[int]  # to which those that use UDP send


def _devices() -> _Devices:
    found = _Devices(set(), set())
    with suppress(OSError):
        for body in _netlink.ask(socket.NETLINK_ROUTE, _GET_LINK, bytes(_LINK_HEADER)):
            fields = body[_LINK_HEADER:]
            if (kind := text_of(inside(fields, _LINK_INFO, _INFO_KIND))) in _KINDS:
                indices = body[4:8], inside(fields, _MASTER)
                found.entrances.update(memoryview(index).cast("I")[0] for index in indices if index)
            if kind in _PORT_ATTRIBUTES:
                found.ports.add(int.from_bytes(inside(fields, _LINK_INFO, _INFO_DATA, _PORT_ATTRIBUTES[kind])))
    return found


class Tunnels:
    """A tunnel's outer flow is marked only if a selector means it, and while no marked flow enters a tunnel."""

    def __init__(self) -> None:
        self.entered = False  # by a marked flow
        self._devices, self._listed_at = _Devices(set(), set()), -_FRESH

    def entrances(self) -> set[int]:
        return self._current().entrances

    def is_outer(self, flow: Flow, has_owner: bool) -> bool:
        """For a flow that the router sends. It `has_owner` if a program's socket sent it."""
        if flow.protocol != PROTOCOLS["udp"]:
            return flow.protocol in _PROTOCOLS
        return not has_owner or flow.destination_port in self._current().ports

    def may_mark(self, selector: Selector) -> bool:
        """An outer packet inherits the inner one's firewall mark, so that alone does not mean a tunnel."""
        addressed = any(network.prefixlen for network in (*selector.source, *selector.destination))
        by_port = selector.source_port or selector.destination_port
        meant = addressed or by_port or selector.out_interface or _PROTOCOLS.intersection(selector.protocol)
        return bool(meant) and not self.entered

    def _current(self) -> _Devices:
        if time.monotonic() - self._listed_at >= _FRESH:
            self._devices, self._listed_at = _devices(), time.monotonic()
        return self._devices
