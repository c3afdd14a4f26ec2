"""A flow's name, and the record that packets travel in. `_c/headers.h` has the same layout."""

import struct
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple, Self

import numpy as np

IDENTITY = 38  # bytes that tell flows apart; then come ICMP's type and code, or whether the packet is bare
PACKET = np.dtype([("time", "i8"), ("flow", f"V{IDENTITY}"), ("icmp", "V2")])
PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17, "dccp": 33, "gre": 47, "esp": 50, "ah": 51, "ipv6-icmp": 58}
PROTOCOLS |= {"sctp": 132, "udplite": 136}
WITH_PORTS = frozenset(PROTOCOLS[name] for name in ("tcp", "udp", "dccp", "sctp", "udplite"))

_NAMES = {number: name.upper().replace("V6", "v6") for name, number in PROTOCOLS.items()}
_LAYOUT = struct.Struct("!16s16sHHBBBB")


class Flow(NamedTuple):
    """One direction of a conversation. Ports are 0 where the protocol has none."""

    source: IPv4Address | IPv6Address
    source_port: int
    destination: IPv4Address | IPv6Address
    destination_port: int
    protocol: int
    icmp_type: int = 0
    icmp_code: int = 0

    @classmethod
    def unpack(cls, name: bytes) -> Self:
        """From the identity bytes, with or without the ICMP type and code."""
        source, destination, sport, dport, protocol, version, *icmp = _LAYOUT.unpack(name.ljust(40, b"\0"))
        size = 4 if version == 4 else 16
        details = icmp if protocol in (PROTOCOLS["icmp"], PROTOCOLS["ipv6-icmp"]) else ()
        return cls(ip_address(source[:size]), sport, ip_address(destination[:size]), dport, protocol, *details)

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
        return f"{self.protocol_name} {source} > {endpoint(str(self.destination), self.destination_port)}"


def endpoint(address: str, port: int) -> str:
    if not port:
        return address
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"
