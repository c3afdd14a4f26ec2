"""MPLS and GTP-U do not say whether IP or Ethernet follows, and a MAC address may begin as an IP header does."""

import random
import struct
from ipaddress import ip_address
from pathlib import Path

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6

from tests.unit.captures import MS, T0, Ng, Reading, pcap, pcap_record
from tests.unit.wrappers import datagram, ethernet, ethertype, ip

pytestmark = pytest.mark.usefixtures("in_tmp_path")

CARRIERS = {
    "mpls": lambda payload: bytes(12) + bytes.fromhex("8847 00010140") + payload,
    "gtp-u": lambda payload: ethernet(ip(17, datagram(1, 2152, bytes.fromhex("30ff 0400 00000009") + payload))),
}
NOT_IP = ["0806 0001 0800 0604 0001", "88cc 0207", "8809 0101", "0026 424203 00", "8100 0005 0806 0001 0800"]
carriers = pytest.mark.parametrize("carrier", CARRIERS.values(), ids=CARRIERS)
snaplens = pytest.mark.parametrize("snaplen", [128, None])


def packet(source, destination):
    header = (IPv6 if ":" in source else IP)(src=source, dst=destination)
    return bytes(header / UDP(sport=7, dport=9) / bytes(200))


def addresses(count=4000):
    """Pairs of MAC addresses, the first of which is one host's, and begins with 4 or 6."""
    rng = random.Random(1)
    return [bytes([rng.choice([0x40, 0x60]) + 2 * rng.randrange(8)]) + rng.randbytes(11) for _ in range(count)]


def inner_sources(frames, snaplen):
    Path("in").write_bytes(pcap((T0 + n * 3000 * MS, frame[:snaplen]) for n, frame in enumerate(frames)))
    return [str(flow.source) for flow in Reading("in").flows if flow.destination_port != 2152]


@carriers
@snaplens
@pytest.mark.parametrize("ends", [("10.0.0.1", "10.0.0.2"), ("2001:db8::1", "2001:db8::2")])
def test_ethernet_gives_its_own_packet_whatever_its_addresses(carrier, snaplen, ends):
    inner = packet(*ends)
    frames = [carrier(macs + ethertype(inner) + inner) for macs in addresses()]
    assert inner_sources(frames, snaplen) == [ends[0]] * len(frames)


@carriers
@snaplens
def test_ethernet_with_no_ip_in_it_makes_up_no_flow(carrier, snaplen):
    bodies = [bytes.fromhex(start).ljust(48, b"\0") for start in NOT_IP]
    assert inner_sources([carrier(macs + body) for macs in addresses() for body in bodies], snaplen) == []


@carriers
@pytest.mark.parametrize(
    "ends",
    [
        *((source, "10.0.0.2") for source in ("8.0.69.1", "134.221.96.1", "129.0.0.5", "8.6.0.1", "136.71.1.1")),
        *((f"2001:db8:{group}::1", "2001:db8::2") for group in ("800", "86dd", "8100", "8847", "1")),
    ],
)
def test_ip_whose_source_looks_like_an_ethertype_stays_ip(carrier, ends):
    assert inner_sources([carrier(packet(*ends))], None) == [ends[0]]


LIKE_TYPES = ["0800", "0800 45", "86dd", "86dd 60", "0806", "8100", "88", "89", "0026", ""]


def random_packet(rng):
    """Its source, and a packet in which that often reads as an ethertype. Half of IPv4's checksums are zero."""
    protocol, size = rng.choice([6, 17, 50]), rng.randrange(20, 1400)
    transport = struct.pack("!HHHH4xBB", 7, 9, size, 1, 0x50, 0x10) + rng.randbytes(size - 14)
    like_type = bytes.fromhex(rng.choice(LIKE_TYPES))
    if rng.random() < 0.5:
        source = (b"\x20" + rng.randbytes(3) + like_type + rng.randbytes(12))[:16]
        header = struct.pack("!IHBB", 6 << 28 | rng.getrandbits(28), size, protocol, 64) + source
        return source, header + b"\x2a" + rng.randbytes(15) + transport
    source, options = (like_type + rng.randbytes(4))[:4], b"\1" * rng.choice([0, 0, 0, 4, 12])
    start = struct.pack("!BxHH2xBB", 0x45 + len(options) // 4, 20 + len(options) + size, size, 64, protocol)
    rest = source + rng.randbytes(4) + options
    checksum = rng.choice([0, -int.from_bytes(start + rest) % 0xFFFF])
    return source, start + checksum.to_bytes(2) + rest + transport


@carriers
@pytest.mark.parametrize("is_ng", [False, True], ids=["pcap", "pcapng"])
def test_ip_stays_ip_whatever_its_addresses_snap_length_and_checksum(carrier, is_ng):
    rng, ng, sources = random.Random(1), Ng(), []
    records = [ng.section() + ng.interface() if is_ng else pcap([])]
    for n in range(5000):
        source, inner = random_packet(rng)
        whole, time = carrier(inner), T0 + n * 3000 * MS
        frame = whole[: rng.choice([96, 128, 256, rng.randrange(96, 1500), None])]
        lost = len(whole) - len(frame)
        records.append(ng.packet(time, frame, lost=lost) if is_ng else pcap_record(time, frame, lost=lost))
        sources.append(ip_address(source))
    Path("in").write_bytes(b"".join(records))
    read = {flow.source for flow in Reading("in").flows}
    assert [source for source in sources if source not in read] == []


@carriers
def test_ipv6_stays_ip_in_a_capture_that_hides_that_it_was_cut(carrier):
    assert inner_sources([carrier(packet("2001:db8:8812::1", "2001:db8::2"))], 128) == ["2001:db8:8812::1"]
