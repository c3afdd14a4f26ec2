"""Mirrors of both sides of a device, and several taps: one vantage is kept, and nothing else is lost."""

import struct
from pathlib import Path

import numpy as np
import pytest

from bench.channels import lognormal_flow
from tests.unit.captures import MS, T0, Ng, Reading, pcap
from tests.unit.wrappers import WRAPPERS, datagram, ethernet, ip

pytestmark = pytest.mark.usefixtures("in_tmp_path")

SIX = {"source": "2001:db8:1::2", "destination": "2001:db8:2::2"}
COUNT = 600


def segment(sequence, size=100, checksum=0):
    return struct.pack("!HHIIBBHHH", 1000, 443, sequence, 1, 0x50, 0x10, 512, checksum, 0) + bytes(size)


KINDS = {
    "by its id": lambda n, **more: ip(17, datagram(1, 2, bytes(50)), number=n, **more),
    "by its payload": lambda n, **more: ip(17, datagram(1, 2, bytes(24) + n.to_bytes(4)), **SIX, **more),
    "by its sequence number": lambda n, **more: ip(6, segment(100 * n), **SIX, **more),
}


def alike(_, **more):
    return ip(17, datagram(1, 2, bytes(50)), **more)


def flow_times(gap=20 * MS, count=COUNT):
    times = lognormal_flow(np.random.default_rng(1), count, gap)
    return (times - times[0] + T0).tolist()


def later(times, least, most):
    """A queue delays each packet, and keeps their order."""
    return np.maximum.accumulate(times + np.random.default_rng(2).integers(least, most + 1, len(times))).tolist()


def frames(times, kind, *vlans, sender=1, **fields):
    return [(time, ethernet(kind(n, **fields), *vlans, sender=sender)) for n, time in enumerate(times)]


def read(*files):
    for number, packets in enumerate(files):
        Path(f"tap{number}").write_bytes(pcap(sorted(packets, key=lambda packet: packet[0])))
    return Reading(*(f"tap{number}" for number in range(len(files))))


@pytest.mark.parametrize("kind", [*KINDS.values(), alike], ids=[*KINDS, "alike"])
@pytest.mark.parametrize(("vlans", "change"), [((), {"ttl": 63}), ((), {"sender": 2}), ((7,), {})])
@pytest.mark.parametrize(("gap", "delays"), [(20 * MS, (2 * MS, 5 * MS)), (MS, (0, 80 * MS)), (900 * MS, (1, MS))])
def test_the_far_side_of_a_device_is_left_out(kind, vlans, change, gap, delays):
    times = flow_times(gap)
    reading = read(frames(times, kind) + frames(later(times, *delays), kind, *vlans, **change))
    assert (reading.times, reading.skipped) == (times, {"duplicate": COUNT})
    assert "600 of 1,200 packets are copies" in reading.warnings[0]


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
@pytest.mark.parametrize("copies", [1, 2, 5, 19])
def test_copies_that_are_the_same_in_every_byte_are_told_by_the_flows_habit(kind, copies):
    times, packets = flow_times(), []
    for copy in range(copies + 1):
        packets += frames(later(times, 2 * MS * copy, 5 * MS * copy), kind)
    kept = read(packets).times
    assert kept == times


@pytest.mark.parametrize("burst", [1, 10])
@pytest.mark.parametrize("layers", [6, 300])
def test_a_packet_that_is_logged_at_each_layer_is_read_once(burst, layers):
    times = [time + n for time in flow_times(count=100) for n in range(burst)]
    packets = frames(times, KINDS["by its id"])
    reading = read([(time + 20_000 * layer, frame) for time, frame in packets for layer in range(layers)])
    assert (reading.times, reading.skipped) == (times, {"duplicate": (layers - 1) * len(times)})


def test_any_number_of_vantages_give_one():
    times, kind = flow_times(), KINDS["by its id"]
    hops = [frames([time + hop * MS for time in times], kind, ttl=64 - hop) for hop in range(12)]
    assert read([packet for hop in hops for packet in hop]).times == times


def test_a_flow_that_sends_a_few_packets_over_and_over_loses_next_to_none():
    packets = frames(flow_times(MS, 3000), lambda n: ip(17, datagram(1, 2, bytes(n % 5))))
    assert len(read(packets).times) >= 3000 - 5 * 3


def test_that_habit_holds_through_bursts_and_is_learned_when_the_mirror_changes():
    times = [T0 + 48 * MS * (n // 200) + 1000 * n for n in range(20_000)]
    kind = KINDS["by its id"]
    kept = read(frames(times, kind) + frames(later(times, 30 * MS, 30 * MS), kind)[5000:]).times
    assert set(times) <= set(kept) and kept[-10_000:] == times[-10_000:]


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
@pytest.mark.parametrize("offset", [0, 3 * MS, 1500 * MS])
def test_two_taps_are_read_at_the_earlier_even_where_it_missed_a_packet(kind, offset):
    times = flow_times()
    near = [packet for n, packet in enumerate(frames(times, kind)) if n % 10 != 9]
    reading = read(near, frames(later(times, offset, offset), kind))
    assert reading.times[:500] == [time for time, _ in near[:500]]


def test_taps_whose_order_flips_give_one_of_them():
    times, kind = flow_times(), KINDS["by its id"]
    other = later(times, -MS, MS)
    assert read(frames(times, kind), frames(other, kind)).times in (times, other)


def test_the_other_tap_takes_over_when_the_kept_one_ends():
    times, kind = flow_times(), KINDS["by its id"]
    other = later(times, 3 * MS, 3 * MS)
    kept = read(frames(times[:300], kind), frames(other, kind)).times
    assert kept[:300] == times[:300] and kept[-290:] == other[-290:]


def test_a_tap_on_the_sender_and_a_short_one_agree_with_a_full_one():
    times = flow_times()
    unfinished = [(time, ethernet(ip(6, segment(n, checksum=1), **SIX))[:96]) for n, time in enumerate(times)]
    finished = [(time + MS, ethernet(ip(6, segment(n, checksum=n), **SIX))) for n, time in enumerate(times)]
    assert read(unfinished, finished).times == times


def test_a_checksum_stands_in_for_a_payload_that_was_not_captured():
    times = flow_times()
    packets = [(time, ethernet(ip(17, datagram(1, 2, bytes(99), n)))[:42]) for n, time in enumerate(times)]
    assert len(read(packets + [(time + MS, frame) for time, frame in packets]).times) == COUNT


def test_interfaces_of_one_file_are_vantages_and_so_are_both_sides_within_a_mirror():
    times, ng, kind = flow_times(), Ng(), KINDS["by its id"]
    blocks = [ng.packet(time + side * MS, frame, side) for time, frame in frames(times, kind) for side in (0, 1)]
    Path("both").write_bytes(ng.section() + 2 * ng.interface() + b"".join(blocks))
    assert Reading("both").times == times

    def mirrored(side):
        return lambda n: WRAPPERS["erspan 2"].around(kind(n, ttl=64 - side), number=2 * n + side)

    reading = read(frames(times, mirrored(0)) + frames(later(times, MS, MS), mirrored(1)))
    assert [time for time, flow in zip(reading.times, reading.flows, strict=True) if flow.tunnels] == times
    assert (len(reading.times), reading.skipped) == (3 * COUNT, {"duplicate": COUNT})


@pytest.mark.parametrize("gap", [MS // 10, 20 * MS, 80 * MS, 3000 * MS])
@pytest.mark.parametrize("burst", [1, 2, 3])
@pytest.mark.parametrize("sizes", [1, 2])
def test_a_flow_whose_packets_look_alike_loses_none(gap, burst, sizes):
    times = [time + n for time in flow_times(gap) for n in range(burst)]
    packets = frames(times, lambda n: ip(17, datagram(1, 2, bytes(n % sizes))))
    assert read(packets).times == times
    assert read(*(packets[at : at + 50] for at in range(0, len(packets), 50))).times == times  # rotated


@pytest.mark.parametrize("delay", [MS, 30 * MS, 210 * MS])
def test_retransmissions_are_kept_though_the_same_in_every_byte(delay):
    packets = frames(flow_times(MS, 5000), KINDS["by its sequence number"])
    again = [(time + delay, frame) for n, (time, frame) in enumerate(packets) if n % 500 >= 450]
    assert read(packets + again).skipped == {}


def test_a_retransmission_is_kept_in_a_mirror_of_both_sides():
    times, kind = flow_times(), KINDS["by its sequence number"]
    near, far = frames(times, kind), frames(later(times, MS, MS), kind, ttl=63)
    for side in (near, far):
        side += [(time + 30 * MS, frame) for time, frame in side[50::50]]
    assert read(near + far).times == sorted(time for time, _ in near)


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_a_flow_that_is_spread_over_two_links_loses_none(kind):
    times = flow_times()
    assert read(frames(times, kind)[::2], frames(times, kind, ttl=60)[1::2]).times == times


def test_no_print_of_a_payload_leaves_the_reader():
    assert not np.concatenate(read(frames(flow_times(), KINDS["by its payload"])).batches)["print"].any()
