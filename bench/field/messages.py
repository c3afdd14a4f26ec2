"""Small-packet traffic from the inside host: a voice call, a TCP stream, and flows that nobody marks."""

import random
import select
import socket
import struct
import time
from collections.abc import Callable, Iterator
from typing import Protocol

from lab.host import Host
from lab.network import INSIDE
from lab.site import FAR

from .output import GAP, uneven_gap
from .run import READ_SIZE, Run

VOICE_BYTES = 172  # 20 ms of G.711 behind an RTP header
_MESSAGE_BYTES = 100
_CROWD_BYTES = 40, 1200  # the least and the most
_GRID_GAP = 0.024  # seconds: whole slots of a 16 ms step
_POLL = 0.1  # seconds
_ANSWERED_EVERY = 12  # messages: about four a second, as often as the SSH rows type
_PATIENCE = 30  # seconds; in a full queue a handshake can be lost several times over
_DISCARD = struct.pack("ii", 1, 0)  # at closing, so that a backlog does not run on into the next run
_SENT_AT = struct.Struct("d")


class _Readable(Protocol):
    def fileno(self) -> int: ...


def _stamped(size: int) -> bytes:
    return _SENT_AT.pack(time.monotonic()).ljust(size)


def _age(message: bytes) -> float:
    return time.monotonic() - float(_SENT_AT.unpack_from(message)[0])


def arrivals(run: Run, channel: _Readable) -> Iterator[None]:
    """Yields whenever there is something to read, until the run is over."""
    while not run.over:
        if select.select([channel], [], [], _POLL)[0]:
            yield


def _send(run: Run, channel: socket.socket, gap: Callable[[], float], message: Callable[[], bytes]) -> None:
    def send() -> None:
        for _ in run.ticks(gap):
            channel.sendall(message())

    run.background(send)


def datagrams(
    run: Run, host: Host, address: str, port: int, source: str = INSIDE[4]
) -> tuple[socket.socket, socket.socket]:
    """The sending and the receiving end."""
    sender, receiver = (end.socket(socket.AF_INET, socket.SOCK_DGRAM) for end in (run.inside, host))
    receiver.bind((address, port))
    sender.bind((source, 0))
    sender.connect((address, port))
    return sender, receiver


def listen(host: Host, address: str, port: int) -> socket.socket:
    listener = host.socket(socket.AF_INET, socket.SOCK_STREAM)
    listener.bind((address, port))
    listener.listen()
    listener.settimeout(_PATIENCE)
    return listener


def call(run: Run) -> None:
    """A packet every 20 ms to the far host, which sends each one back."""
    caller, callee = datagrams(run, run.far, FAR, run.port)

    def echo() -> None:
        for _ in arrivals(run, callee):
            packet, source = callee.recvfrom(VOICE_BYTES)
            callee.sendto(packet, source)
            run.meter.delivered(len(packet))

    def hear() -> None:
        for _ in arrivals(run, caller):
            run.meter.answered(_age(caller.recv(VOICE_BYTES)))

    run.background(echo)
    run.background(hear)
    _send(run, caller, lambda: GAP, lambda: _stamped(VOICE_BYTES))


def stream(
    run: Run,
    listener: socket.socket,
    first_hop: str,
    delivered: Callable[[int], object],
    timed: bool = False,
    source: str = INSIDE[4],
) -> None:
    """Messages with uneven gaps over TCP, sent to the listener's port at `first_hop`.

    With `timed`, the receiver answers a few of them, which gives the round trip from end to end.
    """
    rng = random.Random(run.random.random())
    sender = run.inside.socket(socket.AF_INET, socket.SOCK_STREAM)
    sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sender.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _DISCARD)
    sender.settimeout(_PATIENCE)
    sender.bind((source, 0))
    sender.connect((first_hop, listener.getsockname()[1]))
    _send(run, sender, lambda: uneven_gap(rng), lambda: _stamped(_MESSAGE_BYTES))
    receiver = run.enter_context(listener.accept()[0])

    def receive() -> None:
        for number, message in enumerate(_messages(run, receiver)):
            delivered(len(message))
            if timed and number % _ANSWERED_EVERY == 0:
                receiver.sendall(message)

    def hear() -> None:
        for message in _messages(run, sender):
            run.meter.answered(_age(message))

    run.background(receive)
    if timed:
        run.background(hear)


def _messages(run: Run, channel: socket.socket) -> Iterator[bytes]:
    rest = b""
    for _ in arrivals(run, channel):
        if not (data := channel.recv(READ_SIZE)):
            raise ConnectionError("the stream was closed")
        rest += data
        while len(rest) >= _MESSAGE_BYTES:
            yield rest[:_MESSAGE_BYTES]
            rest = rest[_MESSAGE_BYTES:]


def crowd(run: Run, share: float) -> None:
    """Poisson packets of all sizes along the call's way, `share` as many as the call has."""
    rng = random.Random(run.random.random())
    sender, _ = datagrams(run, run.far, FAR, run.unmarked_port(), run.unmarked_source)
    _send(run, sender, lambda: rng.expovariate(share / GAP), lambda: bytes(rng.randint(*_CROWD_BYTES)))


def unmarked_voice(run: Run, host: Host, address: str, gap: float = GAP) -> None:
    sender, _ = datagrams(run, host, address, run.unmarked_port(), run.unmarked_source)
    _send(run, sender, lambda: gap, lambda: bytes(VOICE_BYTES))


def unmarked_flows(run: Run, host: Host, address: str) -> None:
    """Two flows past the detectors. The first sits on the grid, as a marked flow does."""
    unmarked_voice(run, host, address, _GRID_GAP)
    stream(run, listen(host, address, run.unmarked_port()), address, lambda size: None, source=run.unmarked_source)
