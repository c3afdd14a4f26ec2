"""An office's traffic to the monitor: calls, video and uploads, each from an address and to a port of its own."""

import heapq
import itertools
import math
import random
import socket
import time
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from lab.network import MONITOR

from ..messages import VOICE_BYTES, datagrams
from ..output import GAP, LOGNORMAL
from ..queue import iperf
from ..run import Run

Use = Literal["call", "video", "HD video", "upload"]

_FRAME_GAP = 1 / 30  # seconds
_FRAME_BYTES = {"video": 3000, "HD video": 22_500}  # on average; with key frames, 0.8 and 6 Mbit/s
_KEY_FRAME_EVERY, _KEY_FRAME_FACTOR = 60, 8  # frames, and how much larger it is
_PACKET_BYTES = 1200  # at most, as WebRTC cuts a frame


class User(NamedTuple):
    use: Use
    address: str
    port: int


class _Datagram(NamedTuple):
    due: float  # seconds from the start
    port: int
    size: int


def _call(port: int, rng: random.Random) -> Iterator[_Datagram]:
    return (_Datagram(due, port, VOICE_BYTES) for due in itertools.count(rng.uniform(0, GAP), GAP))


def _video(port: int, rng: random.Random, frame_bytes: int) -> Iterator[_Datagram]:
    frames = itertools.count(rng.uniform(0, _FRAME_GAP), _FRAME_GAP)
    for number, due in enumerate(frames, rng.randrange(_KEY_FRAME_EVERY)):
        size = frame_bytes * rng.lognormvariate(*LOGNORMAL) * (1 if number % _KEY_FRAME_EVERY else _KEY_FRAME_FACTOR)
        packets = math.ceil(size / _PACKET_BYTES)
        yield from [_Datagram(due, port, round(size / packets))] * packets


def _send(run: Run, senders: dict[int, socket.socket], schedule: Iterator[_Datagram]) -> None:
    began = time.monotonic()
    for due, port, size in schedule:
        if not run.pause(max(0, began + due - time.monotonic())):
            return
        senders[port].send(bytes(size))


def start(run: Run, users: Sequence[User], upload_rate: str | None) -> None:
    """Returns once the calls and videos all arrive. `upload_rate` is each upload's, as iperf3 spells it."""
    senders, receivers, schedules = {}, [], []
    for use, address, port in users:
        if use == "upload":
            iperf(run, address, port, *(("--bitrate", upload_rate) if upload_rate else ()))
            continue
        senders[port], receiver = datagrams(run, run.monitor, MONITOR[4], port, address)
        receivers.append(receiver)
        rng = random.Random(run.random.random())
        schedules.append(_call(port, rng) if use == "call" else _video(port, rng, _FRAME_BYTES[use]))
    run.background(lambda: _send(run, senders, heapq.merge(*schedules)))
    for receiver in receivers:
        receiver.settimeout(run.seconds)
        receiver.recv(_PACKET_BYTES)
