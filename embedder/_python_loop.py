"""The Python engine's thread, on netfilterqueue: the readable reference for `_loop.c`."""

import errno
import os
import select
import socket
import time
import warnings
from contextlib import suppress
from typing import Any

from ipdmark._errors import Error
from ipdmark._units import MILLISECOND, SECOND

from . import _queue
from ._engine import Counts
from ._schedule import Schedule

_IDLE = 10 * MILLISECOND  # the longest sleep, and so the longest that a stop goes unnoticed


class PythonLoop:
    def __init__(self, schedule: Schedule[Any], queue: int, backlog: int) -> None:
        try:
            from netfilterqueue import NetfilterQueue
        except ImportError:
            raise Error(
                'engine = "python" needs netfilterqueue; install ipdmark[python-engine], or use "native"'
            ) from None
        self._schedule, self._new_flows = schedule, -1
        self._library = NetfilterQueue()
        try:
            with warnings.catch_warnings(action="ignore"):  # of its buffer's size, which is set below
                self._library.bind(queue, self._arrive, range=_queue.COPY_BYTES)
        except OSError:
            raise _queue.taken(queue) from None
        self.channel = socket.socket(fileno=os.dup(self._library.get_fd()))
        _queue.configure(self.channel, queue, backlog)

    def run(self, new_flows: int) -> None:
        self._new_flows = new_flows
        try:
            self._library.run_socket(self)
        finally:
            self._library.unbind()

    def recv(self, size: int) -> bytes:
        """netfilterqueue reads through this, which lets us keep the timer and see errors that it hides."""
        schedule, counts = self._schedule, self._schedule.counts.flat
        while True:
            with schedule.lock:
                deadline, closing = schedule.release_due(time.monotonic_ns()), schedule.closing
            while schedule.leaving:
                schedule.leaving.popleft().accept()
            counts[Counts.TURNS] += 1
            with suppress(BlockingIOError):
                message = self.channel.recv(size, socket.MSG_DONTWAIT)
                if (error := _queue.error_of(message)) is None:
                    return message
                counts[Counts.FLUSHED if error == errno.ENOENT else Counts.ERRORS] += 1
                continue
            if closing:
                raise BlockingIOError(errno.EAGAIN, "closed")  # which ends run_socket
            sleep = min(max(0, deadline - time.monotonic_ns()), _IDLE)
            select.select([self.channel], [], [], sleep / SECOND)  # epoll would round to a millisecond

    def _arrive(self, packet: Any) -> None:
        schedule, route = self._schedule, (packet.indev, packet.outdev, packet.mark)
        with schedule.lock:
            all_decided = not schedule.new_flows
            schedule.arrive(packet, packet.id, packet.get_payload(), route, time.monotonic_ns())
            if all_decided and schedule.new_flows:
                os.eventfd_write(self._new_flows, 1)
