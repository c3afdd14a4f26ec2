"""The embedder's main thread. It steers the workers, and no packet ever waits for it."""

import os
import socket
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial

from prometheus_client import Metric

from ipdmark._daemon.host import warn_about_host
from ipdmark._daemon.metrics import Families
from ipdmark._daemon.service import TICK, Service, check_unchanged, notify
from ipdmark._daemon.status import Report
from ipdmark._units import SECOND

from . import _firewall, _metrics, _queue
from ._engine import FOREVER, Counts, Records, Unmarked
from ._marks import Marks
from ._setup import read_setup
from ._supply import Supply, wall_offset
from ._worker import Worker

_FIXED = ("engine", "queue", "manage_firewall", "priority", "cpus", "max_flows", "max_held", "backlog")


class Embedder(Service):
    name = "embedder"

    def __init__(self, path: str) -> None:
        self._path, setup = path, read_setup(path)
        super().__init__(setup.settings)
        self._marks, self._supply = Marks(setup, {}), Supply(setup, wall_offset())
        self._census = _metrics.Census()
        self._workers: list[Worker] = []
        self._firewall: _firewall.Firewall | None = None
        self._new_flows = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._sweep = self._sweeps()

    def prepare(self, stack: ExitStack) -> None:
        settings = self._marks.setup.settings
        for queue in range(settings.queue, settings.queue + settings.workers):
            if not _queue.is_free(queue):
                raise _queue.taken(queue)
        if settings.manage_firewall:
            _firewall.remove_stale()  # first, so that no packet meets a queue that is half set up
            self._firewall = _firewall.Firewall(settings)
        if settings.engine == "python":
            sys.setswitchinterval(0.0002)  # how long another thread may keep a release waiting

    def start(self, stack: ExitStack) -> Sequence[int]:
        """The stack unwinds in the order that loses nothing: release, remove the rules, drain, close."""
        settings = self._marks.setup.settings
        stack.callback(self._end_all)
        for number in range(settings.workers):
            self._workers.append(worker := Worker(settings, number))
            stack.callback(worker.close)
        self._supply.refresh(worker.scheduler for worker in self._workers)
        for worker in self._workers:
            worker.start(self._new_flows)
        if self._firewall:
            stack.callback(self._firewall.remove)
            self._firewall.install(settings)
            self._firewall.watch()
        stack.callback(self._release_all)
        ways_in = [name for selector in settings.select for name in selector.in_interface]
        named = all(selector.in_interface for selector in settings.select) and "+" not in "".join(ways_in)
        warn_about_host(dict.fromkeys(ways_in) if named else [name for _, name in socket.if_nameindex()])
        return [self._new_flows]

    def tick(self) -> list[int]:
        with suppress(BlockingIOError):
            if os.eventfd_read(self._new_flows) and self._firewall:
                self._firewall.recount()
        for worker in self._workers:
            worker.check()
            if self._marks.start(worker.scheduler, self.events.put):
                os.eventfd_write(self._new_flows, 1)
        self._supply.refresh(worker.scheduler for worker in self._workers)
        next(self._sweep)
        return [int(worker.counts().flat[Counts.TURNS]) for worker in self._workers]

    def reload(self) -> None:
        setup = read_setup(self._path)
        check_unchanged(self._marks.setup.settings, setup.settings, _FIXED)
        marks = Marks(setup, self._marks.numbers)
        for worker, records in list(self._all_flows()):
            self._end(worker, self._marks.changed_by(marks, records), FOREVER, "reload")
            notify("WATCHDOG=1")  # with many flows this takes seconds
        # Only now, or a flow that loses its rule would overtake the packets that it still holds.
        if self._firewall and setup.settings.select != self._marks.setup.settings.select:
            self._firewall.install(setup.settings)
        self._marks, self._supply = marks, Supply(setup, self._supply.wall)
        self._supply.refresh(worker.scheduler for worker in self._workers)

    def metrics(self, families: Families) -> Iterator[Metric]:
        marks = self._marks
        return _metrics.collect(families, self._counts(marks), marks, self._census, self._firewall)

    def status(self, limit: int) -> Report:
        flows: list[dict[str, object]] = []
        for _, records in self._all_flows():
            flows += self._marks.describe(records[: limit - len(flows)], self._supply.wall)
        counts = self._counts(self._marks)
        return {
            "flow_count": int(counts.flat[Counts.FLOWS]),
            "unmarked_packets": _metrics.unmarked(counts),
            "flows": flows,
        }

    def _counts(self, marks: Marks) -> Counts:
        total = Counts(len(marks.numbers))
        for worker in self._workers:
            total.flat += worker.counts(len(marks.numbers)).flat
        if self._firewall:
            guarded = [self._firewall.guarded[name] for name in marks.numbers]
            total.dwell[:, 0] += guarded
            total.unmarked[Unmarked.NEW_FLOW] += sum(guarded)
        return total

    def _all_flows(self) -> Iterator[tuple[Worker, Records]]:
        return ((worker, records) for worker in self._workers for records in worker.flows())

    def _end(self, worker: Worker, records: Records, before: int, reason: str) -> None:
        log = partial(self.events.put, wait=reason == "stop")
        self._marks.end(worker.scheduler, records, before, reason, self._supply.wall, log)

    def _sweeps(self) -> Iterator[None]:
        """Passes over the flows about once a second, a little in each tick: ends the idle, counts the rest."""
        previous = 0
        while True:
            began = paused = time.monotonic_ns()
            setup = self._marks.setup
            for worker, records in self._all_flows():
                before = began - setup.settings.idle_timeout
                idle = records["release"] <= before
                self._census.add(records[~idle], setup.policy.steps, previous)
                if idle.any():
                    self._end(worker, records[idle], before, "idle")
                if time.monotonic_ns() - paused > TICK * SECOND / 5:
                    yield
                    paused = time.monotonic_ns()
            self._census.finish_pass()
            previous = began
            while time.monotonic_ns() - began < SECOND:
                yield

    def _release_all(self) -> None:
        for worker in self._workers:
            worker.scheduler.stop(False)
        deadline = time.monotonic() + 1
        while any(worker.counts().flat[Counts.HELD] for worker in self._workers) and time.monotonic() < deadline:
            time.sleep(0.001)

    def _end_all(self) -> None:
        for worker, records in list(self._all_flows()):
            self._end(worker, records, FOREVER, "stop")
