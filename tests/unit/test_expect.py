"""Expected tags: which are candidates when, from logs that grow, rotate and go wrong."""

import gzip
import json
import math
import os
from contextlib import closing

import numpy as np
import pytest

from bench.channels import lognormal_flow
from ipdmark import Error, Policy, embed
from ipdmark._decode import expected as expected_module
from ipdmark._decode.api import as_packets
from ipdmark._decode.decoder import Decoder
from ipdmark._decode.expected import Expected, Marked
from ipdmark._text.units import MILLISECOND, SECOND
from ipdmark.detector import _expect
from ipdmark.detector._expect import GrowingLogs, StoredLogs
from ipdmark.embedder._unclosed import crash_end
from tests.unit.logs import KEY_ID, T0, at, challenge_end, challenge_start, detection, end, start

STEP, MARGIN = 12 * MILLISECOND, 5 * SECOND


def begun(tag, time=0, **changes):
    return start(time, tag=hex(tag), src_port=tag, **changes)


def ended(tag, first, last, **changes):
    return end(first, last, tag=hex(tag), src_port=tag, **changes)


def tags(expected, second, step=STEP):
    return expected.candidates(KEY_ID, step, T0 + second * SECOND).tolist()


class Live:
    """A detector's view of one log, on a clock that moves a second at each look."""

    def __init__(self, path):
        self.path, self.second, self.warnings = path, 0, []
        self.restart()

    def restart(self):
        self.expected = Expected(margin=MARGIN)
        self.logs = GrowingLogs([str(self.path)], self.expected, self.warnings.append)

    def append(self, text, path=None):
        with open(path or self.path, "ab") as log:
            log.write(text.encode() if isinstance(text, str) else text)

    def tags(self, second=None):
        self.second = second or self.second + 1
        while self.logs.poll(T0 + self.second * SECOND):
            pass
        return tags(self.expected, self.second)

    def close(self):
        self.logs.close()


@pytest.fixture
def live(tmp_path):
    with closing(Live(tmp_path / "router.jsonl")) as live:
        yield live


def test_a_growing_log_is_followed_and_ended_marks_are_forgotten(live):
    live.append(begun(1))
    assert live.tags() == [1]
    live.append(begun(2) + ended(1, 0, 10))
    assert live.tags(14) == [1, 2], "its last packets may still be on their way"
    assert live.tags(17) == [2] and len(live.expected) == 1
    assert live.warnings == []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_line_counts_once_it_is_whole_however_it_is_cut(live, encoding):
    seen = []
    for byte in (begun(1, selector="ρ") + begun(2)).encode(encoding):
        live.append(bytes([byte]))
        seen.append(live.tags())
    assert (seen[0], seen[-3], seen[-1], live.warnings) == ([], [1], [1, 2], [])


def test_a_rotated_log_is_read_on_until_its_writer_notices(live):
    live.append(begun(1))
    live.tags()
    rotated = live.path.rename(f"{live.path}.1")
    live.path.touch()
    assert live.tags() == [1]
    live.append(begun(2), rotated)
    live.append(begun(3))
    assert live.tags() == [1, 2, 3]

    live.close()
    live.restart()
    assert live.tags() == [1, 2, 3], "marks that began before the rotation are known after a restart"


def test_many_rotations_leave_no_file_open(live):
    before = len(os.listdir("/proc/self/fd"))
    for tag in range(1, 20):
        live.append(begun(tag))
        assert live.tags()[-1] == tag
        live.path.rename(f"{live.path}.old{tag}")
    assert len(os.listdir("/proc/self/fd")) <= before + 2


@pytest.mark.parametrize("later", [[3], [3, 4], [3, 4, 5]], ids=["shorter", "as long", "longer"])
def test_a_log_that_is_emptied_in_place_is_read_from_its_start(live, later):
    live.append(begun(1) + begun(2))
    live.tags()
    live.path.write_text("".join(begun(tag, 1) for tag in later))
    assert live.tags() == [1, 2, *later]


@pytest.mark.parametrize(
    ("spoil", "mend", "cause"),
    [
        (lambda path: None, lambda path: None, "No such file"),
        (os.mkdir, os.rmdir, "directory"),
        (os.mkfifo, os.unlink, "not a plain file"),
        (lambda path: path.write_bytes(gzip.compress(begun(9).encode())), os.unlink, "packed with gzip"),
    ],
    ids=["missing", "folder", "pipe", "packed"],
)
def test_a_log_that_cannot_be_followed_is_warned_of_once_and_taken_up_later(live, spoil, mend, cause):
    spoil(live.path)
    assert live.tags() == live.tags() == [] and live.logs.unreadable == 1
    mend(live.path)
    live.append(begun(1))
    assert live.tags() == [1] and live.logs.unreadable == 0
    (warning,) = live.warnings
    assert cause in warning and str(live.path) in warning


def test_bad_lines_are_warned_of_once_and_cost_no_good_one(live):
    for tag in (1, 2):
        live.append(begun(tag)[:50] + "\n" + begun(tag))
        assert live.tags()[-1] == tag
    assert live.warnings == [f"{live.path}: skipped line 1: cut off or not an event"]


def test_a_mark_is_expected_only_under_its_own_key_and_steps_and_a_detection_never(live):
    ladder = {"step_seconds": 0.016, "ladder_seconds": [0.016, 0.096]}
    live.append(begun(1) + begun(2, key_id="ffffffff") + begun(3, **ladder) + begun(4, key_id=None) + detection(0))
    assert live.tags() == [1, 4]
    assert tags(live.expected, 1, 96 * MILLISECOND) == [3]


def test_a_tag_stays_while_any_of_its_flows_does(live):
    live.append(start(0, tag="0x7", src_port=1) + start(0, tag="0x7", src_port=2) + end(0, 1, tag="0x7", src_port=1))
    assert live.tags(100) == [7]
    live.append(end(0, 100, tag="0x7", src_port=2) + start(150, tag="0x7", src_port=2))
    assert live.tags(200) == [7]
    live.append(end(150, 200, tag="0x7", src_port=2))
    assert live.tags(300) == []


def test_how_long_a_marks_packets_were_held_has_no_say_in_its_span(live):
    for tag, dwell in ((1, 0), (2, 9)):
        held = {"tag": hex(tag), "max_dwell_seconds": dwell, "src_ip": f"192.0.2.{tag}"}
        live.append(start(0, **held) + end(0, 10, **held) + challenge_start(0, **held) + challenge_end(0, 10, **held))
    assert live.tags(14) == [1, 2]
    assert [span.end for span in live.expected.challenges.values()] == [T0 + 10_400 * MILLISECOND] * 2
    assert live.tags(17) == []


def test_a_mark_that_a_crash_left_open_ends_with_the_next_start(live):
    live.append(begun(1) + challenge_start(0))
    assert live.tags(1000) == [1] and live.expected.challenges
    live.append(crash_end(begun(1), T0 + 60 * SECOND, T0 + 1000 * SECOND))
    live.append(crash_end(challenge_start(0), T0 + 60 * SECOND, T0 + 1000 * SECOND))
    assert (live.tags(), len(live.expected), live.warnings) == ([], 0, [])


def beat(time, state="start", daemon="embedder", host="router"):
    details = {"daemon": daemon, "state": state, "since": at(time)}
    return json.dumps({"timestamp": at(time), "host": host, "event_type": "heartbeat", "heartbeat": details}) + "\n"


def test_a_mark_that_could_not_be_closed_ends_when_its_own_router_starts(live):
    live.append(begun(1) + begun(2, host="other") + challenge_start(0))
    live.append(beat(10, "running") + beat(11, "reload") + beat(12, daemon="detector") + beat(13, host="third"))
    assert live.tags(100) == [1, 2] and live.expected.challenges
    live.path.rename(f"{live.path}.1")
    live.append(beat(100) + begun(3, 101))
    for _ in range(2):  # as it follows the log, and after its own restart
        assert (live.tags(200), live.expected.challenges, live.warnings) == ([2, 3], {}, [])
        live.close()
        live.restart()


def test_so_it_does_in_stored_logs_but_not_when_another_embedder_of_that_host_starts(tmp_path):
    (tmp_path / "one").write_text(begun(1) + beat(100))
    (tmp_path / "two").write_text(begun(2))
    expected = Expected(margin=MARGIN)
    StoredLogs([str(tmp_path / "one"), str(tmp_path / "two")], expected, pytest.fail).cover(T0, T0 + 200 * SECOND)
    assert (tags(expected, 50), tags(expected, 150)) == ([1, 2], [2])


@pytest.mark.parametrize("kept", [4, 1000])
@pytest.mark.parametrize("forgets", [False, True])
def test_however_marks_end_within_a_look_they_still_count_in_it(monkeypatch, kept, forgets):
    """Or else those whose bits do not fit a flow could end, and leave the whole share to one whose bits do."""
    monkeypatch.setattr(expected_module, "_KEPT_ENDS", kept)
    rng = np.random.default_rng(0)
    for _ in range(50):
        expected, ends = Expected(margin=MARGIN), T0 + rng.integers(200, size=30) * SECOND
        for tag, last in enumerate(ends.tolist()):
            expected.begin(Marked(None, tag, None, None), T0)
            if forgets:
                expected.forget(T0 + tag * 5 * SECOND)
            expected.end(Marked(None, tag, None, None), T0, last)
        for since in T0 + np.arange(0, 160, 10) * SECOND:
            rivals, least = expected.rivals(KEY_ID, STEP, T0 + 160 * SECOND, since), (ends >= since - 11 * SECOND).sum()
            assert rivals == least if kept > len(ends) else least <= rivals <= len(ends)


def test_a_looks_price_does_not_fall_when_marks_end_during_it(key):
    times = embed(lognormal_flow(np.random.default_rng(0), 45, SECOND), key, 1, Policy(STEP)).releases
    prices = []
    for last in (times[-1], times[10], times[0] - 60 * SECOND):
        expected = Expected([1], MARGIN)
        for tag in range(2, 65):
            expected.end(Marked(None, tag, None, None), 0, int(last))
        decoder = Decoder([(key, STEP)], false_alarm=1e-30, expected=expected)
        assert not list(decoder.feed(as_packets(times)))
        prices.append(decoder.flows(1)[0].needed_bits)
    assert prices[0] == prices[1] == pytest.approx(prices[2] + math.log2(64))


def test_beyond_the_limit_the_oldest_marks_give_way_with_a_warning(live, monkeypatch):
    monkeypatch.setattr(expected_module, "MAX_EXPECTED", 3)
    live.append("".join(map(begun, range(1, 6))))
    assert live.tags() == live.tags() == [3, 4, 5]
    (warning,) = live.warnings
    assert "blind search" in warning


def test_stored_logs_give_each_mark_for_its_own_time_with_bounded_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(_expect, "_READ_AHEAD", 4)
    marks = [begun(tag, 100 * tag) + ended(tag, 100 * tag, 100 * tag + 20) for tag in range(1, 61)]
    (tmp_path / "new").write_text("".join(marks[30:]))
    (tmp_path / "old.gz").write_bytes(gzip.compress("".join(marks[:30]).encode()))
    expected = Expected([99], MARGIN)
    logs = StoredLogs([str(tmp_path / "new"), str(tmp_path / "old.gz")], expected, pytest.fail)
    for tag in range(10, 61):
        logs.cover(T0 + 100 * tag * SECOND, T0 + (100 * tag + 60) * SECOND)
        assert (tags(expected, 100 * tag + 10), tags(expected, 100 * tag + 50)) == ([tag, 99], [99])
        assert len(expected) <= 4


def test_a_stored_log_that_is_of_no_use_says_so(tmp_path):
    (path := tmp_path / "log").write_text(detection(0))
    StoredLogs([str(path)], Expected(), (warnings := []).append)
    assert warnings == [f"{path} holds no marks; the expected tags come from an embedder's log"]
    path.write_text("tag\n0xc0ffee42\n")
    with pytest.raises(Error, match="no events could be read"):
        StoredLogs([str(path)], Expected(), warnings.append)
