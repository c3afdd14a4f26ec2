"""Tunnels and mirrors around an IP packet, built byte by byte. test_wrapped.py has tshark confirm each."""

import struct
from ipaddress import ip_address
from typing import NamedTuple

from ipdmark._flows.flow import Tunnel

ENDS = {4: ("203.0.113.1", "203.0.113.2"), 6: ("2001:db8:e::1", "2001:db8:e::2")}
UDP, GRE = 17, 47
IP_IN_IP = {4: 4, 6: 41}  # the protocol, by the inner packet's version


def ip(protocol, body, source="192.0.2.2", destination="198.51.100.2", number=0, ttl=64, fragment=0):
    ends = ip_address(source).packed + ip_address(destination).packed
    if ":" in source:
        return struct.pack("!IHBB", 6 << 28, len(body), protocol, ttl) + ends + body
    return struct.pack("!BBHHHBBH", 0x45, 0, 20 + len(body), number % 65536, fragment, ttl, protocol, 0) + ends + body


def datagram(source_port, destination_port, payload=b"", checksum=0):
    return struct.pack("!4H", source_port, destination_port, 8 + len(payload), checksum) + payload


def ethertype(packet):
    return b"\x08\x00" if packet[0] >> 4 == 4 else b"\x86\xdd"


def ethernet(packet, *vlans, sender=1):
    tags = b"".join(struct.pack("!HH", 0x8100, vlan) for vlan in vlans)
    return bytes([2, 0, 0, 0, 0, 9, 2, 0, 0, 0, 0, sender]) + tags + ethertype(packet) + packet


class Wrapper(NamedTuple):
    type: str
    id: int | None
    port: int | None  # UDP's; GRE and IP in IP have none
    head: str  # hexadecimal, where T stands for the packet's ethertype
    link: bool = True  # Ethernet comes before the packet

    def around(self, packet, version=4, source_port=50000, vlans=(), **fields):
        body = bytes.fromhex(self.head.replace("T", ethertype(packet).hex()))
        body += ethernet(packet, *vlans) if self.link else packet
        if self.port:
            return ip(UDP, datagram(source_port, self.port, body), *ENDS[version], **fields)
        if self.head:
            return ip(GRE, body, *ENDS[version], **fields)
        return ip(IP_IN_IP[packet[0] >> 4], body, *ENDS[version], **fields)

    def tunnel(self, version=4):
        return Tunnel(self.type, *map(ip_address, ENDS[version]), self.id)


WRAPPERS = {
    "erspan 1": Wrapper("ERSPAN", None, None, "0000 88be"),
    "erspan 2": Wrapper("ERSPAN", 7, None, "1000 88be 00000001 1005 0007 00000003"),
    "erspan 3": Wrapper("ERSPAN", 7, None, "1000 22eb 00000001 2005 0007 12345678 0000 0006"),
    "erspan 3 with a subheader": Wrapper(
        "ERSPAN", 7, None, "1000 22eb 00000001 2005 0007 12345678 0000 0007 0c00000000000000"
    ),
    "erspan 3 of ip": Wrapper("ERSPAN", 7, None, "1000 22eb 00000001 2005 0007 12345678 0000 0806", link=False),
    "gre": Wrapper("GRE", None, None, "0000 T", link=False),
    "gre with options": Wrapper("GRE", 2**32 - 1, None, "b000 T 00000000 ffffffff 00000001", link=False),
    "gre with routes": Wrapper("GRE", None, None, "4000 T 00000000 08000004 c0000201 00000000", link=False),
    "gre of ethernet": Wrapper("GRE", 0, None, "2000 6558 00000000"),
    "gre of mpls": Wrapper("GRE", None, None, "0000 8847 00010140", link=False),
    "ip in ip": Wrapper("IP-in-IP", None, None, "", link=False),
    "tzsp": Wrapper("TZSP", None, 37008, "0100 0001 01"),
    "tzsp with tags": Wrapper("TZSP", None, 37008, "0100 0001 00 2804 00000001 2902 0101 00 01"),
    "vxlan": Wrapper("VXLAN", 42, 4789, "08000000 00002a00"),
    "vxlan with a group": Wrapper("VXLAN", 2**24 - 1, 4789, "88000005 ffffff00"),
    "vxlan on linux's port": Wrapper("VXLAN", 42, 8472, "08000000 00002a00"),
    "vxlan-gpe": Wrapper("VXLAN-GPE", 42, 4790, "0c000003 00002a00"),
    "geneve": Wrapper("Geneve", 42, 6081, "0000 6558 00002a00"),
    "geneve of ip, with options": Wrapper("Geneve", 42, 6081, "0300 T 00002a00 01080102 0000000000000001", link=False),
    "gtp-u": Wrapper("GTP-U", 9, 2152, "30ff 0400 00000009", link=False),
    "gtp-u of ethernet": Wrapper("GTP-U", 9, 2152, "30ff 0400 00000009"),
    "gtp-u with a sequence": Wrapper("GTP-U", 9, 2152, "32ff 0400 00000009 0001 00 85", link=False),
    "gtp-u with extensions": Wrapper(
        "GTP-U", 9, 2152, "34ff 0400 00000009 0000 00 85 01 1009 c0 01 0001 00", link=False
    ),
}
