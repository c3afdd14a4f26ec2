"""Capture files as people bring them, made up here."""

import gzip
import os
import pty
import random
import struct
import subprocess
import sys
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ipdmark import Error
from ipdmark._capture import Reader, flow_times, is_capture, order, progress
from ipdmark._decode.api import as_packets
from tests.unit.captures import ARP, MS, T0, Ng, Reading, pcap, pcap_record, udp, udp_flow

NG = Ng()
NG_START = NG.section() + NG.interface()


@pytest.fixture
def saved(tmp_path):
    def save(content, name="capture"):
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return save


def timed(times):
    frame = udp()
    return pcap((time, frame) for time in times)


@pytest.mark.parametrize("endian", "<>")
@pytest.mark.parametrize("nano", [False, True])
def test_pcap_of_each_kind(saved, endian, nano):
    with_checksums = 0x24000001
    reading = Reading(saved(pcap([(T0 + 123_456_789, udp(7))], endian, nano, link=with_checksums)))
    assert reading.times == [T0 + (123_456_789 if nano else 123_456_000)]
    assert reading.flows == [udp_flow(7)]


@pytest.mark.parametrize("endian", "<>")
@pytest.mark.parametrize("resolution", [0, 3, 6, 9, 12, 19, 128 + 10, 128 + 34, 128 + 35, 128 + 63])
def test_pcapng_resolution_and_offset(saved, endian, resolution):
    ng, unit = Ng(endian), 2 ** (resolution - 128) if resolution > 127 else 10**resolution
    ticks = unit * 12345 // 7001
    content = ng.section() + ng.interface(1, resolution, T0 // 10**9, name=b"eth10") + ng.packet(ticks, udp())
    assert Reading(saved(content)).times == [T0 + ticks * 10**9 // unit]


def test_pcapng_sections_interfaces_and_block_types(saved):
    big = Ng(">")
    content = NG_START + NG.interface(101, 6, -5) + NG.block(0xBAD, bytes(9))
    content += NG.packet(T0, udp(1), comment=b"hello") + NG.old_packet(T0 // 1000 + 6 * 10**6, udp(2)[14:], 1)
    content += big.section() + big.interface(228, snaplen=24) + big.interface(253)
    content += big.simple_packet(udp()[14:38], lost=4) + big.packet(T0 + 5, udp(3)[14:])
    reading = Reading(saved(content + big.packet(T0, b"netlink", 1)))
    assert reading.times == [T0, T0 + 5, T0 + 10**9]
    assert reading.flows == [udp_flow(1), udp_flow(3), udp_flow(2)]
    assert (reading.records, reading.skipped, reading.warnings) == (5, {"no_time": 1, "link_type_253": 1}, [])


def test_skipped_packets_are_counted_by_reason(saved):
    frames = [ARP, ARP, udp()[:36], udp(fragment=0x2000), udp(payload=bytes(8), fragment=1)]
    reading = Reading(saved(pcap((T0, frame) for frame in frames) + struct.pack("<IIII", 5, 2**31, 0, 0)))
    assert (reading.records, len(reading.times)) == (6, 1)
    assert reading.skipped == {"not_ip": 2, "truncated": 1, "fragment": 1, "bad_time": 1}


@pytest.mark.parametrize(
    ("resolution", "offset", "ticks"),
    [(0, 0, 2**64 - 1), (9, 0, 2**63), (9, -10, 5), (0, 2**63 - 1, 2**63), (20, 0, 5), (255, 0, 5)],
)
def test_an_absurd_time_costs_only_its_packet(saved, resolution, offset, ticks):
    content = NG_START + NG.interface(1, resolution, offset) + NG.packet(ticks, udp(), 1) + NG.packet(T0, udp())
    reading = Reading(saved(content))
    assert (reading.times, reading.skipped) == ([T0], {"bad_time": 1})


@pytest.mark.parametrize(
    ("start", "record"),
    [(pcap([]), pcap_record(T0, udp())), (NG_START, NG.packet(T0, udp()))],
    ids=["pcap", "ng"],
)
def test_a_file_cut_anywhere_gives_what_it_holds(saved, start, record):
    for size in range(2 * len(record) + 1):
        reading = Reading(saved(start + (record * 2)[:size]))
        assert len(reading.times) == size // len(record)
        assert ["cut off" in warning for warning in reading.warnings] == [True] * bool(size % len(record))


@pytest.mark.parametrize(
    ("damage", "named"),
    [
        (NG.pack("III", 6, 0, 0), "impossible block length"),
        (NG.pack("III", 6, 2**32 - 4, 0), "impossible block length"),
        (NG.pack("IIII", 6, 16, 0, 20), "two lengths differ"),
        (NG.block(6, bytes(8)), "too short"),
        (NG.block(6, NG.pack("IIIII", 0, 0, 0, 2**32 - 1, 0)), "longer than its block"),
        (NG.packet(T0, udp(), 1), "undeclared interface"),
        (NG.block(1, bytes(8) + NG.pack("HH", 9, 500)), "option longer"),
        (NG.interface() * 4096, "4,096 interfaces"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_pcapng_damage_ends_the_file_with_a_warning(saved, damage, named):
    reading = Reading(saved(NG_START + NG.packet(T0, udp()) + damage + NG.packet(T0 + 1, udp())))
    assert reading.times == [T0]
    assert [named in warning for warning in reading.warnings] == [True]


@pytest.mark.parametrize("damage", [struct.pack("<IIII", 1, 1, 2**32 - 1, 60), bytes(4096)], ids=["length", "zeros"])
def test_pcap_damage_is_placed(saved, damage):
    reading = Reading(saved(timed([T0]) + damage))
    assert reading.records == 1
    assert "damaged at byte 82" in reading.warnings[0]


def test_a_block_larger_than_a_chunk(saved):
    assert Reading(saved(NG_START + NG.block(10, bytes(3 << 20)) + NG.packet(T0, udp()))).times == [T0]


def test_gzip_whole_joined_cut_and_damaged(saved):
    times = [T0 + n * MS for n in range(20_000)]
    content = timed(times)
    packed = gzip.compress(content, 1)
    for whole in (packed, gzip.compress(content[:1], 1) + gzip.compress(content[1:], 1) + bytes(100)):
        reading = Reading(saved(whole))
        assert (reading.times, reading.warnings) == (times, [])

    cut = Reading(saved(packed[: len(packed) // 2]))
    assert len(cut.times) > 9000 and cut.times == times[: len(cut.times)]
    assert ["gzip data is cut off" in warning for warning in cut.warnings] == [True]
    wrong_checksum = Reading(saved(packed[:-8] + bytes(8)))
    assert wrong_checksum.times == times
    assert ["gzip data is damaged" in warning for warning in wrong_checksum.warnings] == [True]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"x", "not a pcap or pcapng"),
        (b"time,length\n1,2\n", "not a pcap or pcapng"),
        (b"\n\r\r\nsome text that starts like pcapng", "no byte-order mark"),
        (gzip.compress(b"some text"), "not a pcap or pcapng"),
        (b"\x1f\x8bnot gzip at all", "gzip data is damaged"),
        (pcap([])[:20], "cut off inside its header"),
        (b"PK\x03\x04....", "unzip -p"),
    ],
)
def test_what_is_no_capture_is_refused_at_once(saved, content, message):
    with pytest.raises(Error, match=message):
        Reader([str(saved(content))], warn=print)


def test_paths_that_are_no_files(saved, tmp_path):
    (tmp_path / "empty").mkdir()
    for path, message in ((tmp_path / "absent", "No such file"), (tmp_path / "empty", "is a directory with no")):
        assert not is_capture(str(path))
        with pytest.raises(Error, match=message):
            Reader([str(saved(timed([T0]))), str(path)], warn=print)
    assert is_capture(str(saved(gzip.compress(NG_START))))
    assert not is_capture(str(saved(b"0.020\n")))


def test_an_empty_or_repeated_file_in_a_set_is_passed_over(saved):
    full = saved(timed([T0]))
    reading = Reading(full, saved(b"", "next"), full)
    assert reading.times == [T0]
    assert "named twice" in reading.warnings[0] and "next is empty" in reading.warnings[1]


def test_rotated_and_overlapping_files_merge_with_few_open(saved, monkeypatch):
    monkeypatch.setattr(order, "HELD", 1000)
    files = [[T0 + (n * 6000 + k) * MS + n for k in range(9000)] for n in range(12)]
    paths = [str(saved(pcap((time, udp(n)) for time in times), f"part{n}")) for n, times in enumerate(files)]
    random.Random(1).shuffle(paths)
    before, times = len(os.listdir("/proc/self/fd")), []
    for batch in Reader(paths, warn=pytest.fail):
        times += batch["time"].tolist()
        assert len(os.listdir("/proc/self/fd")) <= before + 3
    assert times == sorted(time for file in files for time in file)


@given(st.lists(st.lists(st.lists(st.integers(0, 5 * 10**9), min_size=1), min_size=1, max_size=4), max_size=4))
def test_merging_keeps_every_packet_in_order(files):
    def batches(parts):
        rows = order.as_rows(as_packets(np.sort(np.concatenate(parts))))
        return int(rows[0, 0]), iter(np.split(rows, np.cumsum([len(part) for part in parts])[:-1]))

    times = [time for rows in order.merged(map(batches, files)) for time in rows[:, 0].tolist()]
    assert times == sorted(time for parts in files for part in parts for time in part)


def test_disorder_is_mended_up_to_the_limit_and_counted_beyond(saved):
    times = [T0 + n * 1000 for n in range(7 * order.HELD)]
    given = times[1:]
    for start in range(0, len(given), order.HELD + 1):
        given[start : start + order.HELD + 1] = given[start : start + order.HELD + 1][::-1]
    future = T0 + 10**18
    reading = Reading(saved(gzip.compress(timed([future, *given, times[0]]), 1)))
    assert reading.times == [*times[1:], future]
    assert reading.skipped == {"out_of_order": 1}
    assert ["reordercap" in warning for warning in reading.warnings] == [True]


def test_a_pause_does_not_release_a_time_far_ahead():
    batches = [np.array([[T0 + 10**18], [T0]]), None, None, np.array([[T0 + 1]])]
    assert [rows[:, 0].tolist() for rows in order.sorted_batches(batches)] == [[T0], [T0 + 1, T0 + 10**18]]


def test_memory_is_flat_even_when_gzip_packs_a_thousand_to_one(saved):
    member = gzip.compress(pcap_record(T0, udp()) * 100_000)
    reader = Reader([str(saved(gzip.compress(pcap([])) + member * 20))], warn=pytest.fail)
    tracemalloc.start()
    count = sum(len(batch) for batch in reader)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 2_000_000
    assert peak < 30e6  # the packets alone take 96 MB


def test_a_live_pipe_yields_each_packet_before_the_next_is_written():
    out, into = os.pipe()
    os.write(into, pcap([]))
    reader = Reader([f"/dev/fd/{out}"], warn=pytest.fail)
    batches = iter(reader)
    for n in range(3):
        os.write(into, pcap_record(T0 + n, udp()))
        assert next(batches)["time"].tolist() == [T0 + n]
        assert reader.records == n + 1
    os.close(into)
    assert list(batches) == []
    os.close(out)


def test_flow_times_spans_batches(saved, monkeypatch):
    monkeypatch.setattr(order, "HELD", 100)
    frames = [udp(9), udp(7), udp(8)]
    path = saved(pcap((T0 + n, frames[n % 3]) for n in range(12_000)))
    flows = flow_times(Reader([str(path)], warn=pytest.fail))
    assert list(flows) == [udp_flow(9), udp_flow(7), udp_flow(8)]
    assert flows[udp_flow(7)].tolist() == list(range(T0 + 1, T0 + 12_000, 3))


def test_only_a_long_read_shows_progress_and_only_when_asked(saved, monkeypatch, capsys):
    path = str(saved(timed([T0])))
    for pause, asked, shown in ((1e6, True, ""), (0, False, ""), (0, True, "(100%)\n")):
        monkeypatch.setattr(progress, "LINE_AFTER", pause)
        list(Reader([path], warn=pytest.fail, progress=asked))
        assert capsys.readouterr().err[-7:] == shown


def test_gzip_on_standard_input_with_a_bar_on_the_terminal():
    script = """
from ipdmark._capture import Reader, progress
progress.BAR_AFTER = 0
for batch in Reader(["-"], warn=print, progress=True):
    print(len(batch))
"""
    screen, terminal = pty.openpty()
    done = subprocess.run(
        [sys.executable, "-c", script],
        input=gzip.compress(timed([T0, T0 + 1])),
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
    )
    os.close(terminal)
    shown = b""
    with suppress(OSError), open(screen, "rb", 0) as file:
        while chunk := file.read(4096):
            shown += chunk
    assert done.stdout == b"2\n"
    assert b"reading" in shown and b"\x1b[?25h" in shown  # the cursor is given back
