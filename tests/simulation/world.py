"""Routers, detectors and traffic on an injected clock, behind links that speak the real messages."""

import base64
import heapq
import itertools
import random
from dataclasses import dataclass, field
from functools import partial
from ipaddress import ip_address

import numpy as np

from ipdmark import Key
from ipdmark._flows.flow import Flow
from ipdmark._investigate.case import file
from ipdmark._investigate.case.clock import Clock
from ipdmark._investigate.case.record import Facts, Fault, Reading
from ipdmark._investigate.console.inquiry import Inquiry
from ipdmark._investigate.question import parse_question
from ipdmark._link.messages import Greeting, Hold, Packets, Sender, Senders
from ipdmark._link.values import SEEN, Leg
from ipdmark._mark.challenge.gates import Gates
from ipdmark._text.units import MILLISECOND, SECOND

EPOCH = 1_800_000_000 * SECOND
TARGET, RELAY = "203.0.113.9", "198.51.100.2"
TCP, UDP = 6, 17
_SYN, _BARE_ACK = 0x0200, 0x1001
_TURN, _IN_RING = 20 * MILLISECOND, 80 * MILLISECOND


class Daemon:
    """It is its own link. From `dies_at` on it is lost, and from `hangs_at` on it does not answer."""

    def __init__(self, world, name, offset=0, round_trip=10 * MILLISECOND, ntp_error=None):
        self.world, self.where, self.offset, self.round_trip = world, name, offset, round_trip
        self.ntp_error, self.drift, self.uplink_share = ntp_error, 0, 0.5
        self.greeting = self.fault = None
        self.clock, self.is_ready = Clock(), False
        self.dies_at = self.hangs_at = float("inf")
        self.budget = 2 * SECOND

    def wall(self, time):
        return time + self.offset + round((time - EPOCH) * self.drift)

    def connect(self):
        self._exchange(lambda: Greeting(daemon=self.kind, version="1", host=self.where, challenge_budget=self.budget))

    def ask(self, request):
        assert self.is_ready
        self._exchange(lambda: self.answer(request))

    def _exchange(self, answer):
        world, sent, self.is_ready = self.world, self.world.now, False

        def hear():
            if world.now >= self.dies_at:
                return self._fail()
            if world.now >= self.hangs_at:
                return world.after(6 * SECOND, self._fail)
            wall = self.wall(world.now)
            stamps = {"heard": wall, "said": wall, "monotonic": wall - self.offset - EPOCH, "ntp_error": self.ntp_error}
            said = answer().model_copy(update=stamps)
            world.after(self._one_way(1 - self.uplink_share), lambda: receive(said))

        def receive(said):
            self.clock.add(Reading(sent, said.heard, said.said, world.now, said.monotonic, said.ntp_error))
            self.greeting, self.is_ready = self.greeting or said, True
            world.inquiry.take(self, said, world.now)

        world.after(self._one_way(self.uplink_share), hear)

    def _one_way(self, share):
        return round(self.round_trip * share + self.world.random.expovariate(5) * MILLISECOND)

    def _fail(self):
        self.fault = Fault(cause="it is gone", remedy="start it")
        self.close()

    def close(self):
        self.is_ready = False


class Router(Daemon):
    kind = "embedder"

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.order, self.gates, self.waiting, self.counts, self.fresh = None, {}, {}, {}, {}
        self.bypasses, self.overflowing, self.first_packets_pass = (), False, False
        self.spans = []  # each is a subject, its hold, and when that began and ended

    def answer(self, request):
        if isinstance(request, Hold):
            assert request.hold <= self.budget
            if not (self.order and request.key and request.key == self.order.key):
                self.close_gates()
                self.counts, self.fresh, self._since = {}, {}, self.world.now
            self.order = request
            key = request.key and Key(bytes.fromhex(request.key.get_secret_value()))
            self.gates = {self._subject(flow): Gates(key, tag, request.hold) for flow, tag in request.held}
        fresh, self.fresh = self.fresh, {}
        senders = [Sender(flow=flow, **self.counts.get(subject, {})) for subject, flow in fresh.items()]
        return Senders(senders=senders, bypasses=self.bypasses, first_packets_pass=self.first_packets_pass)

    def close_gates(self):
        self.spans += [(subject, self.order.hold, self._since, self.world.now) for subject in self.gates]
        self.order, self.gates = None, {}
        for number in list(self.waiting):
            self.waiting.pop(number)()

    def close(self):
        super().close()
        self.close_gates()

    def _subject(self, flow):
        return flow.source if self.order.per == "host" else flow

    def forward(self, flow, go_on):
        if not self.order or not any(flow.source in prefix for prefix in self.order.suspects):
            return go_on()
        subject = self._subject(flow)
        self.fresh[subject] = flow
        if subject not in self.gates:
            return go_on()
        counts = self.counts.setdefault(subject, {"held": 0, "overflows": 0})
        counts["held"] += 1
        counts["overflows"] += self.overflowing
        wall, number = self.wall(self.world.now), next(self.world.numbers)
        self.waiting[number] = go_on
        gate = int(self.gates[subject].around(wall, wall)[-1])
        self.world.after(gate - wall, lambda: self.waiting.pop(number, lambda: None)())


class Detector(Daemon):
    kind = "detector"

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.kept, self.flows, self.told, self.seen, self.drops = [], {}, 0, 0, 0
        self.is_watching, self.is_plugged, self.dropping, self.outages = False, True, 0, 0

    def see(self, flow, flags):
        if not (self.is_watching and self.is_plugged):
            return
        if self.world.random.random() < self.dropping:
            self.drops += 1
            return
        self.seen += 1
        if flow.destination == ip_address(TARGET):
            self.kept.append((self.wall(self.world.now), self.flows.setdefault(flow, len(self.flows)), 200, flags))

    def answer(self, request):
        self.is_watching, through = True, self.wall(self.world.now) - _IN_RING
        due = [each for each in self.kept if each[0] < through]
        self.kept = [each for each in self.kept if each[0] >= through]
        counts = {"seen": self.seen, "drops": self.drops, "outages": self.outages}
        new, self.told = list(self.flows)[self.told :], len(self.flows)
        packets = base64.b64encode(np.array(due, SEEN).tobytes()).decode()
        return Packets(through=through, flows=map(Leg.of, new), packets=packets, **counts)


@dataclass
class Stream:
    """`hops` are routers, each with the source address that it sees."""

    hops: list
    port: int
    to: str = "203.0.113.77"
    service: int = 443
    rate: float = 20  # packets a second
    delay: int = 30 * MILLISECOND
    jitter: int = 2 * MILLISECOND
    starts: float = 0  # seconds
    stops: float = float("inf")
    reconnects: bool = False  # for each packet
    is_tcp: bool = False  # downstream, where each packet is then a SYN, with an acknowledgement after it
    seen_at: list | None = None  # detectors; by default all
    behind: tuple | None = None  # a router and an address, whose releases fill a queue that this one shares
    sent: int = field(default=0, init=False)

    def inside(self, hop=0):
        port = self.port + self.sent * self.reconnects
        return Flow(ip_address(self.hops[hop][1]), port, ip_address(RELAY), 1080, UDP)


class World:
    def __init__(self, seed=0):
        self.now, self.random, self.numbers = EPOCH, random.Random(seed), itertools.count()
        self.routers, self.detectors, self.told = [], [], []
        self._events = []

    def router(self, name="edge", **options):
        self.routers.append(Router(self, name, **options))
        return self.routers[-1]

    def detector(self, name="border", **options):
        self.detectors.append(Detector(self, name, **options))
        return self.detectors[-1]

    def after(self, delay, action):
        heapq.heappush(self._events, (self.now + delay, next(self.numbers), action))

    def at(self, seconds, thing, **changes):
        self.after(round(seconds * SECOND), lambda: vars(thing).update(changes))

    def send(self, *hops, **options):
        stream = Stream(list(hops), 40_000 + 100 * next(self.numbers) % 20_000, **options)
        self.after(round(stream.starts * SECOND), lambda: self._emit(stream))
        return stream

    def _emit(self, stream):
        if self.now >= EPOCH + stream.stops * SECOND:
            return
        stream.sent += 1
        self._pass(stream, [stream.inside(hop) for hop in range(len(stream.hops))], stream.inside().source_port)
        self.after(round(self.random.expovariate(stream.rate) * SECOND), lambda: self._emit(stream))

    def _pass(self, stream, flows, port):
        if flows:
            router = stream.hops[-len(flows)][0]
            return router.forward(
                flows[0], lambda: self.after(MILLISECOND, lambda: self._pass(stream, flows[1:], port))
            )
        outside = Flow(ip_address(RELAY), port, ip_address(stream.to), stream.service, TCP if stream.is_tcp else UDP)
        delay = stream.delay + round(self.random.random() * stream.jitter) + self._queueing(stream)
        for detector in stream.seen_at or self.detectors:
            for later, flags in [(0, _SYN), (MILLISECOND, _BARE_ACK)] if stream.is_tcp else [(0, 0)]:
                self.after(delay + later, partial(detector.see, outside, flags))

    def _queueing(self, stream):
        """For 60 ms after each of the other's gates, nothing of this one gets through."""
        gates = stream.behind and stream.behind[0].gates.get(ip_address(stream.behind[1]))
        if not gates:
            return 0
        wall = stream.behind[0].wall(self.now)
        return max(0, int(gates.around(wall, wall)[0]) + 60 * MILLISECOND - wall)

    def investigate(self, *suspects, seconds=120, interrupted_at=None, max_hold=1500 * MILLISECOND, false_alarm=1e-9):
        limits = {"duration": seconds * SECOND, "max_hold": max_hold, "false_alarm": false_alarm}
        question = parse_question(suspects or ["192.0.2.0/24"], TARGET, None, None, hastening=2 * MILLISECOND, **limits)
        secret = self.random.randbytes(32).hex()
        links = self.routers, self.detectors
        self.inquiry = Inquiry(question, secret, links, self.now, lambda line: self.told.append((self.seconds, line)))
        for daemon in (*self.routers, *self.detectors):
            daemon.connect()
        while not self.inquiry.is_over and (interrupted_at is None or self.seconds < interrupted_at):
            self._run_for(_TURN)
            self.inquiry.step(self.now)
        for router in self.routers:
            router.close()
        names = {"case": "20270115-080000-c0ffee", "version": "1", "user": "analyst", "host": "console"}
        times = {"started": EPOCH, "ended": self.now, "is_interrupted": not self.inquiry.is_over}
        return file.close(Facts(**names, **times, secret=secret, **self.inquiry.record()))

    @property
    def seconds(self):
        return (self.now - EPOCH) / SECOND

    def _run_for(self, duration):
        end = self.now + duration
        while self._events and self._events[0][0] <= end:
            self.now, _, action = heapq.heappop(self._events)
            action()
        self.now = end


def office(seed=0, innocents=3, **source):
    """One router, one detector, and 192.0.2.10 behind the target. The innocent are 192.0.2.20 and on."""
    world = World(seed)
    router = world.router()
    world.detector()
    world.source = world.send((router, "192.0.2.10"), **{"to": TARGET, **source})
    for number in range(innocents):
        world.send((router, f"192.0.2.{20 + number}"), rate=10)
    return world
