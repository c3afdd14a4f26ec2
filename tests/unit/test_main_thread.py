"""What the embedder's main thread does when the log is slow, a request is stale, or a change hangs."""

import errno
import json
import os
import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from ipdmark import Error, Policy
from ipdmark._config.schema import Embedder
from ipdmark._text.units import SECOND
from ipdmark.embedder import _slow_work, _warnings
from ipdmark.embedder._engine import FOREVER, Counts, Unmarked
from ipdmark.embedder._engine.worker import Crew
from ipdmark.embedder._mark_log import MarkLog
from ipdmark.embedder._marks import Marks
from ipdmark.embedder._new_flows import NewFlows
from ipdmark.embedder._selectors import state
from ipdmark.embedder._selectors.recorder import Recorder
from ipdmark.embedder._selectors.requests import Requests
from ipdmark.embedder._setup import Setup
from ipdmark.embedder._tunnels import Tunnels
from tests.unit.captures import MS
from tests.unit.challenged import roster_of
from tests.unit.test_admission import NOISY, Router
from tests.unit.test_engines import KEY
from tests.unit.test_requests import ADDED, ROOT, at, one


class Log:
    fullness, failure, dropped = 0, None, 0

    def __init__(self):
        self.lines = []

    def put(self, line, wait=False):
        self.lines.append(line)

    def record(self, line):
        self.put(line)
        return True

    def marks(self):
        return [(each["event_type"], each["src_port"]) for each in map(json.loads, self.lines)]


class MainThread:
    def __init__(self):
        self.router, self.log = Router("native"), Log()
        self.router.now = time.monotonic_ns() + 60 * SECOND  # so that no flow goes stale on a busy machine
        self.marks = Marks(Setup(Embedder(), Policy(12 * MS), KEY), roster_of({"protocol": "udp"}), Tunnels())
        self.mark_log = MarkLog(self.log)
        self.new_flows = NewFlows(Crew([SimpleNamespace(scheduler=self.router.engine)]), self.mark_log, len)

    def open(self, ports):
        for port in ports:
            self.router.offer(NOISY, port)
        while self.new_flows.decide(self.marks):
            pass


def test_a_log_that_is_behind_holds_back_starts_and_ends_and_gets_each_flows_in_order():
    main = MainThread()
    main.open(range(200))
    main.mark_log.catch_up()
    main.log.fullness = 0.9
    main.marks.end(main.router.engine, main.router.flows(), FOREVER, "selector", 0, main.mark_log)
    main.open([199])
    assert not main.mark_log.catch_up() and len(main.log.lines) == 200
    assert (main.router.flows()["selector"] < 0).all(), "it would be marked with no mark_start"

    main.log.fullness = 0.5
    main.open([])
    assert not main.mark_log.catch_up() and len(main.log.lines) == 202, "old ends leave room for new marks"
    main.log.fullness = 0
    assert main.mark_log.catch_up(), "a tick takes only some"
    main.mark_log.flush()
    ends = [("mark_end", port) for port in range(199)]
    assert main.log.marks()[200:] == [("mark_end", 199), ("mark_start", 199), *ends]


def test_a_flow_that_has_long_been_silent_is_forgotten_until_it_sends_again():
    main = MainThread()
    present, main.router.now = main.router.now, time.monotonic_ns() - 3 * SECOND
    main.open([1])
    assert not main.log.lines and main.router.counts().flat[Counts.FLOWS] == 0
    main.router.now = present
    main.open([1])
    assert main.log.marks() == [("mark_start", 1)]


@pytest.mark.parametrize("fault", ["the change hangs", "a packet loop hangs"])
def test_slow_work_feeds_the_watchdog_only_while_nothing_hangs(monkeypatch, fault):
    fed, calls, ending = [], [], threading.Event()
    monkeypatch.setattr(_slow_work, "notify", fed.append)
    monkeypatch.setattr(_slow_work, "TICK", 0.001)
    monkeypatch.setattr(_slow_work, "PATIENCE", 0.2 if fault == "the change hangs" else 60)

    def serve():
        calls.append("serve")
        if fault == "the change hangs":
            return [len(calls)]
        if len(calls) == 20:
            ending.set()
        return [len(calls), 1]

    @contextmanager
    def paused():
        calls.append("release")
        ending.set()
        yield

    waker = os.eventfd(0)  # which the work's thread may outlive the test to use
    assert _slow_work.SlowWork(serve, [waker], SimpleNamespace(paused=paused), bool).run(ending.wait)
    assert calls[-1] == "release" if fault == "the change hangs" else len(fed) == 1


def test_a_stop_releases_every_packet_though_slow_work_goes_on_and_has_a_pause_of_its_own():
    calls, released = [], threading.Event()
    scheduler = SimpleNamespace(stop=lambda _: calls.append("stop"), resume=lambda: calls.append("resume"))
    crew = Crew([SimpleNamespace(scheduler=scheduler, drain=lambda: len(calls) > 1 and released.set())])

    def work():
        with crew.paused():
            released.wait()

    _slow_work.SlowWork(list, [os.eventfd(0)], crew, lambda: bool(calls)).run(work)
    assert set(calls) == {"stop"}


def test_ends_keep_up_with_any_number_of_starts():
    main = MainThread()
    for port in range(200):
        main.open([port])
    main.marks.end(main.router.engine, main.router.flows(), FOREVER, "idle", 0, main.mark_log)
    assert not main.mark_log.catch_up() and len(main.log.lines) == 400


def test_a_few_flows_at_once_are_no_scan():
    warnings, counts = _warnings.Current(), Counts(0)

    def warns(packets, now):
        counts.unmarked[Unmarked.FLOW_RATE] += packets
        warnings.note(counts, now)
        warnings.review(roster_of(), None, None, SimpleNamespace(offloading=False, varying=False))
        return bool(warnings.texts)

    now = time.monotonic()
    assert not any(warns(packets, now + 70 * number) for number in range(4) for packets in (400, 0))
    assert [warns(400, now + 220 + second) for second in range(3)] == [False, False, True]


def test_an_addition_is_in_the_log_before_it_is_in_the_file(tmp_path):
    path, log, saved = str(tmp_path / "state"), Log(), []
    log.put = lambda line: saved.append(list(state.load(path, at(0)).by_name))
    assert Recorder(path, lambda: log).note_additions(["add"], ADDED) == []
    assert saved == [[]] and list(state.load(path, at(0)).by_name) == ["one"]


def test_where_even_overwriting_needs_space_a_removal_deletes_the_file_until_it_can_be_saved(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    recorder = Recorder(path := str(tmp_path / "state"), Log)
    recorder.note_additions([], ADDED.adding(one(name="two", tag=8), SECOND, ROOT, at(0), ()))
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        (warning,) = recorder.note_ends([], ADDED)
        with pytest.raises(Error, match="free some space"):
            recorder.note_additions([], Requests())
    assert "would end the other selectors too" in warning and not list(tmp_path.iterdir())
    assert recorder.is_behind
    recorder.catch_up()
    assert list(state.load(path, at(0)).by_name) == ["one"]
