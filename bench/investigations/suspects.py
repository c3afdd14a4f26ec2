"""Twenty inside hosts with two connections each, all through `socat` relays on the monitor to the far host."""

import heapq
import random
import selectors
import socket
import struct
import subprocess
import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from ipdmark._text.units import MILLISECOND
from lab.network import MONITOR
from lab.site import FAR, Site

from ..field.messages import listen
from ..field.run import READ_SIZE, Run
from .habits import Habit, browsing, call, stream, typing, video

BEYOND = 40 * MILLISECOND  # the round trip from the relays to the far host
ADDRESSES = tuple(f"192.0.2.{number}" for number in range(11, 31))
OUTSIDER = "192.0.2.200"
PREFIX, PREFIX_WITHOUT_OUTSIDER = "192.0.2.0/24", "192.0.2.0/25"
ALIKE = 5  # independent hosts that send the target's kind of stream, the source among them
PORTS = 2 * len(ADDRESSES)  # that a run takes, from its own on
SCHEDULE_JITTER = 0.001  # seconds: the deviation of each write from a schedule that hosts share

_MAIN_HABITS: tuple[Habit, ...] = (
    *[stream] * ALIKE,
    *(partial(stream, gap=gap) for gap in (0.01, 0.05, 0.1, 0.5)),
    *[call] * 3,
    video,
    *[typing] * 4,
    *[browsing] * 3,
)
_SIDE_HABITS: tuple[Habit, ...] = typing, browsing, partial(stream, gap=0.2), partial(stream, gap=1)
_OVER_UDP = call, video
_DISCARD = struct.pack("ii", 1, 0)  # at closing, so that a backlog does not run on into the next run
_POLL = 0.1  # seconds


class Connection(NamedTuple):
    """`port` is that of its relay and of its server."""

    address: str
    port: int
    habit: Habit
    seed: float


class _Write(NamedTuple):
    due: float  # seconds from the start
    port: int
    size: int


def set_up(site: Site) -> None:
    site.lengthen_last_leg(BEYOND)
    site.inside.configure("eth0", *(f"{address}/24" for address in (*ADDRESSES, OUTSIDER)))


def draw(run: Run, on_one_schedule: bool, from_outsider: bool = False) -> list[Connection]:
    """The first is the source's, and the first ALIKE have its habit. On one schedule, each host's main one has."""
    rng = run.random
    addresses = rng.sample(ADDRESSES, len(ADDRESSES))
    if from_outsider:
        addresses[0] = OUTSIDER
    if on_one_schedule:
        mains: list[tuple[Habit, float]] = [(stream, rng.random())] * len(addresses)
    else:
        mains = [(habit, rng.random()) for habit in _MAIN_HABITS]
    sides = [(rng.choice(_SIDE_HABITS), rng.random()) for _ in addresses]
    ports = rng.sample(range(run.port, run.port + PORTS), PORTS)  # the order in which they are opened tells nothing
    drawn = zip(addresses * 2, ports, mains + sides, strict=True)
    return [Connection(address, port, habit, seed) for address, port, (habit, seed) in drawn]


def _open(run: Run, connection: Connection) -> tuple[socket.socket, socket.socket]:
    """The sending end, and the far host's socket, which for TCP has yet to accept."""
    port, is_udp = connection.port, connection.habit in _OVER_UDP
    if is_udp:
        server = run.far.socket(socket.AF_INET, socket.SOCK_DGRAM)
        server.bind((FAR, port))
        sender = run.inside.socket(socket.AF_INET, socket.SOCK_DGRAM)
    else:
        server = listen(run.far, FAR, port)
        sender = run.inside.socket(socket.AF_INET, socket.SOCK_STREAM)
        sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _DISCARD)
    protocol = "UDP" if is_udp else "TCP"
    relay = "socat", f"{protocol}-LISTEN:{port}", f"{protocol}:{FAR}:{port}"
    run.depend_on(run.monitor.spawn(*relay, stderr=subprocess.PIPE))
    run.monitor.await_listener(port, protocol="udp" if is_udp else "tcp")
    sender.settimeout(run.seconds)
    sender.bind((connection.address, 0))
    sender.connect((MONITOR[4], port))
    return sender, server


def _writes(connection: Connection, jitter: float, rng: random.Random) -> Iterator[_Write]:
    planned = due = 0.0
    for gap, size in connection.habit(random.Random(connection.seed)):
        planned += gap
        due = max(due, rng.gauss(planned, jitter))
        yield _Write(due, connection.port, size)


def _send(run: Run, senders: dict[int, socket.socket], writes: Iterator[_Write]) -> None:
    began = time.monotonic()
    for due, port, size in writes:
        if not run.pause(max(0, began + due - time.monotonic())):
            return
        senders[port].sendall(bytes(size))


def _drain(run: Run, servers: Sequence[socket.socket]) -> None:
    with selectors.DefaultSelector() as waiting:
        for server in servers:
            waiting.register(server, selectors.EVENT_READ, server)
        while not run.over:
            for ready, _ in waiting.select(_POLL):
                if not ready.data.recv(READ_SIZE):
                    raise ConnectionError("a relay closed its connection")


def start(run: Run, connections: Sequence[Connection]) -> dict[int, int]:
    """Returns the inside host's own port of each, by its relay's."""
    ends = {each.port: _open(run, each) for each in sorted(connections, key=lambda each: each.port)}
    senders = {port: sender for port, (sender, _) in ends.items()}
    servers = [
        run.enter_context(server.accept()[0]) if server.type == socket.SOCK_STREAM else server
        for _, server in ends.values()
    ]
    seeds = [each.seed for each in connections]
    rng = random.Random(run.random.random())
    writes = (_writes(each, SCHEDULE_JITTER if seeds.count(each.seed) > 1 else 0, rng) for each in connections)
    run.background(partial(_drain, run, servers))
    run.background(partial(_send, run, senders, heapq.merge(*writes)))
    return {port: sender.getsockname()[1] for port, sender in senders.items()}
