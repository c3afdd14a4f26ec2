"""Numbered traffic, which shows any loss or reordering, and recordings of the wire."""

import random
import select
import socket
import struct
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ipdmark._capture import Reader, flow_times
from ipdmark._flows.flow import Flow

from .host import Host, wait_for
from .network import MONITOR, Lab

Kind = Literal["udp", "tcp", "portless"]
PORTLESS = 253  # a protocol number set aside for experiments

_SOCKET_TYPES = {"udp": socket.SOCK_DGRAM, "tcp": socket.SOCK_STREAM, "portless": socket.SOCK_RAW}
_SO_RCVBUFFORCE = 33
_RECEIVE_BUFFER = 32 << 20  # bytes, so that a receiving thread that falls behind loses nothing
_IPV4_HEADER = 20  # bytes
_TCP_INFO_SIZE = 256  # bytes: room for struct tcp_info
_RETRANSMITTED, _NEEDLESSLY, _OUT_OF_ORDER = 100, 216, 224  # places in it
_LOGNORMAL = -0.1116, 0.4724  # μ and σ, for a mean of 1 and a CV of 0.5

# In seconds.
_TIME_TO_CONNECT = 10
_TIME_TO_ARRIVE = 2  # after the last message is sent
_POLL = 0.05
_TCPDUMP_LAG = 0.2  # for it to read what the kernel has for it
_TCPDUMP_BATCH = 1  # how much longer the kernel may keep packets, unless they are wanted at once


class Delivery(NamedTuple):
    sent: int
    lost: int
    reordered: int
    damaged: int = 0

    @property
    def intact(self) -> bool:
        return self.sent > 0 and not (self.lost or self.reordered or self.damaged)


def widen(receiver: socket.socket) -> None:
    """Its buffer, so that any loss is the network's."""
    receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BUFFER)


def _tcp_count(channel: socket.socket, place: int) -> int:
    info = channel.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO_SIZE)
    return int(struct.unpack_from("I", info, place)[0])


class Stream:
    """Numbered messages to the monitor with lognormal gaps (CV 0.5), until `finish` or `count` of them.

    `via` is a port where a relay listens, on the monitor or at `relay`. `sink` is another host and address to end at.
    `prepare` may set options on the sending socket.
    """

    def __init__(
        self,
        lab: Lab,
        port: int,
        kind: Kind = "udp",
        version: int = 4,
        gap: float = 0.015,
        count: int = 5000,
        size: int = 100,
        source: Host | None = None,
        via: int | None = None,
        sink: tuple[Host, str] | None = None,
        prepare: Callable[[socket.socket], object] | None = None,
        relay: str | None = None,
    ) -> None:
        self.port, self.kind, self._size = port, kind, size
        self.sent = self._damaged = 0
        self.received: list[int] = []
        self.sources: set[tuple[str, int]] = set()
        family = socket.AF_INET if version == 4 else socket.AF_INET6
        protocol = PORTLESS if kind == "portless" else 0
        self._skip = _IPV4_HEADER if protocol and version == 4 else 0  # a raw IPv4 socket gives the header too

        receiver, address = sink or (lab.monitor, MONITOR[version])
        self._in = receiver.socket(family, _SOCKET_TYPES[kind], protocol)
        widen(self._in)
        self._in.bind((address, 0 if protocol else port))
        self._out = (source or lab.inside).socket(family, _SOCKET_TYPES[kind], protocol)
        if prepare:
            prepare(self._out)
        if kind == "tcp":
            self._in.listen()
            self._in.settimeout(_TIME_TO_CONNECT)
            self._out.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        first_hop, first_port = (relay or MONITOR[version], via) if via else (address, port)
        self._out.connect((first_hop, 0 if protocol else first_port))
        if kind == "tcp":
            self._in = lab.enter_context(self._in.accept()[0])

        self._enough, self._closed = threading.Event(), threading.Event()
        self._sender = threading.Thread(target=self._send, args=(gap, count), daemon=True)
        self._receiver = threading.Thread(target=self._receive, daemon=True)
        lab.callback(self._close)
        self._receiver.start()
        self._sender.start()

    def _message(self, number: int) -> bytes:
        return (struct.pack("!I", number) * self._size)[: self._size]

    def _send(self, gap: float, count: int) -> None:
        rng, due = random.Random(self.port), time.monotonic()
        while self.sent < count and not self._enough.wait(max(0, due - time.monotonic())):
            with suppress(OSError):  # with a link down; the message then counts as lost
                self._out.sendall(self._message(self.sent))
            self.sent += 1
            due += gap * rng.lognormvariate(*_LOGNORMAL)

    def _receive(self) -> None:
        while not self._closed.is_set():
            if select.select([self._in], [], [], _POLL)[0]:
                whole = socket.MSG_WAITALL if self.kind == "tcp" else 0
                try:
                    data, source = self._in.recvfrom(self._size + self._skip, whole)
                except ConnectionResetError:  # by a relay, as the lab closes; anything still due counts as lost
                    return
                if not (message := data[self._skip :]):
                    return
                number = int.from_bytes(message[:4])
                self.received.append(number)
                self._damaged += message != self._message(number)
                if source:
                    self.sources.add(source[:2])

    def go_on(self, messages: int) -> None:
        """Waits until this many more have arrived."""
        wanted = len(self.received) + messages
        wait_for(lambda: len(self.received) >= wanted, f"{messages} more messages on port {self.port}")

    def wait(self) -> Delivery:
        """Lets it send all of `count`."""
        self._sender.join()
        return self.finish()

    def stop_sending(self) -> None:
        self._enough.set()
        self._sender.join()

    def finish(self) -> Delivery:
        self.stop_sending()
        with suppress(TimeoutError):
            wait_for(
                lambda: len(self.received) >= self.sent and not self._resent(), "the last messages", _TIME_TO_ARRIVE
            )
        lost = self.sent - len(set(self.received)) + self._resent()
        reordered = sum(later <= earlier for earlier, later in pairwise(self.received))
        if self.kind == "tcp":
            reordered += _tcp_count(self._in, _OUT_OF_ORDER)
        return Delivery(self.sent, lost, reordered, self._damaged)

    def _resent(self) -> int:
        """TCP mends a loss, so ask it how often it had to. It learns a round trip late that one was needless."""
        if self.kind != "tcp":
            return 0
        return max(0, _tcp_count(self._out, _RETRANSMITTED) - _tcp_count(self._out, _NEEDLESSLY))

    def _close(self) -> None:
        self._enough.set()
        self._closed.set()
        for channel in (self._out, self._in):
            with suppress(OSError):
                channel.shutdown(socket.SHUT_RDWR)
        self._sender.join()
        self._receiver.join()


class Recording:
    """tcpdump on one interface."""

    def __init__(self, lab: Lab, host: Host, interface: str, expression: str, immediate: bool = True) -> None:
        self.path = lab.folder / f"{interface}-{time.monotonic_ns()}.pcap"
        command = ["tcpdump", "-i", interface, "-Z", "root", "-B", "65536", "-s", "128", "--time-stamp-precision=nano"]
        if immediate:
            command.append("--immediate-mode")
        self._lag = _TCPDUMP_LAG if immediate else _TCPDUMP_LAG + _TCPDUMP_BATCH
        self._process = host.spawn(*command, "-w", self.path, expression, stderr=subprocess.PIPE)
        assert self._process.stderr
        if not any("listening on" in line for line in self._process.stderr):
            raise RuntimeError(f"tcpdump did not start on {interface}")

    def stop(self) -> None:
        time.sleep(self._lag)
        self._process.terminate()
        self._process.wait()

    def flows(self) -> dict[Flow, NDArray[np.int64]]:
        """Ends the recording, and gives each flow's packet times."""
        self.stop()
        return flow_times(Reader([str(self.path)], warn=print))

    def times(self) -> dict[int, NDArray[np.int64]]:
        """The same, by destination port."""
        return {flow.destination_port: times for flow, times in self.flows().items()}
