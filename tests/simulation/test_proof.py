"""A proof's false-alarm bound, tested where it can fail; and how soon a proof comes."""

from statistics import median

import numpy as np
import pytest

from bench import held, unheld
from bench.channels import EPOCH
from bench.held import Scene, outcome
from ipdmark._decode.api import as_packets
from ipdmark._decode.challenge._rounds import Rounds
from ipdmark._decode.challenge.reported import PROOF
from ipdmark._decode.flows._table import Table
from ipdmark._text.units import MILLISECOND as MS

FLOWS = 10_000


@pytest.mark.parametrize("name", unheld.WITHIN_ASSUMPTIONS)
def test_flows_that_are_not_held_are_proven_within_the_bound(name):
    proven, sighted = unheld.reports(unheld.WITHIN_ASSUMPTIONS[name], FLOWS)
    assert proven <= unheld.BOUND * FLOWS
    if name == "Another host's challenge":  # which alone does not depend on the gates
        assert sighted <= unheld.BOUND * FLOWS
    else:
        assert sighted > FLOWS / 4


@pytest.mark.parametrize("name", unheld.CONTROLS)
def test_the_bound_breaks_with_an_assumption(name):
    assert unheld.reports(unheld.CONTROLS[name], 500).proven > 10 * unheld.BOUND * 500


GUARD, WINDOW, ERROR, HASTENING = 130 * MS, 260 * MS, 5 * MS, 2 * MS
LESSONS = 12  # gates, in the middle of their windows


def capital(gates, times):
    """Of a proof that begins at the first of these gates, after the last."""
    openings = np.concatenate([[EPOCH], gates[:-1] + GUARD])
    rounds = Rounds(1, ERROR, HASTENING, np.inf)
    table, rounds.span = Table((rounds,), 1, 10**12, 0), 10**12
    slot, _ = rounds.add(EPOCH, GUARD, WINDOW)
    rounds.supply(slot, np.column_stack([[0, *openings[:-1]], openings, gates]))
    table.run(as_packets(np.sort([EPOCH - WINDOW, *times])), 0, -1, (0, 2**62))
    rounds.run(int(gates[-1]) + GUARD, None)
    return 2 ** rounds.standings(PROOF)[0].bits


@pytest.mark.parametrize(
    ("delay", "tail", "burst", "silent"),
    [
        (1, 0, 1, False),
        (1, 0, 1, True),
        (40, 0, 1, True),
        (9, 130, 1, False),
        (9, 170, 1, False),
        (9, 180, 6, False),
    ],
)
@pytest.mark.parametrize("due", [120, 255])
def test_no_gate_pays_on_average_whatever_the_bettors_have_learnt(delay, tail, burst, silent, due):
    """The mean over the whole window, which is exact where whole flows only sample it.

    The lessons teach a reach, a part to skip, a level, or to abstain. Then the flow is no longer held, and a queue does
    its worst: it moves all that is due after the gate to where it hits, if a clock or a hastening can excuse that.
    """
    gates = EPOCH + WINDOW // 2 + np.arange(LESSONS) * (GUARD + WINDOW // 2)
    heard = gates[:-1] if silent else gates
    lessons = [*np.repeat(heard + delay * MS, burst), *(gates[:-1] + tail * MS if tail else ())]
    opens = gates[-1] + GUARD
    shut = np.array([gates[-1] + tail * MS] * bool(tail) + [opens + due * MS] * burst)
    factors = []
    for gate in opens + np.arange(MS // 2, WINDOW, MS):
        seen = np.where(shut < gate - ERROR, shut, np.maximum(gate, shut - HASTENING))
        factors.append(capital(np.append(gates, gate), [*lessons, *seen]))
    mean = np.mean(factors) / capital(gates, lessons)
    assert 0.4 < mean <= 1.02, mean  # the gates are tried a millisecond apart


LONG = 1500 * MS


@pytest.mark.parametrize(
    ("send", "hold", "seconds", "acts"),
    [
        (held.relayed(20 * MS), 400 * MS, 4, np.inf),
        (held.relayed(80 * MS), 400 * MS, 6.6, np.inf),
        (held.relayed(300 * MS), LONG, 21, np.inf),
        (held.typed(20 * MS), 400 * MS, np.inf, 32),
        (held.checking_in(40 * MS), 400 * MS, np.inf, 10),
        (held.checking_in(40 * MS), LONG, np.inf, 5),
        (held.among(20, 20), 400 * MS, 10, np.inf),
        (held.among(20, 100), LONG, 13, np.inf),
    ],
)
def test_held_flows_are_sighted_and_then_proven(send, hold, seconds, acts):
    outcomes = [outcome(scene, send(scene)) for scene in (Scene.of(seed, 60, hold) for seed in range(40))]
    assert all(each.sighted <= each.proven < np.inf for each in outcomes)
    assert median(each.proven for each in outcomes) <= seconds and median(each.acts for each in outcomes) <= acts
