"""A worker is one queue, one engine and the thread that runs it. The crew is all of them."""

import os
import socket
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from ipdmark._config.schema import Embedder
from ipdmark._text.errors import Error

from .._loop import Loop, be_punctual
from .._netfilter import nfqueue
from . import DWELL_BOUNDS, ECHO_BYTES, LATENESS_BOUNDS, RECORD, Counts, Records, Scheduler
from .python_loop import PythonLoop
from .schedule import Schedule
from .turns import Turns

_SCAN = 4096  # flows at a time
_ECHO_PATIENCE = 0.5  # seconds; the kernel drops an echo that finds the socket full
_LAST_ECHO = 2 ** (8 * ECHO_BYTES) - 1


class Worker:
    scheduler: Scheduler
    _run: Callable[[int, int], None]

    def __init__(self, settings: Embedder, number: int) -> None:
        self._queue = settings.queue + number
        self._priority = settings.priority
        self._cpu = settings.cpus[number % len(settings.cpus)] if settings.cpus else None
        self._thread: threading.Thread | None = None
        self._running = threading.Event()
        self._failure: Exception | None = None
        self._echoes, self._echoing = socket.socketpair(type=socket.SOCK_DGRAM)
        self._echoes.settimeout(_ECHO_PATIENCE)
        self._echoing.setblocking(False)
        self._echo = 0  # the number of the latest
        self._draining = threading.Lock()
        if settings.engine == "native":
            loop = Loop(settings.max_flows, settings.max_held, np.array([DWELL_BOUNDS, LATENESS_BOUNDS]))
            self.scheduler = loop
            self._channel = nfqueue.bind(self._queue, settings.backlog)
            self._run = lambda new_flows, echoes: loop.run(self._channel.fileno(), self._queue, new_flows, echoes)
        else:
            schedule = Schedule(settings.max_flows, settings.max_held)
            reference = PythonLoop(schedule, self._queue, settings.backlog)
            self.scheduler = schedule
            self._channel = reference.channel
            self._run = reference.run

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
            self._run(new_flows, self._echoing.fileno())
        except Exception as failure:
            self._failure = failure

    def check(self) -> None:
        if self._failure:
            raise Error(f"the packet loop of queue {self._queue} failed: {self._failure!r}")

    def keep_offloaded(self, whole: bool) -> None:
        nfqueue.keep_offloaded(self._channel, self._queue, whole)

    def drain(self) -> bool:
        """Waits until every packet queued so far has been held or let go. False if that takes too long."""
        with self._draining, suppress(TimeoutError):
            self._echo = self._echo % _LAST_ECHO + 1
            nfqueue.request_echo(self._channel, self._queue, self._echo)
            while int.from_bytes(self._echoes.recv(ECHO_BYTES), sys.byteorder) != self._echo:
                pass
            return True
        return False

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
            nfqueue.shut(self._channel, self._queue)
            self.scheduler.stop(True)
            self._thread.join()
        for channel in (self._channel, self._echoes, self._echoing):
            channel.close()
        self._thread = None


class Crew:
    """All the workers at once. It is the firewall's `Engines`."""

    def __init__(self, workers: Sequence[Worker]) -> None:
        self._workers = workers
        self._pauses, self._pausing = 0, threading.Lock()

    def schedulers(self) -> Iterator[Scheduler]:
        return (worker.scheduler for worker in self._workers)

    def flows(self) -> Iterator[tuple[Worker, Records]]:
        return ((worker, records) for worker in self._workers for records in worker.flows())

    def set_turns(self, turns: Turns) -> None:
        for scheduler in self.schedulers():
            scheduler.set_turns(turns)

    def keep_offloaded(self, whole: bool) -> None:
        for worker in self._workers:
            worker.keep_offloaded(whole)

    def use_own_rules(self, last: bool) -> None:
        for scheduler in self.schedulers():
            scheduler.use_own_rules(last)

    def drain(self) -> bool:
        drained = [worker.drain() for worker in self._workers]  # each, even after one has failed
        return all(drained)

    def counts(self) -> Counts:
        """Of all together, with no selector's."""
        total = Counts(0)
        for worker in self._workers:
            total.flat += worker.counts().flat
        return total

    def released_and_held(self) -> tuple[int, int]:
        """Packets that have been held until their time, and those that are held now."""
        counts = self.counts()
        return int(counts.lateness[:-1].sum()), int(counts.flat[Counts.HELD])

    def release(self) -> None:
        """From its return on, no packet is held."""
        with self._pausing:
            self._pauses += 1
            for scheduler in self.schedulers():
                scheduler.stop(False)
        self.drain()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Marking goes on once every thread's pause has ended, unless there was a `release` too."""
        self.release()
        try:
            yield
        finally:
            with self._pausing:
                self._pauses -= 1
                for scheduler in () if self._pauses else self.schedulers():
                    scheduler.resume()
