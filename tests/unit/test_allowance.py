"""The union bound: whatever tests are made of a flow, their shares sum to at most its allowance."""

import math
import random

import pytest

from ipdmark._decode.allowance import Allowance, Look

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


def test_a_bound_is_the_setting_at_which_the_evidence_would_just_do():
    look = Look(7, 1, 1, guided=False)
    bound = Allowance(ALARM, 1).bound(60, Allowance(ALARM, 1).of_look(look).expected)
    assert Allowance(bound, 1).of_look(look).expected == pytest.approx(60)
