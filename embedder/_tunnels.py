"""The router's own tunnels. A packet that enters one meets our rules twice: as itself, and inside another."""

import time
from typing import NamedTuple

from ipdmark._config.selector import Selector
from ipdmark._daemon.devices import devices
from ipdmark._flows.flow import PROTOCOLS, Flow

from ._engine.matcher import TunnelSigns
from ._selectors.matching import as_ranges

_PROTOCOLS = {4, 41, 47, 50, 51, 97, 108, 115, 137}  # IP in IP, GRE, IPsec, EtherIP, IPComp, L2TP and MPLS
_KINDS = {
    *("vxlan", "geneve", "bareudp", "wireguard", "gtp", "xfrm", "vti", "vti6", "ipip", "sit", "ip6tnl"),
    *("gre", "gretap", "erspan", "ip6gre", "ip6gretap", "ip6erspan"),
}
_FRESH = 1.0  # seconds for which a list of the devices serves,
_REST_PER_WORK = 20  # and so many times as long as it took to make


class _Devices(NamedTuple):
    entrances: set[int]  # the indices of tunnel devices, and of the bridges that they belong to
    ports: set[int]  # to which those that use UDP send


def _devices() -> _Devices:
    found = _Devices(set(), set())
    for device in devices():
        if device.kind in _KINDS:
            found.entrances.update(filter(None, (device.number, device.master)))
        if device.udp_port:
            found.ports.add(device.udp_port)
    return found


class Tunnels:
    """A tunnel's outer flow is marked only if a selector means it, and while no marked flow enters a tunnel."""

    def __init__(self) -> None:
        self.entered = False  # by a marked flow
        self._entered_at = 0  # when one was last seen to
        self._devices = _Devices(set(), set())
        self._stale_at = 0.0

    def note_entry(self) -> bool:
        """A marked flow enters a tunnel. Says whether that changes `entered`."""
        changes = not self.entered
        self.entered, self._entered_at = True, time.monotonic_ns()
        return changes

    def forget_entry(self, before: int) -> bool:
        """If the latest was noted before this time. Says whether that changes `entered`."""
        changes = self.entered and self._entered_at < before
        if changes:
            self.entered = False
        return changes

    def entrances(self) -> set[int]:
        return self._current().entrances

    def signs(self) -> TunnelSigns:
        """With which an engine tells the same of each packet."""
        found = self._current()
        return TunnelSigns(as_ranges(_PROTOCOLS), as_ranges(found.ports), as_ranges(found.entrances))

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
        if (began := time.monotonic()) >= self._stale_at:
            work = time.thread_time()
            self._devices = _devices()
            self._stale_at = began + _FRESH + _REST_PER_WORK * (time.thread_time() - work)
        return self._devices
