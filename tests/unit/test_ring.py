"""Reading a ring's block, built as the kernel lays it out."""

import os
import struct

import numpy as np

from ipdmark._flow import PACKET
from ipdmark.detector._ring import SEEN_BYTES, read_block
from tests.unit.captures import ARP, udp, udp_flow

HOST, OUTGOING, ETHER, LOOPBACK = 0, 4, 1, 772


def read(frames, ethernet=True, seen=b"", ready=True):
    """`frames` are (data, interface, direction, device type), a nanosecond apart."""
    block = bytearray(struct.pack("8xIII28x", ready, len(frames), 48))
    for nanosecond, (data, interface, direction, device) in enumerate(frames):
        protocol, data = data[12:14], data if ethernet else data[14:]
        size = 80 + -(-len(data) // 16) * 16
        block += struct.pack("IIIIIIHH20x", size, 5, nanosecond, len(data), len(data), 0, 80, 0)
        block += struct.pack("H2siHB21x", 17, protocol, interface, device, direction) + data.ljust(size - 80, b"\0")
    packets, kinds = np.zeros(len(frames), PACKET), np.zeros(7, np.int64)
    count = read_block(memoryview(block), ethernet, bytearray(seen), packets, kinds)
    assert block[8] == 0, "the block must go back to the kernel"
    return None if count < 0 else [
        (time - 5 * 10**9, flow) for time, flow, _ in packets[:count].tolist()
    ], kinds.tolist()


def test_a_block_gives_its_ip_packets_and_counts_the_rest():
    frames = [(frame, 2, HOST, ETHER) for frame in (udp(1), ARP, udp(fragment=9), udp()[:30], udp(2))]
    for ethernet in (True, False):
        assert read(frames, ethernet) == (
            [(0, udp_flow(1).identity()), (4, udp_flow(2).identity())],
            [2, 0, 1, 1, 1, 0, 0],
        )
    assert read(frames, ready=False)[0] is None


def test_copies_are_left_out_but_repeats_are_not():
    assert len(read([(udp(), 1, OUTGOING, LOOPBACK), (udp(), 1, HOST, LOOPBACK)])[0]) == 1
    forwarded = [(udp(), 2, HOST, ETHER), (udp(), 3, OUTGOING, ETHER)] * 2 + [(udp(number=1), 3, HOST, ETHER)]
    assert [time for time, _ in read(forwarded, False, os.urandom(SEEN_BYTES))[0]] == [0, 2, 4]
