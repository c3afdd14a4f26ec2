"""Frames of every supported link type, with scapy building the headers."""

from scapy.contrib.mpls import MPLS
from scapy.layers.l2 import LLC, SNAP, CookedLinux, CookedLinuxV2, Dot1AD, Dot1Q, Dot3, Ether, Loopback
from scapy.layers.ppp import HDLC, PPPoE

MACS = {"src": "02:00:00:00:00:01", "dst": "02:00:00:00:00:02"}  # given, so that scapy looks nothing up


def link_headers(version):
    """Pairs of a link type and the bytes that go before an IP packet of this version."""
    kind, ppp, family = (0x0800, b"\x21", 2) if version == 4 else (0x86DD, b"\x57", 30)
    snap = LLC(dsap=0xAA, ssap=0xAA, ctrl=3) / SNAP(code=kind)
    headers = [
        (1, Ether(**MACS, type=kind)),
        (1, Ether(**MACS) / Dot1Q(vlan=5, type=kind)),
        (1, Ether(**MACS) / Dot1AD(vlan=7) / Dot1Q(vlan=5) / Dot1Q(vlan=6, type=kind)),
        (1, Ether(**MACS, type=0x9100) / Dot1Q(type=kind)),
        (1, Ether(**MACS) / Dot1Q(type=0x8864) / PPPoE(sessionid=3) / (b"\0" + ppp)),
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
        (51, PPPoE(sessionid=3) / (b"\0" + ppp)),
        (104, b"\x0f\0" + kind.to_bytes(2, "big")),
        *((link, b"") for link in (12, 14, 101, 228 if version == 4 else 229)),
    ]
    return [(link, bytes(header)) for link, header in headers]
