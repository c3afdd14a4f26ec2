"""Reading a ring's block, built as the kernel lays it out."""

import struct
from collections import Counter

import numpy as np

from ipdmark._capture.dissector import Dissector
from ipdmark._capture.skips import Skips
from ipdmark._flows.flow import PACKET
from ipdmark.detector._live.share import Share, shares
from ipdmark.detector._ring import MAX_PACKETS_IN_FRAME, read_block
from tests.unit.captures import ARP, flow_of, udp, udp_flow
from tests.unit.wrappers import WRAPPERS, ethernet

HOST, OUTGOING = 0, 4
ETHER, LOOPBACK, GRE_DEVICE = 1, 772, 778
VLAN_VALID = 0x10


def read(frames, device=ETHER, direction=HOST, vlan=None, share=Share(), ready=True):  # noqa: B008
    """The frames are a nanosecond apart. Gives the count of frames, the packets' times and flows, and the skips."""
    block = bytearray(struct.pack("8xIII28x", ready, len(frames), 48))
    for nanosecond, data in enumerate(frames):
        size, status = 80 + -(-len(data) // 16) * 16, VLAN_VALID * (vlan is not None)
        block += struct.pack("6IHH4xI12x", size, 5, nanosecond, len(data), len(data), status, 80, 94, vlan or 0)
        block += struct.pack("H2siHB21x", 17, data[12:14], 2, device, direction) + data.ljust(size - 80, b"\0")
    packets, kinds = np.zeros(MAX_PACKETS_IN_FRAME * len(frames), PACKET), np.zeros(len(frames), np.int32)
    dissector, skips = Dissector(), Skips()
    found = read_block(memoryview(block), dissector.memory, share, packets, kinds)
    assert block[8] == 0, "the block must go back to the kernel"
    if not found:
        return None
    count, kept, skipped, latest = found
    assert latest == 5 * 10**9 + len(frames) - 1
    skips.add(kinds[:skipped])
    return count, [(each["time"] - 5 * 10**9, flow_of(each, dissector)) for each in packets[:kept]], skips.reasons


def test_a_block_gives_its_ip_packets_and_counts_the_rest():
    frames = udp(1), ARP, udp(fragment=9), udp()[:30], udp(2)
    for device in (ETHER, GRE_DEVICE):
        skipped = {"not_ip": 1, "fragment": 1, "truncated": 1}
        assert read(frames, device) == (5, [(0, udp_flow(1)), (4, udp_flow(2))], skipped)
    assert read(frames, ready=False) is None


def test_loopback_counts_only_on_the_way_in():
    assert [read([udp()], LOOPBACK, direction)[0] for direction in (HOST, OUTGOING)] == [1, 0]


def test_the_tag_that_the_kernel_took_off_comes_first():
    assert read([ethernet(udp()[14:], 8)], vlan=0xA007)[1] == [(0, udp_flow()._replace(vlans=(7, 8)))]


def test_workers_divide_inner_and_outer_flows_and_count_each_frame_once():
    frames = [ARP, *(ethernet(WRAPPERS["gre"].around(udp(port)[14:])) for port in range(200))]
    counts, packets, skips = zip(*(read(frames, share=share) for share in shares(3)), strict=True)
    assert (sum(counts), sum(skips, Counter())) == (201, {"not_ip": 1})
    assert Counter(each for some in packets for each in some) == Counter(read(frames)[1])
    assert sorted(sum(flow.protocol == 47 for _, flow in some) for some in packets) == [0, 0, 200]
