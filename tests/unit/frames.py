"""Frames of every supported link type, with scapy building the headers."""

import struct

from scapy.contrib.mpls import MPLS
from scapy.layers.l2 import LLC, SNAP, CookedLinux, CookedLinuxV2, Dot1AD, Dot1Q, Dot3, Ether, Loopback
from scapy.layers.ppp import HDLC, PPPoE

MACS = {"src": "02:00:00:00:00:01", "dst": "02:00:00:00:00:02"}  # given, so that scapy looks nothing up
PACKET_BYTES = {0x0800: 28, 0x86DD: 48}


def nflog(kind, time=None, endian="<", family=None):
    """What comes before the packet. Its length is given as that of an empty UDP packet."""

    def attribute(name, value):
        return struct.pack(endian + "HH", 4 + len(value), name) + value + bytes(-len(value) % 4)

    header = bytes([family or (2 if kind == 0x0800 else 10), 0, 0, 5]) + attribute(1, kind.to_bytes(2) + b"\2\0")
    stamp = attribute(3, struct.pack("!QQ", time // 10**9, time % 10**9 // 1000)) if time else b""
    return header + attribute(10, b"label\0") + stamp + struct.pack(endian + "HH", 4 + PACKET_BYTES[kind], 9)


def _rarer_headers(version):
    """In hexadecimal, where M stands for two MAC addresses, T for the ethertype, and S for LLC and SNAP with it."""
    nlpid, family, solaris = ("cc", "02", "02") if version == 4 else ("8e", "18", "1a")
    wifi = "0000 M 020000000003 0000"
    return [
        (1, "M 8926 80010002 T"),  # VN-Tag
        (1, "M 8926 80010002 8100 0005 T"),
        (1, "M 8903 0060 M 8100 0005 T"),  # FabricPath
        (1, "M 88a8 0007 88e7 00000009 M T"),  # provider backbone
        (1, "M 893f 000000010000 T"),  # E-Tag
        (1, "M 8909 0101 0001 0007 T"),  # Cisco's security group
        (1, "M 892f 0040 0001 T"),  # HSR
        (1, "M 22f3 0020 0001 0002 M T"),  # TRILL
        (1, "M 22f3 0060 0001 0002 00000000 M T"),
        (1, "M 88e5 0000 00000001 T"),  # MACsec, signed only
        (1, "M 88e5 2000 00000001 0200000000010001 T"),
        (1, f"M 894f 0fc6 01 0{1 if version == 4 else 2} 000001ff {'00' * 16}"),  # NSH
        (1, "M 894f 0fc2 02 03 000001ff M T"),
        (1, "M d28b 0001 0010 0000000100000002 T"),  # Arista's timestamps
        (1, "M d28b 0001 0020 000100000002 T"),
        (1, "M 8847 00010140 00000001 M T"),  # a pseudowire
        (1, "M 8847 00010140 00000c000002 00000c000001 T"),  # with no control word
        (50, "0f00 T"),  # Cisco's HDLC
        (9, "8f00 T"),
        (10, "50 M S"),
        (105, f"0801 {wifi} S"),
        (105, f"8803 {wifi} 020000000004 0000 S"),
        (105, f"8881 {wifi} 0000 00000000 S"),
        (105, f"8801 {wifi} 8000 M 00{0x24 if version == 4 else 0x38:02x} S"),  # an A-MSDU
        (127, f"0000 0800 00000000 0801 {wifi} S"),
        (127, f"0000 0900 02000000 20 8801 {wifi} 0000 0000 S"),  # with padding
        (192, f"0000 0800 69000000 0801 {wifi} S"),
        (192, "0000 0800 01000000 M T"),
        (107, f"1841 03 {nlpid}"),
        (107, "1841 03 00 80 000000 T"),
        (107, "1841 T"),
        (109, f"{family}000000 00000001 00000000"),
        (117, f"3d {family} 0000 656d30 {'00' * 57}"),
        (226, f"01 {solaris} 0000 {PACKET_BYTES[0x0800 if version == 4 else 0x86DD]:08x} {'00' * 16}"),
    ]


def link_headers(version):
    """Pairs of a link type and the bytes that go before an IP packet of this version."""
    kind, ppp, family = (0x0800, b"\x21", 2) if version == 4 else (0x86DD, b"\x57", 30)
    snap = LLC(dsap=0xAA, ssap=0xAA, ctrl=3) / SNAP(code=kind)
    headers = [
        (1, Ether(**MACS, type=kind)),
        (1, Ether(**MACS) / Dot1Q(vlan=5, type=kind)),
        (1, Ether(**MACS) / Dot1AD(vlan=7) / Dot1Q(vlan=5) / Dot1Q(vlan=6, type=kind)),
        (1, Ether(**MACS, type=0x9100) / Dot1Q(type=kind)),
        (1, Ether(**MACS) / Dot1Q(type=0x8864) / PPPoE(sessionid=3, len=200) / (b"\0" + ppp)),
        (1, Ether(**MACS, type=0x8847) / MPLS(label=16, s=0) / MPLS(label=17, s=1)),
        (1, Dot3(**MACS, len=100) / snap),
        (113, CookedLinux(proto=kind)),
        (113, CookedLinux(proto=0x8100) / Dot1Q(type=kind)),
        (113, CookedLinux(proto=4) / snap),
        (276, CookedLinuxV2(proto=kind)),
        (0, Loopback(type=family)),
        (0, family.to_bytes(4, "big")),
        (108, (2 if version == 4 else 24).to_bytes(4, "big")),
        (9, b"\0" + ppp),
        (9, ppp),
        (9, b"\x02\x81" + bytes(MPLS(s=1))),
        (50, HDLC() / (b"\0" + ppp)),
        (51, PPPoE(sessionid=3, len=200) / (b"\0" + ppp)),
        (104, b"\x0f\0" + kind.to_bytes(2, "big")),
        *((link, b"") for link in (12, 14, 101, 228 if version == 4 else 229)),
    ]
    for link, text in _rarer_headers(version):
        text = text.replace("S", "aaaa03 000000 T").replace("T", f"{kind:04x}")
        headers.append((link, bytes.fromhex(text.replace("M", "02aabbccdd02 02aabbccdd01"))))
    headers += [(239, nflog(kind)), (239, nflog(kind, family=7)), (239, nflog(kind, endian=">"))]
    return [(link, bytes(header)) for link, header in headers]
