"""The compiled header parser names the flows of packets that scapy builds."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers import inet6
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_NOP
from scapy.layers.ipsec import AH
from scapy.layers.sctp import SCTP

from ipdmark._capture import parse
from ipdmark._capture._parser import Parser
from ipdmark._capture.skips import Skips
from ipdmark._flows.flow import Flow
from tests.unit.captures import ARP, MS, T0, Ng, Reading, pcap, tshark, udp
from tests.unit.frames import link_headers, nflog

LINKS = {version: link_headers(version) for version in (4, 6)}
TRUNCATED = 3
EXTENSIONS = {
    0: lambda size, nh: inet6.IPv6ExtHdrHopByHop(nh=nh, options=[inet6.PadN(optdata=bytes(size))]),
    60: lambda size, nh: inet6.IPv6ExtHdrDestOpt(nh=nh, options=[inet6.PadN(optdata=bytes(size))]),
    43: lambda size, nh: inet6.IPv6ExtHdrRouting(nh=nh, addresses=["2001:db8::9"] * (size % 3)),
    51: lambda size, nh: AH(nh=nh, payloadlen=4, icv=bytes(12)),
}


def parsed(link, frames):
    out = np.empty(len(frames) + 1, parse.ENTRY)
    _, count = Parser().entries(bytearray(pcap([(T0, frame) for frame in frames], link=link)), out)
    assert count == len(out)
    return out[1:]


def flow_of(entry):
    return Flow.unpack(entry["flow"].tobytes() + entry["icmp"].tobytes())


@st.composite
def packets(draw, offset=0, more=False):
    """A link type, a frame, its flow, its fragment number, and the length that is needed to name the flow."""
    version = draw(st.sampled_from([4, 6]))
    source, destination = (draw(st.ip_addresses(network="0.0.0.0/0" if version == 4 else "2000::/3")) for _ in range(2))
    sport, dport, number = (draw(st.integers(0, 65535)) for _ in range(3))
    protocol = draw(st.sampled_from([6, 17, 132, 47, 50, 1 if version == 4 else 58]))
    if layer := {6: TCP, 17: UDP, 132: SCTP}.get(protocol):
        body = layer(sport=sport, dport=dport, chksum=0)
        flow = Flow(source, sport, destination, dport, protocol)
    elif protocol in (1, 58):
        body, flow = ICMP(type=3, code=sport % 16), Flow(source, 0, destination, 0, protocol, 3, sport % 16)
    else:
        body, flow = b"\xff" * 8, Flow(source, 0, destination, 0, protocol)

    addresses = {"src": str(source), "dst": str(destination)}
    if version == 4:
        options = [IPOption_NOP()] * draw(st.integers(0, 40))
        ip = bytes(IP(**addresses, proto=protocol, options=options, id=number, frag=offset, flags=int(more)))
        number |= protocol << 16
    else:
        ip, following, number = b"", protocol, number * 65537
        if offset or more:
            ip, following = bytes(inet6.IPv6ExtHdrFragment(nh=protocol, offset=offset, m=more, id=number)), 44
        for extension in draw(st.lists(st.sampled_from(list(EXTENSIONS)), max_size=3)):
            ip, following = bytes(EXTENSIONS[extension](draw(st.integers(0, 30)), following)) + ip, extension
        ip = bytes(inet6.IPv6(**addresses, nh=following)) + ip
    link, header = draw(st.sampled_from(LINKS[version]))
    return link, header + ip + bytes(body), flow, number, len(header + ip) + (4 if layer else 0)


@settings(max_examples=250)
@given(packets())
def test_a_packet_names_its_flow_however_it_is_cut(packet):
    link, frame, flow, _, needed = packet
    cuts = parsed(link, [frame[:size] for size in range(len(frame) + 1)])
    assert (cuts[-1]["kind"], flow_of(cuts[-1])) == (parse.WHOLE, flow)
    assert (cuts["kind"][needed:] == parse.WHOLE).all()
    assert set(cuts["kind"].tolist()) == {TRUNCATED, parse.WHOLE}
    assert set(cuts["flow"][cuts["kind"] == parse.WHOLE].tolist()) == {flow.identity()}


@pytest.mark.parametrize("ip", [IP(), IP(options=[IPOption_NOP()] * 8), inet6.IPv6() / inet6.IPv6ExtHdrDestOpt()])
@pytest.mark.parametrize("options", [[], [("Timestamp", (1, 2))]])
def test_tcp_with_no_payload_is_known_by_its_lengths_and_stays_in_its_flow(ip, options):
    bare = bytes(ip / TCP(options=options, chksum=0))
    data = bytes(ip / TCP(options=options, chksum=0) / b"x")
    padded, snapped, ports_only = bare + bytes(6), data[: len(bare)], bare[: len(ip) + 4]
    entries = parsed(101, [bare, padded, data, snapped, ports_only])
    assert [entry["icmp"].tobytes()[0] for entry in entries] == [1, 1, 0, 0, 0]
    assert len(set(map(flow_of, entries))) == 1


@pytest.mark.parametrize("ip", [IP(), inet6.IPv6()])
def test_a_tunnelled_acknowledgement_is_known_by_its_size_and_stays_in_its_flow(ip):
    in_wireguard = {"an acknowledgement": 96, "a keystroke": 128}
    entries = parsed(101, [bytes(ip / UDP(chksum=0) / bytes(size))[:60] for size in in_wireguard.values()])
    assert [entry["icmp"].tobytes()[0] for entry in entries] == [1, 0]
    assert len(set(map(flow_of, entries))) == 1


@given(packets(more=True))
def test_a_first_fragment_names_its_flow(packet):
    link, frame, flow, number, _ = packet
    (entry,) = parsed(link, [frame])
    assert (entry["kind"], flow_of(entry), entry["datagram"]) == (parse.FIRST_FRAGMENT, flow, number)


@given(st.tuples(st.integers(1, 8191), st.booleans()).flatmap(lambda fragment: packets(*fragment)))
def test_a_later_fragment_has_no_ports(packet):
    link, frame, flow, number, _ = packet
    (entry,) = parsed(link, [frame])
    assert (entry["kind"], entry["datagram"]) == (parse.LATER_FRAGMENT, number)
    assert flow_of(entry) == Flow(flow.source, 0, flow.destination, 0, flow.protocol)


def test_every_link_type_leads_to_the_packet_that_tshark_sees(tmp_path):
    ips = {4: IP(src="192.0.2.1", dst="192.0.2.2"), 6: inet6.IPv6(src="::1", dst="::2")}
    frames = [(link, header + bytes(ips[v] / UDP(sport=7, dport=9))) for v in ips for link, header in LINKS[v]]
    with open(tmp_path / "all", "wb") as file:
        for number, (link, frame) in enumerate(frames):
            ng = Ng(">" if link == 239 and not frame[4] else "<")  # tshark takes NFLOG's byte order from the file's
            file.write(ng.section() + ng.interface(link) + ng.packet(T0 + number * 10**11, frame))
    assert [flow.source_port for flow in Reading(tmp_path / "all").flows] == [7] * len(frames)
    theirs = tshark(tmp_path / "all", "udp.srcport", "frame.protocols")
    assert [row["frame.protocols"] for row in theirs if row["udp.srcport"] != "7"] == []


def test_nflog_gives_the_kernels_time_unless_the_records_were_moved(tmp_path):
    frames = [nflog(0x0800, time) + udp()[14:] for time in (T0 - 900 * MS, T0 - 1000, T0 - 10**13, None)]
    (tmp_path / "log").write_bytes(pcap(((T0, frame) for frame in frames), link=239))
    assert Reading(tmp_path / "log").times == [T0 - 900 * MS, T0 - 1000, T0, T0]


@pytest.mark.parametrize(
    ("link", "header", "name"),
    [
        (1, ARP[:14], "ethertype_0x0806"),
        (1, bytes(12) + b"\x00\x26\x42\x42\x03", "llc_0x42"),  # spanning tree
        (1, bytes(12) + b"\x00\x26\xaa\xaa\x03\x00\x00\x0c\x08\x00", "llc_0xaa"),  # a vendor's own SNAP protocol
        (1, bytes(12) + b"\x88\xe5\x0c" + bytes(5) + b"\x08\x00", "macsec_encrypted"),
        (9, b"\xff\x03\xc0\x21", "ppp_0xc021"),
        (51, b"\x11\x09" + bytes(4) + b"\x00\x21", "ethertype_0x8863"),
        (0, b"\x07\0\0\0", "family_7"),
        (113, bytes(14) + b"\x00\x0c\xaa\xaa\x03\0\0\0\x08\x00", "linux_0x000c"),  # CAN
        (105, b"\x80\x00", "wifi_0x08"),  # a beacon
        (105, b"\x08\x41", "wifi_encrypted"),
    ],
)
def test_other_protocols_are_named_and_not_taken_for_ip(link, header, name):
    skips = Skips()
    skips.add(parsed(link, [header + bytes(IP(src="192.0.2.1", dst="192.0.2.2") / UDP())])["kind"])
    assert (skips.reasons, skips.types) == ({"not_ip": 1}, {name: 1})


def test_noise_names_a_bounded_number_of_types():
    skips = Skips()
    skips.add(parsed(1, [bytes(12) + number.to_bytes(2) for number in range(0x1000, 0x1100)])["kind"])
    assert (len(skips.types), skips.types["other"], skips.types.total()) == (65, 192, 256)
