"""Challenges in both engines, on an injected clock: equal to each other and to `releases`, and safe at their limits."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ipdmark._mark.challenge.gates import Gates
from ipdmark._mark.challenge.release import AT_THE_GATE, LONGEST_SPACING, releases
from ipdmark._text.units import SECOND
from ipdmark.embedder._engine import FOREVER, MAX_CHALLENGES, Counts, Tally, Unmarked
from ipdmark.embedder._engine.matcher import TunnelSigns
from tests.unit.captures import MS
from tests.unit.challenged import HOST, ChallengeBench, next_gate
from tests.unit.test_engines import KEY, WALL, engines, traffic

HOLD = 400 * MS
ALL = {"source": ["192.0.2.0/24", "2001:db8::/32"], "challenge": "400ms"}
SOURCES = {1: {}, 2: {"source": "192.0.2.2"}, 3: {"source": "2001:db8::1", "destination": "2001:db9::"}}  # by port
GATE = next_gate(1000, HOLD, 0)  # the first of a challenge that begins with the usual packet


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.sampled_from([60, 400, 1500]), st.sampled_from(["host", "flow"]))
def test_both_engines_release_exactly_when_the_rule_says(seed, milliseconds, per):
    packets, hold = traffic(seed), milliseconds * MS
    for engine in ("native", "python"):
        bench = ChallengeBench(engine, {**ALL, "challenge": f"{milliseconds}ms", "per": per})
        numbers, renewed = [], 0
        for time, port in packets:
            if time > renewed + 10 * hold:
                for index in bench.gates:
                    bench.supply(index, renewed := time)
            numbers.append(bench.offer(time, port=port, **SOURCES[port] if per == "host" else {}))
        dwells = []
        for port in (1, 2, 3):
            own = [(number, time) for number, (time, its) in zip(numbers, packets, strict=True) if its == port]
            arrivals = np.array([time for _, time in own])
            expected = releases(Gates(KEY, port, hold), WALL + arrivals) - WALL
            assert bench.times(number for number, _ in own) == expected.tolist()
            dwells.append((len(own), (expected - arrivals).sum(), (expected - arrivals).max(), 0))
        assert sorted(bench.tally(index)[2:6] for index in bench.gates) == sorted(dwells)
        assert not bench.counts().flat[Counts.FLOWS] and not bench.counts().unmarked.any()


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.sampled_from([16, 40, 300]), st.sampled_from(["host", "flow"]))
def test_under_any_stress_both_engines_agree_and_harm_nothing(seed, max_held, per):
    """The daemon is late or absent, and flows pass between challenges and the lattice."""
    challenge = {**ALL, "challenge": "60ms", "per": per}
    outcomes = []
    for engine in ("native", "python"):
        bench = ChallengeBench(engine, challenge, max_held=max_held)
        rng, sent = np.random.default_rng(seed), []
        for time, port in traffic(seed):
            if rng.random() < 0.03:
                bench.deciding = not bench.deciding
            if rng.random() < 0.01:
                bench.until(time - 1)
                bench.use(*[challenge][: rng.integers(2)], now=time, disturbed=list(bench.gates))
            part = rng.choice(["whole", "first", "later"], p=[0.98, 0.01, 0.01])
            number = bench.offer(time, port=port, part=part, length=rng.choice([100, 9000], p=[0.9, 0.1]))
            sent.append((number, time, None if part == "later" else port))
        bench.engine.stop(False)
        bench.turn(time)
        bench.until(time)
        assert len(bench.left) == len(sent) and bench.most_held <= max_held
        assert all(0 <= bench.left[number][0] - time <= 100 * MS for number, time, _ in sent)
        assert all(bench.tally(index).max_dwell <= 60 * MS for index in bench.gates)
        for port in (1, 2, 3):
            bench.times(number for number, _, its in sent if its == port)
        times = {number: time for number, (time, _) in bench.left.items()}
        outcomes.append((times, bench.counts().flat.tolist(), sorted(map(bench.tally, bench.gates))))
    assert outcomes[0] == outcomes[1]


@engines
def test_a_first_packet_waits_while_the_daemon_decides_but_never_past_the_hold(engine):
    prompt, absent = ChallengeBench(engine, ALL), ChallengeBench(engine, ALL)
    prompt.deciding = absent.deciding = False
    numbers = [(prompt.offer(time), absent.offer(time))[0] for time in (0, 1)]
    prompt.decide(GATE - 1)
    assert prompt.times(numbers) == [GATE, GATE] and prompt.tally().overflows == 0
    assert absent.times(numbers) == [HOLD, HOLD + 1] and absent.tally().overflows == 2


@engines
def test_packets_pass_once_the_gates_have_run_out(engine):
    bench = ChallengeBench(engine, ALL)
    bench.offer(0)
    assert bench.times([bench.offer(100 * SECOND)]) == [100 * SECOND]
    assert bench.counts().unmarked[Unmarked.NO_SYMBOLS] == 1


@engines
def test_a_scan_is_one_challenge_and_its_large_release_is_spread_over_a_sixth_of_the_hold(engine):
    bench = ChallengeBench(engine, ALL)
    times = bench.times([bench.offer(GATE - port, to_port=port) for port in range(3000, 0, -1)])
    assert times[:AT_THE_GATE] == [GATE] * AT_THE_GATE and 0.95 < (times[-1] - GATE) / (HOLD / 6) <= 1
    assert len(bench.gates) == 1 and not bench.counts().flat[Counts.FLOWS]


@engines
def test_an_offloaded_packet_takes_a_place_in_the_release_for_each_segment(engine):
    bench = ChallengeBench(engine, ALL)
    times = bench.times([bench.offer(time, length=15_000) for time in range(4)])
    assert times == [GATE, GATE, GATE + 5 * LONGEST_SPACING, GATE + 15 * LONGEST_SPACING]


@engines
def test_a_full_queue_leaves_at_once_and_another_hosts_packet_keeps_its_gate(engine):
    bench = ChallengeBench(engine, ALL, max_held=400)
    other = bench.offer(0, source="192.0.2.2", port=7)
    assert bench.times([bench.offer(time) for time in range(300)]) == [299] * 300
    assert bench.times([other]) == [next_gate(7, HOLD, 0)]
    counts = bench.counts()
    assert (counts.overflows[0], counts.unmarked[Unmarked.HELD_LIMIT], bench.tally(2).packets) == (299, 1, 300)


@engines
def test_only_an_idle_challenge_ends_unless_it_must_and_then_its_packets_leave(engine):
    bench = ChallengeBench(engine, ALL)
    bench.offer(0)
    assert bench.engine.end_challenge(1, GATE, 1) is None, "it holds a packet"
    bench.until(GATE)
    assert bench.engine.end_challenge(1, GATE - 1, GATE) is None
    assert Tally(*bench.engine.end_challenge(1, GATE, GATE)).packets == 1 and bench.engine.tally(1) is None

    bench.gates.clear()
    numbers = [bench.offer(GATE + time) for time in (1, 2)]
    final = Tally(*bench.engine.end_challenge(*bench.gates, FOREVER, GATE + 5))
    bench.turn(GATE + 5)
    assert bench.times(numbers) == [GATE + 5] * 2 and (final.packets, final.dwell, final.overflows) == (2, 7, 0)


@engines
def test_beyond_a_hosts_share_its_new_challenges_pass_and_another_hosts_hold(engine):
    bench = ChallengeBench(engine, {**ALL, "per": "flow"})
    bench.deciding = False
    numbers = [bench.offer(0, port=port) for port in range(MAX_CHALLENGES + 2)]
    bench.offer(0, source="192.0.2.2")
    refused = numbers[MAX_CHALLENGES * 7 // 8 :]
    assert list(bench.left) == refused and bench.counts().unmarked[Unmarked.CHALLENGE_LIMIT] == len(refused)
    for index in (1, 2):
        bench.engine.end_challenge(index, FOREVER, 0)
    assert bench.offer(0, port=MAX_CHALLENGES) not in bench.left


@engines
@pytest.mark.parametrize(("more", "held"), [({}, True), ({"exclude_port": 22}, False), ({"per": "flow"}, False)])
def test_fragments_wait_only_if_all_of_a_datagram_can(engine, more, held):
    bench = ChallengeBench(engine, ALL | more)
    numbers = [bench.offer(time, part=part) for time, part in enumerate(("whole", "first", "later"))]
    assert bench.times(numbers) == ([GATE] * 3 if held else [1, 1, 2])


@engines
@pytest.mark.parametrize(
    ("way_in", "hops", "again"),
    [(5, 63, True), (5, 253, True), (0, 64, True), (5, 64, False), (2, 63, False), (5, 128, False)],
)
def test_a_packet_that_comes_round_again_is_not_held_twice(engine, way_in, hops, again):
    bench = ChallengeBench(engine, {"source": HOST, "challenge": "400ms"}, takes_outer=True)
    bench.times([bench.offer(0, hops=64), bench.offer(1, hops=255)])
    assert (bench.times([bench.offer(GATE + 1, way_in, hops=hops)]) == [GATE + 1]) == again


@engines
def test_the_daemon_hears_once_that_a_challenge_enters_a_tunnel(engine):
    bench = ChallengeBench(engine, ALL)
    bench.offer(0)
    bench.deciding = False
    bench.use(ALL, tunnels=TunnelSigns(entrances=((3, 3),)))
    news = []
    for time in (1, 2):
        bench.offer(time)
        news.append(bench.engine.challenge_news())
    assert news == [1, 0] and bench.tally().enters_tunnel
