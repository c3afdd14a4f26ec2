"""Marking by turns, in both engines on an injected clock."""

import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ipdmark import Policy, decode
from ipdmark._config.schema import Embedder
from ipdmark._text.units import SECOND, format_duration
from ipdmark.embedder._engine import FOREVER, RECORD
from ipdmark.embedder._engine.turns import rest_ends, short_turns, turns_of
from lab.network import ROOT
from tests.unit.captures import MS
from tests.unit.test_engines import KEY, WALL, Bench, engines, policies, traffic

LADDER = Policy([16 * MS, 96 * MS, 384 * MS], 400 * MS)


def selecting(mark_for, rest_for):
    return Embedder(select=[{"name": "s", "protocol": "udp", "mark_for": mark_for, "rest_for": rest_for}]).select


def by_turns(engine, policy, mark_for, rest_for, seconds=15):
    bench = Bench(engine, policy, seconds=seconds)
    bench.turns = turns_of(dict(enumerate(selecting(mark_for, rest_for))))
    bench.engine.set_turns(bench.turns)
    return bench


def restless(bench):
    records = np.zeros(8, RECORD)
    return records[: bench.engine.restless(records)]


@settings(max_examples=30)
@given(st.integers(0, 2**32), policies)
def test_no_packet_waits_in_a_rest_and_neither_change_harms_one(seed, policy):
    packets, outcomes = traffic(seed), []
    for engine in ("native", "python"):
        bench = by_turns(engine, policy, "200ms", "100ms")
        numbers = [bench.send(*packet) for packet in packets]
        bench.until(FOREVER)
        for port in (1, 2, 3):
            own = [(time, *bench.left[n]) for n, (time, its) in zip(numbers, packets, strict=True) if its == port]
            arrivals, releases, order = np.array(own).T
            dwells, resting = releases - arrivals, (arrivals - arrivals[0]) % (300 * MS) >= 200 * MS
            assert (np.diff(order) > 0).all() and 0 < dwells.max() <= policy.budget and not dwells[resting].any()
        outcomes.append([[bench.left[n][0] for n in numbers], bench.counts().flat.tolist(), restless(bench).tolist()])
    assert outcomes[0] == outcomes[1]


@engines
def test_only_a_flow_that_sends_during_its_rest_is_offered_to_the_kernel(engine):
    bench = by_turns(engine, Policy(12 * MS), "1s", "9s")
    for time, port in [(0, 1), (0, 2), (0, 3), (500 * MS, 1)]:
        bench.send(time, port)
    assert not len(restless(bench))
    for time, port in [(1500 * MS, 1), (1600 * MS, 1), (1700 * MS, 2)]:
        bench.send(time, port)
    bench.engine.end(bench.flows()[1:2], FOREVER)
    offered = restless(bench)
    assert (offered["tag"].tolist(), rest_ends(offered, bench.turns).tolist()) == ([1], [10 * SECOND])
    assert not len(restless(bench))
    bench.send(1800 * MS, 1)
    assert len(restless(bench)) == 1, "it has not gone to the kernel, so it is offered again"


@engines
@pytest.mark.parametrize(
    ("mark_for", "rungs"), [(4, [[0], [1], [2], [0]]), (12, [[0, 1], [1], [2], [0, 1]]), (30, [[0, 1, 2], [2]] * 2)]
)
def test_every_rung_of_a_ladder_gets_a_whole_turn(engine, mark_for, rungs):
    bench, seen = by_turns(engine, LADDER, f"{mark_for}s", f"{40 - mark_for}s", seconds=165), []
    for turn in range(4):
        seen.append([])
        for time in range(0, mark_for * SECOND, 20 * MS):
            bench.send(turn * 40 * SECOND + time, 1)
            seen[-1] += {int(bench.flows()["rung"][0])}.difference(seen[-1])
    assert seen == rungs


def test_turns_of_the_length_that_is_not_warned_of_add_up_to_a_tag():
    """The detector sees the rests too, as unmarked traffic."""
    policy, rng = Policy(96 * MS, rule="burst"), np.random.default_rng(0)
    assert not list(short_turns(selecting("4s", "6s"), policy))
    bench = by_turns("native", policy, "4s", "6s", seconds=70)
    for time in rng.gamma(4, 5 * MS, 3000).astype(np.int64).cumsum().tolist():
        bench.send(time, 7)
    bench.until(FOREVER)
    releases = [WALL + time for time, _ in bench.left.values()]
    assert [each.tag for each in decode(releases, KEY, policy.step)] == [7]


def test_the_manuals_turns_suit_its_ladder():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    turns = re.findall(r"--mark-for (\d\w+) --rest-for (\d\w+)", manual)
    assert turns and f"step = {json.dumps(list(map(format_duration, LADDER.steps)))}" in manual
    assert not [warning for each in turns for warning in short_turns(selecting(*each), LADDER)]


def test_a_turn_that_is_too_short_for_a_step_is_warned_of():
    (warning,) = short_turns(selecting("4s", "36s"), LADDER)
    assert "a step of 384ms to be read; make it at least 16s" in warning


@pytest.mark.parametrize(
    ("mark_for", "rest_for", "cause"),
    [("4s", None, "go together"), (None, "4s", "go together"), ("0s", "4s", "from 100ms"), ("4s", "25h", "to 24h")],
)
def test_senseless_turns_are_refused(mark_for, rest_for, cause):
    with pytest.raises(ValueError, match=cause):
        selecting(mark_for, rest_for)
