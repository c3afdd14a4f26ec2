"""Work that waits for a program, a lock or a disk. Another thread does it, while the main one goes on serving."""

import operator
import os
import select
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from threading import Thread
from typing import TypeVar

from ipdmark._daemon.outlet import log
from ipdmark._daemon.service import TICK, notify

from ._engine.worker import Crew

PATIENCE = 180  # seconds. A change of the firewall may run, or wait for, a few programs that each get 30.
_SWITCH_INTERVAL = 0.0005  # seconds. The work must win the GIL back after each of its hundreds of system calls.

T = TypeVar("T")


class SlowWork:
    """`serve` is the part of a tick that changes no selector, and returns what a tick does.

    `wakers` are the descriptors that call for it. The first is an eventfd.
    """

    def __init__(
        self, serve: Callable[[], list[int]], wakers: Sequence[int], crew: Crew, is_stopping: Callable[[], bool]
    ) -> None:
        self._serve, self._wakers, self._crew, self._is_stopping = serve, wakers, crew, is_stopping
        self._fed_at, self._fed_with = 0.0, list[int]()

    def run(self, work: Callable[[], T]) -> T:
        """In the main thread. Returns or raises what the work does."""
        outcome = Future[T]()
        Thread(target=self._work, args=[work, outcome], name="slow work", daemon=True).start()
        deadline = time.monotonic() + PATIENCE
        usual = sys.getswitchinterval()
        sys.setswitchinterval(min(usual, _SWITCH_INTERVAL))
        try:
            while not outcome.done() and time.monotonic() < deadline:
                select.select(self._wakers, [], [], TICK)
                self.serve()
                if self._is_stopping():  # systemd may lose patience before the work ends, and kill
                    self._crew.release()
        finally:
            sys.setswitchinterval(usual)
        if outcome.done():
            return outcome.result()
        log.error("a change has hung for %d s; all traffic passes unmarked until it ends", PATIENCE)
        with self._crew.paused():  # so that the watchdog's kill loses no packet
            return outcome.result()

    def serve(self) -> None:
        """Once, and feeds the watchdog as the main loop would: only if every packet loop has turned."""
        turns = self._serve()
        if all(map(operator.gt, turns, self._fed_with)) and time.monotonic() - self._fed_at > TICK:
            self._fed_at, self._fed_with = time.monotonic(), turns
            notify("WATCHDOG=1")

    def _work(self, work: Callable[[], T], outcome: Future[T]) -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)
        os.eventfd_write(self._wakers[0], 1)
