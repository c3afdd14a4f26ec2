"""Small-packet traffic from the inside host: a voice call, a TCP stream, and flows that nobody marks."""

import random
import select
import socket
import struct
import time
from collections.abc import Callable, Iterator
from typing import Protocol

from ..host import Host
from .output import GAP, uneven_gap
from .run import Run
from .site import FAR

_VOICE_BYTES = 172  # 20 ms of G.711 behind an RTP header
_MESSAGE_BYTES = 100
_SENT_AT = struct.Struct("d")


class _Readable(Protocol):
    def fileno(self) -> int: ...


def arrivals(run: Run, channel: _Readable) -> Iterator[None]:
    """Yields whenever there is something to read, until the run is over."""
    while not run.over:
        if select.select([channel], [], [], 0.1)[0]:
            yield


def _send(run: Run, channel: socket.socket, gap: Callable[[], float], message: Callable[[], bytes]) -> None:
    def send() -> None:
        for _ in run.ticks(gap):
            channel.sendall(message())

    run.background(send)


def _datagrams(run: Run, host: Host, address: str, port: int) -> tuple[socket.socket, socket.socket]:
    """The sending and the receiving end."""
    sender, receiver = (end.socket(socket.AF_INET, socket.SOCK_DGRAM) for end in (run.inside, host))
    receiver.bind((address, port))
    sender.connect((address, port))
    return sender, receiver


def listen(host: Host, address: str, port: int) -> socket.socket:
    listener = host.socket(socket.AF_INET, socket.SOCK_STREAM)
    listener.bind((address, port))
    listener.listen()
    listener.settimeout(10)
    return listener


def call(run: Run) -> None:
    """A packet every 20 ms to the far host, which sends each one back."""
    caller, callee = _datagrams(run, run.far, FAR, run.port)

    def echo() -> None:
        for _ in arrivals(run, callee):
            packet, source = callee.recvfrom(_VOICE_BYTES)
            callee.sendto(packet, source)
            run.meter.delivered(len(packet))

    def hear() -> None:
        for _ in arrivals(run, caller):
            (sent,) = _SENT_AT.unpack_from(caller.recv(_VOICE_BYTES))
            run.meter.answered(time.monotonic() - sent)

    run.background(echo)
    run.background(hear)
    _send(run, caller, lambda: GAP, lambda: _SENT_AT.pack(time.monotonic()).ljust(_VOICE_BYTES))


def stream(run: Run, listener: socket.socket, first_hop: str, delivered: Callable[[int], object]) -> None:
    """Messages with uneven gaps over TCP, sent to the listener's port at `first_hop`."""
    rng, sender = random.Random(run.random.random()), run.inside.socket(socket.AF_INET, socket.SOCK_STREAM)
    sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sender.settimeout(10)
    sender.connect((first_hop, listener.getsockname()[1]))
    receiver = run.enter_context(listener.accept()[0])

    def receive() -> None:
        for _ in arrivals(run, receiver):
            if not (data := receiver.recv(1 << 16)):
                raise ConnectionError("the stream was closed")
            delivered(len(data))

    run.background(receive)
    _send(run, sender, lambda: uneven_gap(rng), lambda: bytes(_MESSAGE_BYTES))


def crowd(run: Run, share: float) -> None:
    """Poisson packets of all sizes along the call's way, `share` as many as the call has."""
    rng, (sender, _) = random.Random(run.random.random()), _datagrams(run, run.far, FAR, run.port + 5000)
    _send(run, sender, lambda: rng.expovariate(share / GAP), lambda: bytes(rng.randint(40, 1200)))


def bystanders(run: Run, host: Host, address: str) -> None:
    """Two unmarked flows past the detector. The first has gaps of 24 ms, which sit on a 16 ms step's grid."""
    sender, _ = _datagrams(run, host, address, run.port + 10_000)
    _send(run, sender, lambda: 0.024, lambda: bytes(_VOICE_BYTES))
    stream(run, listen(host, address, run.port + 15_000), address, lambda size: None)
