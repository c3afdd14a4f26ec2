"""Work that other threads hand to the main one."""

import os
import queue
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

from ipdmark._text.errors import Error

T = TypeVar("T")


class Errands:
    """`waker` is readable while some are waiting."""

    def __init__(self) -> None:
        self._waiting = queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]]()
        self.waker = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)

    def wake(self) -> None:
        os.eventfd_write(self.waker, 1)

    def hand_over(self, work: Callable[[], T], patience: float) -> T:
        """Gives up if the main thread has not begun it within so many seconds."""
        answer = Future[T]()
        self._waiting.put((work, answer))
        self.wake()
        with suppress(TimeoutError):
            return answer.result(patience)
        if answer.cancel():
            raise Error("the embedder is too busy, and has changed nothing; try again")
        return answer.result()

    def run_one(self) -> None:
        """In the main thread."""
        with suppress(BlockingIOError):
            os.eventfd_read(self.waker)
        if self._waiting.empty():
            return
        work, answer = self._waiting.get()
        if not self._waiting.empty():
            self.wake()
        if answer.set_running_or_notify_cancel():
            try:
                answer.set_result(work())
            except Error as error:
                answer.set_exception(error)
