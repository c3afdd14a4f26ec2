"""What a daemon's log says of itself: gaps, heartbeats, and the marks that a crash left open."""

import fcntl
import json
import os
import random
import resource
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager
from ipaddress import ip_address

import pytest

from ipdmark import Flow
from ipdmark._daemon.heartbeat import INTERVAL, Heartbeat, Vitals, gap_event, settings_of
from ipdmark._daemon.outlet import Outlet
from ipdmark._events.write import event, timestamp
from ipdmark._text.times import parse_timestamp
from ipdmark._text.units import HOUR, MILLISECOND, MINUTE, SECOND
from ipdmark.embedder._unclosed import Unclosed
from lab.host import wait_for

NOON = 1_800_014_400 * SECOND


def outlet(path, descriptor=None):
    return Outlet(str(path), lambda gap: gap_event("embedder", gap, time.time_ns()), descriptor)


def note(number, padding=0):
    return event("note", NOON, None, number=number, padding=" " * padding)


def whole_events(path):
    return [json.loads(line) for line in path.read_text().splitlines() if line.endswith("}}")]


@contextmanager
def files_end_at(size):
    """Writes beyond it fail, as on a full disk. Python ignores the signal."""
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_log_that_works_again_states_its_gap_unasked(tmp_path):
    log = outlet(path := tmp_path / "events")
    assert log.record(note(0)) and log.failure is None
    began = time.time_ns()
    with files_end_at(path.stat().st_size + 20):
        outcomes = [log.record(note(number)) for number in (1, 2, 3)]
        failure, freed = log.failure, time.time_ns()
    assert outcomes == [False] * 3 and failure == "File too large" and log.dropped == 3
    wait_for(lambda: log.failure is None, "the log")
    assert log.record(note(4))

    first, gap, last = whole_events(path)
    assert (first["note"]["number"], last["note"]["number"]) == (0, 4)
    assert gap["gap"].items() >= {"daemon": "embedder", "events": 3, "reason": "File too large"}.items()
    assert timestamp(began) <= gap["gap"]["start"] <= timestamp(freed) <= gap["timestamp"]
    assert os.listdir(tmp_path) == ["events"]


FAILING_RUN = """
import resource, sys
from ipdmark._daemon.outlet import Outlet
resource.setrlimit(resource.RLIMIT_FSIZE, (5, 5))
assert not Outlet(sys.argv[1], str).record("cut short\\n")
"""


def test_a_gap_outlasts_a_restart(tmp_path):
    began, path = time.time_ns(), tmp_path / "events"
    subprocess.run([sys.executable, "-B", "-c", FAILING_RUN, path], check=True, capture_output=True)
    restarted = time.time_ns()
    assert outlet(path).record(note(0)) and outlet(path).record(note(1))
    gap, *notes = whole_events(path)
    assert path.read_text().startswith("cut s\n") and len(notes) == 2
    assert gap["gap"]["events"] is None and timestamp(began) <= gap["gap"]["start"] <= timestamp(restarted)


def test_a_blocked_pipe_is_a_failure_and_what_it_cost_is_counted(tmp_path):
    reading, writing = os.pipe()
    os.write(writing, b"\n" * fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, 4096))
    log, count = outlet("-", writing), 5000
    for number in range(count):
        log.put(note(number, 2000))
    assert log.dropped and not log.record(note(count))
    wait_for(lambda: log.failure, "the failure")

    kinds, stated = Counter(), 0
    with open(reading) as pipe:
        while kinds["note"] + stated <= count:
            if line := pipe.readline().strip():
                kinds[(fields := json.loads(line))["event_type"]] += 1
                stated += fields.get("gap", {}).get("events", 0)
    assert stated == log.dropped and kinds["gap"] == 1
    wait_for(lambda: log.failure is None, "the log")
    os.close(writing)


def test_heartbeats_tile_a_run_and_count_each_packet_once():
    lines = []
    heartbeat = Heartbeat("detector", lines.append)
    settings = settings_of(["aa", "bb", "aa"], [20 * MILLISECOND, 12 * MILLISECOND, 20 * MILLISECOND], sensor="dmz")
    heartbeat.beat("start", Vitals(0, 0, settings), NOON, 0)
    assert not heartbeat.is_due(INTERVAL - 1) and heartbeat.is_due(INTERVAL)
    heartbeat.beat("running", Vitals(70, 2, settings), NOON + INTERVAL, INTERVAL)
    heartbeat.beat("stop", Vitals(100, 2, settings), NOON - HOUR, INTERVAL + SECOND)  # the clock was set back

    beats = [json.loads(line)["heartbeat"] for line in lines]
    assert [(each["state"], parse_timestamp(each["since"]), each["packets"], each["drops"]) for each in beats] == [
        ("start", NOON, 0, 0),
        ("running", NOON, 70, 2),
        ("stop", NOON - HOUR, 30, 0),
    ]
    told = {"key_id": "aa", "key_ids": ["aa", "bb"], "steps_seconds": [0.012, 0.02], "sensor": "dmz"}
    assert beats[1].items() >= told.items()


def mark(kind, port, tag=7, **more):
    flow = Flow(ip_address("192.0.2.2"), port, ip_address("198.51.100.2"), 53, 17)
    selector = '"src_ip": "x", "mark_end": {"tag": "0x00000007"'  # users' text stays text
    return event(kind, NOON - 100_000 * HOUR, flow, tag=f"0x{tag:08x}", selector=selector, **more)


def run(folder, lines, crash=False):
    """One run of an embedder. Returns the events that it logged of its own accord."""
    (path := folder / "events").unlink(missing_ok=True)
    log, unclosed = outlet(path), Unclosed(str(marks := folder / "state" / "marks"))
    unclosed.follow(log)
    log.flush()
    closed = whole_events(path)
    for line in lines:
        log.put(line, wait=True)
    log.flush()
    if crash:
        wait_for(lambda: marks.exists() and lines[-1] in marks.read_text(), "the last mark")
        os.link(marks, folder / "left")
    unclosed.close()
    if crash:
        os.rename(folder / "left", marks)
    return closed


def test_just_the_marks_that_were_left_open_are_closed_and_only_once(tmp_path):
    chance, left, lines = random.Random(1), set(), []
    for _ in range(20_000):  # several times what is weeded
        each = chance.randrange(1, 200), chance.randrange(3)
        lines.append(mark("mark_end" if each in left else "mark_start", *each))
        left ^= {each}
    left.add(last := (200, 0))
    assert run(tmp_path, [*lines, mark("mark_start", *last)], crash=True) == []
    assert (tmp_path / "state" / "marks").stat().st_size < len("".join(lines)) / 3

    closed = run(tmp_path, [])
    assert sorted((each["src_port"], int(each["mark_end"]["tag"], 16)) for each in closed) == sorted(left)
    assert run(tmp_path, [mark("mark_start", 1)]) == [] and not os.listdir(tmp_path / "state")
    assert run(tmp_path, []) == [], "a stop is no crash, though the log dropped that mark's end"


@pytest.mark.parametrize("down_for", [SECOND, 5 * HOUR])
def test_a_crashed_mark_ends_when_the_daemon_can_last_have_lived(tmp_path, down_for):
    run(tmp_path, [start := mark("mark_start", 1, step_seconds=0.012, rule="auto")], crash=True)
    with open(marks := tmp_path / "state" / "marks", "a") as file:
        file.write(mark("mark_start", 2)[:-30])
    died = time.time_ns() - down_for
    os.utime(marks, ns=(died, died))
    (end,) = run(tmp_path, [])
    details = end.pop("mark_end")
    assert details.pop("last_packet") == min(end["timestamp"], timestamp(died + MINUTE))
    start = json.loads(start)
    del start["mark_start"]["rule"]
    assert details == start.pop("mark_start") | {"reason": "crash", "start": start["timestamp"]}
    assert end == start | {"timestamp": end["timestamp"], "event_type": "mark_end"}
