"""Both engines' logic on an injected clock: equal to each other and to `embed`, and safe at their limits."""

import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ipdmark import Key, Policy, embed
from ipdmark._mark.code import Code
from ipdmark._mark.rules import RULES, compiled
from ipdmark.embedder._engine import (
    ACCEPT,
    DECLINED,
    DWELL_BOUNDS,
    FOREVER,
    LATENESS_BOUNDS,
    RECORD,
    STOP,
    Counts,
    Unmarked,
)
from ipdmark.embedder._engine.flow import Arrival
from ipdmark.embedder._engine.schedule import Schedule
from ipdmark.embedder._loop import Loop
from ipdmark.embedder._netfilter.nftables import FORWARD, OUTPUT, POSTROUTING
from tests.unit.captures import MS, T0, udp
from tests.unit.queue_messages import packet_message

KEY, WALL = Key(bytes(32)), T0 + 1234567
DECLINED_PORT = 9
IP_LENGTH_AT, IP_HOPS_AT = 2, 8
FIRST_FRAGMENT, LATER_FRAGMENT, MALFORMED = {"fragment": 0x2000}, {"fragment": 5}, {"packet": b"\x45\0\0\0"}


class Bench:
    """Drives one engine as its loop and the daemon would. A flow's tag is its source port."""

    def __init__(self, engine, policy, max_flows=100, max_held=10_000, seconds=60):
        self.native = engine == "native"
        bounds = np.array([DWELL_BOUNDS, LATENESS_BOUNDS])
        self.engine = Loop(max_flows, max_held, bounds) if self.native else Schedule(max_flows, max_held)
        self.configure(policy, seconds)
        self.deadline = FOREVER
        self.number = 0  # of the latest packet
        self.left = {}  # by number: when a packet left, and how many had left before it
        self.verdicts = {}
        self.most_held = 0

    def configure(self, policy, seconds):
        end = WALL + seconds * 10**9
        tables = tuple(Code(KEY, step).symbols(2 * WALL // step, 2 * end // step) for step in policy.steps)
        self.engine.configure(compiled(policy), tables, WALL)

    def turn(self, now, packet=None, hook=FORWARD, way_in=2):
        if self.native:
            message = packet_message(self.number, packet, hook, way_in) if packet else b""
            tickets, self.deadline = self.engine.turn(message, now)
            leaving = list(struct.iter_unpack("II", tickets))
        else:
            if packet:
                self.engine.arrive(Arrival(self.number, hook, packet, way_in, 3, 7, has_owner=False), now)
            self.deadline, leaving = self.engine.release_due(now), list(self.engine.leaving)
            self.engine.leaving.clear()
        self.verdicts |= leaving
        for number, _ in leaving:
            assert number not in self.left
            self.left[number] = now, len(self.left)
        self.most_held = max(self.most_held, self.number - len(self.left))

    def until(self, now):
        while self.deadline <= now and self.deadline != FOREVER:
            self.turn(self.deadline)

    def send(self, now, port, packet=None, hook=FORWARD, way_in=2, **options):
        self.until(now - 1)
        self.number += 1
        self.turn(now, packet or udp(port, **options)[14:], hook, way_in)
        records = np.zeros(4, RECORD)
        records = records[: self.engine.undecided(records)]
        records["tag"], records["selector"] = port, DECLINED if port == DECLINED_PORT else 0
        self.engine.decide(records)
        return self.number

    def counts(self):
        counts = Counts(1)
        self.engine.count(counts.flat)
        return counts

    def flows(self):
        records = np.zeros(200, RECORD)
        return records[: self.engine.scan(records, 0)[0]]


def traffic(seed, packets=600):
    """(time, port) for three flows that mix bursts and pauses."""
    rng = np.random.default_rng(seed)
    gaps = rng.exponential(np.repeat(rng.choice([0.01, 0.3, 3, 20], packets // 30), 30) * MS).astype(np.int64) + 1
    return list(zip(gaps.cumsum().tolist(), rng.choice([1, 1, 2, 3], packets).tolist(), strict=True))


policies = st.builds(
    Policy, st.sampled_from([4 * MS, 12 * MS]), st.sampled_from([12 * MS, 100 * MS]), st.sampled_from(RULES)
)
engines = pytest.mark.parametrize("engine", ["native", "python"])


@settings(max_examples=30)
@given(st.integers(0, 2**32), policies)
def test_both_engines_release_exactly_when_embed_does(seed, policy):
    packets = traffic(seed)
    for engine in ("native", "python"):
        bench = Bench(engine, policy, seconds=15)
        numbers = [bench.send(*packet) for packet in packets]
        bench.until(FOREVER)
        for port in (1, 2, 3):
            own = [(number, time) for number, (time, its) in zip(numbers, packets, strict=True) if its == port]
            times, order = zip(*(bench.left[number] for number, _ in own), strict=True)
            assert list(times) == (embed([WALL + time for _, time in own], KEY, port, policy).releases - WALL).tolist()
            assert list(order) == sorted(order)


@settings(max_examples=30)
@given(st.integers(0, 2**32), policies, st.sampled_from([2, 100]), st.sampled_from([16, 40]))
def test_under_any_stress_both_engines_agree_and_harm_nothing(seed, policy, max_flows, max_held):
    outcomes = []
    for engine in ("native", "python"):
        bench = Bench(engine, policy, max_flows, max_held, seconds=2)
        rng, sent = np.random.default_rng(seed), []
        for time, port in traffic(seed):
            odd = rng.choice([{}, FIRST_FRAGMENT, LATER_FRAGMENT, MALFORMED], p=[0.97, 0.01, 0.01, 0.01])
            port = DECLINED_PORT if rng.random() < 0.02 else port
            names_flow = odd not in (LATER_FRAGMENT, MALFORMED)
            sent.append((bench.send(time, port, **odd), time, port if names_flow else None))
        bench.engine.stop(False)
        bench.turn(time)
        assert len(bench.left) == len(sent) and bench.most_held <= max_held
        assert all(0 <= bench.left[number][0] - time <= policy.budget for number, time, _ in sent)
        for port in (1, 2, 3):
            order = [bench.left[number][1] for number, _, its in sent if its == port]
            assert order == sorted(order)
        releases = {number: time for number, (time, _) in bench.left.items()}
        outcomes.append((releases, bench.counts().flat.tolist(), bench.flows().tolist()))
    assert outcomes[0] == outcomes[1]


@engines
def test_a_flood_at_the_held_limit_leaves_a_light_flow_its_mark(engine):
    policy = Policy(12 * MS)
    bench, light = Bench(engine, policy, max_held=64), []
    for time in range(0, 500 * MS, MS // 20):
        bench.send(time, 1)
        if time % (10 * MS) == 0:
            light.append((bench.send(time + 1, 2), time + 1))
    bench.until(FOREVER)
    expected = embed([WALL + time for _, time in light], KEY, 2, policy).releases - WALL
    assert [bench.left[number][0] for number, _ in light] == expected.tolist()
    assert bench.counts().unmarked[Unmarked.HELD_LIMIT] > 0


@engines
def test_only_idle_flows_end_and_their_places_are_used_again(engine):
    bench = Bench(engine, Policy(12 * MS), max_flows=2)
    for time, port in [(0, 1), (MS, 1), (500 * MS, 2), (501 * MS, 3)]:
        bench.send(time, port)
    records = bench.flows()
    assert bench.engine.end(records, 400 * MS) == 1
    assert (records[0]["tag"], records[0]["packets"]) == (1, 2)
    bench.send(502 * MS, 3)
    assert sorted(bench.flows()["tag"]) == [2, 3]
    assert bench.counts().unmarked[Unmarked.FLOW_LIMIT] == 1


@engines
def test_packets_that_the_kernel_let_by_are_counted_across_the_wrap(engine):
    bench = Bench(engine, Policy(12 * MS))
    for bench.number in (2**32 - 3, 4):
        bench.turn(0, udp()[14:])
        counted = bench.counts().unmarked[Unmarked.QUEUE_FULL]
    assert counted == 2**32 - 4 + 6


@engines
def test_a_packet_skips_the_rest_of_its_hook_only_if_nothing_was_to_follow_when_it_came(engine):
    bench = Bench(engine, Policy(12 * MS))
    bench.send(0, 1)
    before = bench.send(1, 1)
    bench.engine.use_own_rules(True)
    during = [bench.send(2, 1, hook=hook) for hook in (FORWARD, OUTPUT, POSTROUTING)]
    bench.engine.use_own_rules(False)
    bench.until(FOREVER)
    assert [bench.verdicts[number] for number in (before, *during)] == [ACCEPT, STOP, STOP, ACCEPT]


def changed(packet, at, value):
    return packet[:at] + value + packet[at + len(value) :]


@engines
@pytest.mark.parametrize(("length", "held"), [(1500, 100), (15_000, 16), (0, 5)])
def test_an_offloaded_packet_counts_towards_the_limit_by_its_size(engine, length, held):
    bench = Bench(engine, Policy(1000 * MS, 1000 * MS, "burst"), max_held=200)
    for time in range(101):
        bench.send(time // 2 * 2 + 1, 1, changed(udp(1)[14:], IP_LENGTH_AT, length.to_bytes(2)))
    assert bench.most_held == pytest.approx(held, abs=2)


@engines
@pytest.mark.parametrize(
    ("way_in", "hops", "again"), [(5, 63, True), (0, 64, True), (5, 64, False), (2, 63, False), (5, 65, False)]
)
def test_a_packet_that_comes_round_again_is_not_held_twice_but_a_new_route_is_taken_up(engine, way_in, hops, again):
    bench, first = Bench(engine, Policy(12 * MS)), changed(udp(1)[14:], IP_HOPS_AT, bytes([64]))
    other = changed(first, IP_HOPS_AT, bytes([hops]))
    for time in range(0, 400 * MS, 20 * MS):
        bench.send(time, 1, first)
    bench.send(400 * MS, 1, other, way_in=way_in)
    assert bench.counts().unmarked[Unmarked.SECOND_PASS] == again
    bench.send(2000 * MS, 1, other, way_in=way_in)
    assert bench.counts().unmarked[Unmarked.SECOND_PASS] == again and bench.flows()["in_interface"].tolist() == [way_in]
