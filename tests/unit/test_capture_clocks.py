"""Captures whose times are out of order, or come from a poor clock."""

import gzip
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from bench.captures import write_capture
from bench.channels import STEP, concurrent_flows, lognormal_flow
from ipdmark import Error, Policy, embed, read_flows
from ipdmark._capture import Reader, order
from ipdmark._capture.timestamps import LiveTimestamps, Timestamps
from tests.unit.captures import MS, T0, Ng, Reading, pcap, udp
from tests.unit.commands import events_of, run, trace
from tests.unit.logs import start

pytestmark = pytest.mark.usefixtures("in_tmp_path")

TAG, SECOND = 0x5EED1E55, 1000 * MS
PCAP_HEADER = 24


def parts(count, packets):
    """The bytes of rotated files of 20 flows, and all their times."""
    flows = concurrent_flows(np.random.default_rng(0), 20, count * packets // 20, 20 * MS)
    write_capture(Path("whole"), flows)
    whole = Path("whole").read_bytes()
    size = (len(whole) - PCAP_HEADER) // count
    files = [whole[:PCAP_HEADER] + whole[at : at + size] for at in range(PCAP_HEADER, len(whole), size)]
    return files, np.sort(np.concatenate(flows)).tolist()


def save(times):
    Path("in").write_bytes(pcap((int(time), udp(number=n % 65536)) for n, time in enumerate(times)))


@pytest.mark.parametrize("packets", [200, 60_000])
@pytest.mark.parametrize("headers", [True, False], ids=["cat", "mergecap -a"])
def test_files_joined_out_of_order_are_read_as_if_in_order(packets, headers):
    files, times = parts(4, packets)
    rest = [files[n] if headers else files[n][PCAP_HEADER:] for n in (0, 3, 1)]
    Path("in").write_bytes(b"".join([files[2], *rest]))
    reading = Reading("in")
    assert (reading.times, reading.skipped) == (times, {})
    assert ["parts are out of order" in warning for warning in reading.warnings] == ([] if headers else [True])


def test_joined_pcapng_is_sorted_too_and_merges_with_another_file():
    ng, times = Ng(), [T0 + n * MS for n in range(3 * order.HELD)]
    blocks = [ng.packet(time, udp()) for time in times]
    opening = ng.section() + ng.interface()
    Path("in").write_bytes(b"".join([opening, *blocks[20_000:], opening, *blocks[:20_000]]))
    Path("other").write_bytes(pcap([(T0 + 1, udp(7))]))
    reading = Reading("in", "other")
    assert (reading.times, reading.warnings) == (sorted([*times, T0 + 1]), [])


def test_packed_files_joined_out_of_order_lose_no_packet():
    files, times = parts(3, 120_000)
    Path("in").write_bytes(b"".join(gzip.compress(file, 1) for file in reversed(files)))
    reading = Reading("in")
    assert (sorted(reading.times), reading.skipped) == (times, {})
    assert ["read where they come" in warning for warning in reading.warnings] == [True]
    with pytest.warns(UserWarning, match="read where they come"):
        assert all((np.diff(each) >= 0).all() for each in read_flows("in").values())


def test_sorting_takes_little_memory_and_says_when_it_has_no_room(monkeypatch):
    files, _ = parts(5, 200_000)
    Path("in").write_bytes(b"".join(reversed(files)))
    reader = Reader(["in"], warn=pytest.fail)
    tracemalloc.start()
    count = sum(map(len, reader))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 1_000_000 and peak < 35e6  # the packets alone take 64 MB
    monkeypatch.setattr("tempfile.tempdir", "absent")
    with pytest.raises(Error, match="cannot be sorted in absent"):
        list(reader)


@pytest.mark.parametrize(("count", "back"), [(400, 2 * SECOND), (400, 30 * SECOND // 5), (150_000, 900 * SECOND)])
def test_the_two_sides_of_a_set_back_are_not_sorted_into_each_other(count, back):
    times = lognormal_flow(np.random.default_rng(0), count)
    times[count // 2 :] -= back
    save(times)
    reading = Reading("in")
    assert reading.times == times.tolist()
    assert ["its clock was set back." in warning for warning in reading.warnings] == [True]


@pytest.mark.parametrize(("count", "again"), [(500, 0), (500, 200), (5000, 3000), (70_000, 0)])
def test_a_stretch_that_a_file_holds_twice_is_no_set_back_and_counts_once(count, again):
    times = lognormal_flow(np.random.default_rng(0), count).tolist()
    packets = [(time, udp(payload=n.to_bytes(4))) for n, time in enumerate(times)]
    Path("in").write_bytes(pcap(packets + packets[again:]))
    reading = Reading("in")
    assert ["are copies" in warning for warning in reading.warnings] == [True]
    assert (reading.times, reading.skipped) == (times, {"duplicate": count - again})


def test_other_packets_at_the_same_times_are_a_set_back():
    times = [T0 + n * 10 * MS for n in range(500)] * 2
    save(times)
    reading = Reading("in")
    assert reading.times == times and "its clock was set back." in reading.warnings[0]


def test_interfaces_that_are_written_in_turn_are_no_set_back():
    ng, times = Ng(), [T0 + n * MS for n in range(4000)]
    written = sorted(range(4000), key=lambda n: (n // 500, n % 2))
    blocks = [ng.packet(times[n], udp(n % 2, number=n), n % 2) for n in written]
    Path("in").write_bytes(ng.section() + 2 * ng.interface() + b"".join(blocks))
    reading = Reading("in")
    assert (reading.times, reading.warnings) == (times, [])


def test_strays_are_dropped_but_a_trickle_from_an_earlier_time_is_not():
    dropped, turns = [], []
    times = [50, 1, 51, *range(10, 30)]
    given = order.without_strays((np.array([[time]]) for time in times), dropped.append, lambda: turns.append(1))
    assert (np.concatenate(list(given))[:, 0].tolist(), dropped, turns) == ([50, *times[2:]], [1], [1])


def marked(key, count=400):
    rng = np.random.default_rng(0)
    times = lognormal_flow(rng, count)
    return (
        embed(times - times[0] + T0, key, TAG, Policy(STEP)).releases + rng.integers(MS // 2, size=count).cumsum() // 9
    )


def both_commands(key, key_file):
    """The tags that each finds, and its warnings."""
    done = run("ipdmark-detector", "--read", "in", "--key-file", key_file, "--step", "12ms", "--window", "1min")
    yield {event["detection"]["tag"] for event in events_of(done, "detection")}, done.stderr
    options = "--json", "--capture", "in", "--keys", str(key_file), "--clock-offset", "0s", "--window", "1min"
    found, warnings = trace(start(-60, tag=hex(TAG), key_id=key.id, step_seconds=0.012), options=options)
    yield {each["tag"] for each in found}, warnings


@pytest.mark.parametrize(
    ("fault", "tags", "warning"),
    [
        (lambda times: times - 4 * SECOND * (np.arange(400) >= 200), {hex(TAG)}, "time goes back by 3.9"),
        (lambda times: times - times % 15_625_000, set(), "ticks of 15.625ms, too coarse to show a step of 12ms"),
        (lambda times: np.minimum(times, times[30]), set(), "stand still for 370 packets"),
    ],
    ids=["set back", "coarse", "still"],
)
def test_a_faulty_clock_is_named(key, key_file, fault, tags, warning):
    save(fault(marked(key)))
    for found, warnings in both_commands(key, key_file):
        assert found == tags and warning in warnings


def trouble(times, steps=(STEP,), clock_error=None):
    timestamps = Timestamps()
    for batch in np.array_split(np.asarray(times), 1 + len(times) // 4000):
        timestamps.add(batch)
    return timestamps.trouble(steps, clock_error)


@pytest.mark.parametrize("tick", [10 * MS, 15_600_100, SECOND])
@pytest.mark.parametrize("gap", [MS, 20 * MS, 200 * MS])
def test_any_coarse_tick_is_noticed_at_any_rate(tick, gap):
    times = lognormal_flow(np.random.default_rng(0), 40_000, gap)
    times = (times - times % tick) // 1000 * 1000
    assert "too coarse" in trouble(times)
    assert trouble(times, [4 * tick]) is None
    assert "give a clock error above the tick" in trouble(times, [], 5 * MS)


def test_sound_clocks_draw_no_warning(key):
    times = lognormal_flow(np.random.default_rng(0), 3000)
    exact_mark = embed(times, key, TAG, Policy(STEP)).releases
    for sound in (times, times - times % (4 * MS), T0 + 20 * MS * np.arange(3000), exact_mark, times.repeat(64)):
        assert trouble(sound) is None
    assert "stand still" in trouble(np.concatenate([times.repeat(10), np.full(9000, times[-1])]))


def test_a_senders_timer_is_no_coarse_clock():
    pings = T0 + SECOND * np.flatnonzero(np.random.default_rng(0).random(300) > 0.3)
    assert trouble(pings + np.random.default_rng(1).integers(MS // 5, size=len(pings))) is None


def test_a_live_clock_is_judged_once_and_each_set_back_is_told():
    times, warnings = lognormal_flow(np.random.default_rng(0), 4000), []
    times[3000:] -= 31 * SECOND
    live = LiveTimestamps(warnings.append)
    for batch in np.array_split(times - times % (10 * MS), 2000):
        live.add(batch, [STEP], None)
    assert len(warnings) == 2 and "ticks of 10ms" in warnings[0] and "went back by 30 s" in warnings[1]
