"""Work that other threads hand to the main one."""

import os
import queue
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Generic, TypeVar

from ipdmark._text.errors import Error

Task = TypeVar("Task")
Answer = TypeVar("Answer")


class Errands(Generic[Task, Answer]):
    """`waker` is readable while some are waiting."""

    def __init__(self) -> None:
        self._waiting = queue.SimpleQueue[tuple[Task, Future[Answer]]]()
        self.waker = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)

    def wake(self) -> None:
        os.eventfd_write(self.waker, 1)

    def hand_over(self, task: Task, patience: float) -> Answer:
        """Gives up if the main thread has not begun it within so many seconds."""
        answer = Future[Answer]()
        self._waiting.put((task, answer))
        self.wake()
        with suppress(TimeoutError):
            return answer.result(patience)
        if answer.cancel():
            raise Error("the embedder is too busy, and has changed nothing; try again")
        return answer.result()

    def take(self, most: int) -> list[tuple[Task, Future[Answer]]]:
        """In the main thread, which must then answer each."""
        with suppress(BlockingIOError):
            os.eventfd_read(self.waker)
        taken = [self._waiting.get() for _ in range(min(most, self._waiting.qsize()))]
        if not self._waiting.empty():
            self.wake()
        return [(task, answer) for task, answer in taken if answer.set_running_or_notify_cancel()]


class Calls(Errands[Callable[[], None], None]):
    def run_one(self) -> None:
        for call, answer in self.take(1):
            try:
                answer.set_result(call())
            except Error as error:
                answer.set_exception(error)
