"""A challenge's gates, and when its packets leave."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ipdmark import Challenge, Key, UsageError, embed, prove
from ipdmark._mark.challenge.gates import BLOCK_HOLDS, Gates
from tests.unit.captures import MS, T0

KEY, HOLD = Key(bytes(32)), 400 * MS
HOLDS, TAGS = st.integers(60 * MS, 10_000 * MS), st.integers(0, 2**32 - 1)


@given(HOLDS, TAGS, st.integers(0, 2**61))
def test_gates_lie_between_a_guard_and_a_hold_apart_across_blocks(hold, tag, first):
    last = first + 2 * BLOCK_HOLDS * hold
    gates = Gates(KEY, tag, hold).around(first, last)
    assert gates[0] < first <= gates[1] and gates[-2] < last <= gates[-1]
    assert hold // 3 <= np.diff(gates).min() and np.diff(gates).max() <= hold


def test_gates_that_are_bet_on_are_uniform_in_their_windows_up_to_a_blocks_end():
    gates = Gates(KEY, 1, HOLD)
    times = gates.around(T0, T0 + 3000 * BLOCK_HOLDS * HOLD)
    drawn = gates.are_drawn(times)
    places = (np.diff(times, prepend=0) - HOLD // 3) / (HOLD - HOLD // 3)
    last_of_block = drawn & ~np.roll(drawn, -1)
    assert drawn.mean() > 0.99 and not drawn[times % (BLOCK_HOLDS * HOLD) == 0].any()
    assert np.histogram(places[drawn], 10, (0, 1))[0] / drawn.sum() == pytest.approx(0.1, rel=0.02)
    assert abs(np.corrcoef(places[drawn][1:], places[drawn][:-1])[0, 1]) < 0.005
    assert last_of_block.sum() >= 3000


@pytest.mark.parametrize("other", [Gates(KEY, 2, HOLD), Gates(Key(b"k" * 32), 1, HOLD), Gates(KEY, 1, HOLD + 1)])
def test_challenges_share_no_gate_that_is_bet_on(other):
    gates = Gates(KEY, 1, HOLD)
    own = gates.around(T0, T0 + 1000 * HOLD)
    assert not np.isin(own[gates.are_drawn(own)], other.around(T0, T0 + 1000 * HOLD)).any()


@given(HOLDS, st.lists(st.tuples(st.integers(0, 3000 * MS), st.integers(1, 3000)), min_size=1, max_size=8))
def test_packets_leave_in_order_after_their_gate_and_within_the_hold(hold, bursts):
    gaps, sizes = zip(*bursts, strict=True)
    arrivals = T0 + np.repeat(np.cumsum(gaps), sizes)
    held = embed(arrivals, KEY, 1, Challenge(hold))
    gates = Gates(KEY, 1, hold).around(arrivals[0], arrivals[-1])
    after_gate = held.releases - gates[gates.searchsorted(arrivals)]
    assert (np.diff(held.releases) >= 0).all() and held.dwells.max() <= hold and not held.overflows.any()
    assert after_gate[0] == after_gate.min() == 0 and after_gate.max() <= hold // 6


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Challenge(59 * MS), "from 60ms to 10s"),
        (lambda: Challenge(0.4), "integer nanoseconds"),
        (lambda: prove([], KEY, 1, HOLD), "must be an ipdmark.Challenge"),
        (lambda: prove([2, 1], KEY, 1, Challenge(HOLD)), "must not decrease"),
        (lambda: prove([], KEY, 1, Challenge(HOLD), clock_error=-MS), "must not be negative"),
        (lambda: prove([], KEY, 1, Challenge(HOLD), clock_error=HOLD // 3), "over three times as long"),
        (lambda: prove([], KEY, 1, Challenge(HOLD), hastening=-MS), "from 0s to 1s"),
        (lambda: prove([], KEY, 1, Challenge(HOLD), false_alarm=1), "below 1"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(UsageError, match=cause):
        call()
