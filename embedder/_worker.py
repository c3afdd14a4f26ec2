"""One queue, one engine and the thread that runs it."""

import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ipdmark._config.schema import Embedder
from ipdmark._errors import Error

from . import _queue
from ._engine import DWELL_BOUNDS, LATENESS_BOUNDS, RECORD, Counts, Records, Scheduler
from ._loop import Loop, be_punctual
from ._python_loop import PythonLoop
from ._schedule import Schedule

_SCAN = 4096  # flows at a time


class Worker:
    scheduler: Scheduler
    _run: Callable[[int], None]

    def __init__(self, settings: Embedder, number: int) -> None:
        self._queue, self._priority = settings.queue + number, settings.priority
        self._cpu = settings.cpus[number % len(settings.cpus)] if settings.cpus else None
        self._thread: threading.Thread | None = None
        self._running = threading.Event()
        self._failure: Exception | None = None
        if settings.engine == "native":
            loop = Loop(settings.max_flows, settings.max_held, np.array([DWELL_BOUNDS, LATENESS_BOUNDS]))
            self.scheduler, self._channel = loop, _queue.bind(self._queue, settings.backlog)
            self._run = lambda new_flows: loop.run(self._channel.fileno(), self._queue, new_flows)
        else:
            schedule = Schedule[Any](settings.max_flows, settings.max_held)
            reference = PythonLoop(schedule, self._queue, settings.backlog)
            self.scheduler, self._channel, self._run = schedule, reference.channel, reference.run

    def start(self, new_flows: int) -> None:
        """Starts the thread, pinned and at the priority that the config asks for."""
        self._thread = threading.Thread(target=self._work, args=[new_flows], name="packets", daemon=True)
        self._thread.start()
        self._running.wait()
        assert self._thread.native_id
        try:
            if self._cpu is not None:
                os.sched_setaffinity(self._thread.native_id, [self._cpu])
        except OSError:
            raise Error(f"cannot run on CPU {self._cpu}; `cpus` may name {sorted(os.sched_getaffinity(0))}") from None
        try:
            if self._priority:
                os.sched_setscheduler(self._thread.native_id, os.SCHED_FIFO, os.sched_param(self._priority))
        except OSError:
            raise Error(
                f"no right to real-time priority {self._priority}; raise LimitRTPRIO or grant CAP_SYS_NICE"
            ) from None

    def _work(self, new_flows: int) -> None:
        be_punctual()
        self._running.set()
        try:
            self._run(new_flows)
        except Exception as failure:
            self._failure = failure

    def check(self) -> None:
        if self._failure:
            raise Error(f"the packet loop of queue {self._queue} failed: {self._failure!r}")

    def counts(self, selectors: int = 0) -> Counts:
        counts = Counts(selectors)
        self.scheduler.count(counts.flat)
        return counts

    def flows(self) -> Iterator[Records]:
        """Every flow, in batches. One that starts or ends meanwhile may be missed."""
        cursor = 0
        while True:
            records = np.empty(_SCAN, RECORD)
            count, cursor = self.scheduler.scan(records, cursor)
            yield records[:count]
            if not cursor:
                return

    def close(self) -> None:
        """Answers every packet that the kernel has queued, and only then gives up the queue."""
        if self._thread:
            _queue.shut(self._channel, self._queue)
            self.scheduler.stop(True)
            self._thread.join()
        self._channel.close()
        self._thread = None
