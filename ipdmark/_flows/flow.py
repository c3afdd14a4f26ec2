"""A flow's name, and the record that packets travel in. `_c/headers.h` and `_c/packet.h` have the same layouts."""

import struct
from collections.abc import Callable, Sequence
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple, Self

import numpy as np

IDENTITY = 38  # bytes that tell flows apart; then come ICMP's type and code, or `bare` and TCP's flags
NAME = IDENTITY + 2
NAMED = np.dtype([("time", "i8"), ("flow", f"V{IDENTITY}"), ("icmp", "V2")])
PACKET = np.dtype(
    [
        *NAMED.descr,
        ("network", "u8"),
        ("size", "u2"),
        ("print_top", "u2"),
        ("print", "u4"),
        ("stream", "u4"),
        ("vantage", "u2"),
        ("tap", "u1"),
        ("wraps", "?"),
    ]
)
TUNNEL_TYPES = "", "VXLAN", "VXLAN-GPE", "Geneve", "GTP-U", "TZSP", "GRE", "ERSPAN", "IP-in-IP"  # as in tunnels.h
PROTOCOLS = {
    "icmp": 1,
    "tcp": 6,
    "udp": 17,
    "dccp": 33,
    "gre": 47,
    "esp": 50,
    "ah": 51,
    "ipv6-icmp": 58,
    "sctp": 132,
    "udplite": 136,
}
WITH_PORTS = frozenset(PROTOCOLS[name] for name in ("tcp", "udp", "dccp", "sctp", "udplite"))
ICMP = PROTOCOLS["icmp"], PROTOCOLS["ipv6-icmp"]

_NAMES = {number: name.upper().replace("V6", "v6") for name, number in PROTOCOLS.items()}
_LAYOUT = struct.Struct("!16s16sHHBBBB")


def unpack_address(packed: bytes, version: int) -> IPv4Address | IPv6Address:
    return ip_address(packed[:4] if version == 4 else packed)


class Tunnel(NamedTuple):
    """A tunnel or a remote mirror. Its `id` is the network, key, session or endpoint that its header names."""

    type: str
    source: IPv4Address | IPv6Address | None
    destination: IPv4Address | IPv6Address | None
    id: int | None

    def __str__(self) -> str:
        name = self.type if self.id is None else f"{self.type} {self.id}"
        return f"{name} ({self.source} > {self.destination})" if self.source else f"{name} tunnel"


def whereabouts(vlans: Sequence[int], tunnels: Sequence[Tunnel]) -> str:
    """Such as "in VLAN 5 in VXLAN 42 (192.0.2.1 > 192.0.2.2)", or nothing."""
    networks = [f"VLAN {'.'.join(map(str, vlans))}"] if vlans else []
    return " ".join(f"in {network}" for network in [*networks, *reversed(tunnels)])


class Flow(NamedTuple):
    """One direction of a conversation. Ports are 0 where the protocol has none."""

    source: IPv4Address | IPv6Address
    source_port: int
    destination: IPv4Address | IPv6Address
    destination_port: int
    protocol: int
    icmp_type: int = 0
    icmp_code: int = 0
    vlans: tuple[int, ...] = ()  # this and the next begin with the outermost
    tunnels: tuple[Tunnel, ...] = ()

    @classmethod
    def unpack(cls, name: bytes) -> Self:
        """From the identity bytes, with or without the ICMP type and code."""
        source, destination, sport, dport, protocol, version, *icmp = _LAYOUT.unpack(name[:NAME].ljust(NAME, b"\0"))
        source, destination = unpack_address(source, version), unpack_address(destination, version)
        details = icmp if protocol in ICMP else ()
        return cls(source, sport, destination, dport, protocol, *details)

    def identity(self) -> bytes:
        addresses = self.source.packed, self.destination.packed
        ports = self.source_port, self.destination_port
        return _LAYOUT.pack(*addresses, *ports, self.protocol, self.source.version, 0, 0)[:IDENTITY]

    @property
    def protocol_name(self) -> str:
        """As Suricata spells it."""
        return _NAMES.get(self.protocol, str(self.protocol))

    def __str__(self) -> str:
        source = endpoint(str(self.source), self.source_port)
        destination = endpoint(str(self.destination), self.destination_port)
        return f"{self.protocol_name} {source} > {destination} {whereabouts(self.vlans, self.tunnels)}".rstrip()


Namer = Callable[[bytes], Flow]  # from the bytes of a flow's name and its network


def name_of(flow: Flow) -> bytes:
    """With the ICMP type and code, as `Flow.unpack` takes it."""
    return flow.identity() + bytes([flow.icmp_type, flow.icmp_code])


def endpoint(address: str, port: int) -> str:
    if not port:
        return address
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"
