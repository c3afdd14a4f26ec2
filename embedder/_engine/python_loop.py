"""The Python engine's thread, on netfilterqueue: the readable reference for `loop.h`."""

import errno
import os
import select
import socket
import sys
import time
import warnings
from contextlib import suppress
from typing import Any

from ipdmark._text.errors import Error
from ipdmark._text.units import MILLISECOND, SECOND

from .._netfilter import nfqueue
from .._netfilter.netlink import HEADER, NETFILTER_HEADER, attributes, error_of
from .._netfilter.nftables import FORWARD
from . import ECHO_BYTES, Counts
from .flow import Arrival
from .schedule import Schedule

_IDLE = 10 * MILLISECOND  # the longest sleep, and so the longest that a stop goes unnoticed
_VERDICTS_PER_READ = 8  # it reads on while a full queue leaves, or the kernel would let new packets overtake
_OWNER = 16  # the attribute NFQA_UID


class PythonLoop:
    def __init__(self, schedule: Schedule, queue: int, backlog: int) -> None:
        try:
            from netfilterqueue import NetfilterQueue
        except ImportError:
            raise Error(
                'engine = "python" needs netfilterqueue; install ipdmark[python-engine], or use "native"'
            ) from None
        self._schedule, self._queue = schedule, queue
        self._new_flows = self._echoes = -1
        self._echo = self._before_echo = 0  # the one to answer, and the verdicts to send first
        self._message = b""  # the one that the library is parsing
        self._library = NetfilterQueue()
        try:
            with warnings.catch_warnings(action="ignore"):  # of its buffer's size, which is set below
                self._library.bind(queue, self._arrive, range=nfqueue.COPY_BYTES)
        except OSError:
            raise nfqueue.taken(queue) from None
        self.channel = socket.socket(fileno=os.dup(self._library.get_fd()))
        nfqueue.configure(self.channel, queue, backlog)

    def run(self, new_flows: int, echoes: int) -> None:
        self._new_flows, self._echoes = new_flows, echoes
        try:
            self._library.run_socket(self)
        finally:
            self._library.unbind()

    def recv(self, size: int) -> bytes:
        """netfilterqueue reads through this, which lets us keep the timer and see errors that it hides."""
        schedule, counts = self._schedule, self._schedule.queues.counts.flat
        while True:
            with schedule.lock:
                deadline = schedule.release_due(time.monotonic_ns())
                closing = schedule.closing
            self._send_verdicts()
            counts[Counts.TURNS] += 1
            with suppress(BlockingIOError):
                self._message = self.channel.recv(size, socket.MSG_DONTWAIT)
                if (error := error_of(self._message)) is None:
                    return self._message
                if error:
                    counts[Counts.FLUSHED if error == errno.ENOENT else Counts.ERRORS] += 1
                else:
                    *_, self._echo, _ = HEADER.unpack_from(self._message)
                    self._before_echo = len(schedule.leaving)
                continue
            if schedule.leaving:
                continue
            if closing:
                raise BlockingIOError(errno.EAGAIN, "closed")  # which ends run_socket
            sleep = min(max(0, deadline - time.monotonic_ns()), _IDLE)
            select.select([self.channel], [], [], sleep / SECOND)  # epoll would round to a millisecond

    def _send_verdicts(self) -> None:
        """The library has no STOP. An echo is answered once the verdicts that were due before it are sent."""
        leaving = self._schedule.leaving
        for _ in range(min(len(leaving), _VERDICTS_PER_READ)):
            self.channel.send(nfqueue.verdict(self._queue, *leaving.popleft()))
            self._before_echo -= 1
        if self._echo and self._before_echo <= 0:
            os.write(self._echoes, self._echo.to_bytes(ECHO_BYTES, sys.byteorder))
            self._echo = 0

    def _arrive(self, packet: Any) -> None:
        schedule = self._schedule
        fields = self._message[HEADER.size + NETFILTER_HEADER.size :]
        has_owner = packet.hook != FORWARD and _OWNER in dict(attributes(fields))
        route = packet.indev, packet.outdev, packet.mark, has_owner
        with schedule.lock:
            schedule.arrive(Arrival(packet.id, packet.hook, packet.get_payload(), *route), time.monotonic_ns())
            if schedule.queues.calls_python:
                schedule.queues.calls_python = False
                os.eventfd_write(self._new_flows, 1)
