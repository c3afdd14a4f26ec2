"""The union bound: whatever tests are made of a flow, their shares sum to at most its allowance."""

import math
import random

import pytest

from ipdmark._decode.allowance import Allowance, Look, Trial

ALARM, LOOKS = 1e-9, 20_000
LATER_LOOKS = 0.75 * 32 / (LOOKS + 32) + 0.25 * math.log(16) / math.log(LOOKS + 16)  # the tails of both series


def spent_on(allowance, look):
    """At every rung and length, by every tag."""
    prices = allowance.of_look(look)
    tags = 2**32 * 2**-prices.blind + look.expected * (2**-prices.expected + 2**-prices.guided)
    return allowance.rungs * look.lengths * tags


@pytest.mark.parametrize("rungs", [1, 3, 48])
def test_any_looks_stay_within_the_allowance(rungs):
    draw = random.Random(rungs).choice
    looks = [Look(number, draw([1, 2]), draw([0, 1, 4, 1000]), draw([True, False])) for number in range(1, LOOKS + 1)]
    spent = math.fsum(spent_on(Allowance(ALARM, rungs), look) for look in looks)
    assert 0.8 < spent / ALARM + LATER_LOOKS <= 1


@pytest.mark.parametrize("expected", [0, 5])
def test_plain_looks_waste_none_of_it(expected):
    looks = [Look(number, 1, expected, guided=False) for number in range(1, LOOKS + 1)]
    spent = math.fsum(spent_on(Allowance(ALARM, 2), look) for look in looks)
    assert spent / ALARM + LATER_LOOKS == pytest.approx(1)


def spent_on_trials(allowance, at_birth, later):
    """By a flow and its group, with both tests."""
    trials = [
        Trial(at_birth, number, proof) for number in [0] * at_birth + list(range(1, later + 1)) for proof in (0, 1)
    ]
    return 2 * math.fsum(2 ** -allowance.of_trial(trial) for trial in trials)


@pytest.mark.parametrize("at_birth", [0, 1, 256])
@pytest.mark.parametrize("rungs", [0, 3])
def test_challenges_and_looks_share_one_allowance(rungs, at_birth):
    allowance = Allowance(ALARM, rungs, challenges=True)
    spent = spent_on_trials(allowance, at_birth, later=10_000) / ALARM
    if rungs:
        looks = (Look(number, 1, 1, guided=False) for number in range(1, LOOKS + 1))
        spent += math.fsum(spent_on(allowance, look) for look in looks) / ALARM + LATER_LOOKS / 2
    assert 0.999 < spent <= 1


def test_a_bound_is_the_setting_at_which_the_evidence_would_just_do():
    look = Look(7, 1, 1, guided=False)
    bound = Allowance(ALARM, 1).bound(60, Allowance(ALARM, 1).of_look(look).expected)
    assert Allowance(bound, 1).of_look(look).expected == pytest.approx(60)
