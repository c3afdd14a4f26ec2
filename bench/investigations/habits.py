"""What people's programs send. A habit yields its writes: the seconds since the last one, and the bytes."""

import math
import random
from collections.abc import Callable, Iterator

from ..field.messages import VOICE_BYTES
from ..field.output import GAP, LOGNORMAL

Writes = Iterator[tuple[float, int]]
Habit = Callable[[random.Random], Writes]

_MESSAGE_BYTES = 100
_KEY_BYTES = 36  # one keystroke, as SSH wraps it
_KEY_GAP = 0.2  # seconds, on average: 60 words a minute
_COMMAND_KEYS = 3, 30  # the least and the most, as are the next four
_THINKING = 1, 4  # seconds
_PAGE_REQUESTS = 2, 20
_REQUEST_BYTES = 200, 900
_READING = 1, 5  # seconds
_REQUEST_GAP = 0.03  # seconds, on average
_FRAME_GAP, _FRAME_BYTES = 1 / 30, 3000  # 0.7 Mbit/s
_PACKET_BYTES = 1200  # at most, as WebRTC cuts a frame


def _about(mean: float, rng: random.Random) -> float:
    return mean * rng.lognormvariate(*LOGNORMAL)


def stream(rng: random.Random, gap: float = GAP) -> Writes:
    """By default, that of the field trial's relays."""
    while True:
        yield _about(gap, rng), _MESSAGE_BYTES


def call(rng: random.Random) -> Writes:
    yield rng.uniform(0, GAP), VOICE_BYTES
    while True:
        yield GAP, VOICE_BYTES


def video(rng: random.Random) -> Writes:
    while True:
        size = _about(_FRAME_BYTES, rng)
        packets = math.ceil(size / _PACKET_BYTES)
        for packet in range(packets):
            yield 0 if packet else _FRAME_GAP, round(size / packets)


def typing(rng: random.Random) -> Writes:
    while True:
        for _ in range(rng.randint(*_COMMAND_KEYS)):
            yield _about(_KEY_GAP, rng), _KEY_BYTES
        yield rng.uniform(*_THINKING), _KEY_BYTES


def browsing(rng: random.Random) -> Writes:
    """The requests for one page after another."""
    while True:
        for _ in range(rng.randint(*_PAGE_REQUESTS)):
            yield rng.expovariate(1 / _REQUEST_GAP), rng.randint(*_REQUEST_BYTES)
        yield rng.uniform(*_READING), rng.randint(*_REQUEST_BYTES)
