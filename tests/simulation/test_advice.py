"""What the decoder says of a flow that is marked at a step that it does not look for."""

import numpy as np
import pytest

from bench.channels import EPOCH, lognormal_flow
from ipdmark import Key, Policy, embed
from ipdmark._decode.api import as_packets
from ipdmark._decode.decoder import Decoder
from ipdmark._plan.inputs import read_flows

MS = 10**6


def marked(key, step, seed=0):
    rng = np.random.default_rng(seed)
    times = embed(lognormal_flow(rng, 400 + step // 50_000, 20 * MS), key, 5, Policy(step, 400 * MS)).releases
    return np.sort(times + rng.normal(0, min(step / 15, 1.5 * MS), len(times)).astype(np.int64))


def said(key, steps, times):
    """While the flow lives, and at its end."""
    decoder = Decoder([(key, steps)], keep=10)
    assert not list(decoder.feed(as_packets(times)))
    return [[(each.cause, each.suggested_step) for each in states] for states in (decoder.flows(1), decoder.finish())]


@pytest.mark.parametrize("step", [4 * MS, 7_500_000, 20 * MS, 24 * MS, 36 * MS, 48 * MS, 192 * MS])
@pytest.mark.parametrize("looked_for", [12 * MS, (16 * MS, 96 * MS, 384 * MS)])
def test_the_step_is_named(key, step, looked_for):
    for seed in range(3):
        ((_, living),), ended = said(key, looked_for, marked(key, step, seed))
        assert ended == [("other_step", step)]
        assert living == pytest.approx(step, rel=0.025)


def test_with_another_key_the_gaps_still_suggest_it_but_never_the_step_in_use(key):
    other = Key(bytes(32))
    ((cause, step),) = said(other, 12 * MS, marked(key, 36 * MS))[1]
    assert cause != "other_step" and step == 36 * MS
    assert said(other, 12 * MS, marked(key, 12 * MS))[1] == [("wrong_key_or_clock", None)]


def test_unmarked_and_periodic_flows_suggest_nothing(key):
    rng = np.random.default_rng(0)
    periodic = EPOCH + 20 * MS * np.arange(300) + rng.integers(MS, size=300)
    for times in (periodic, *(lognormal_flow(rng, 300, 20 * MS) for _ in range(50))):
        assert said(key, 12 * MS, times) == [[("no_grid", None)], []]


def test_no_real_flow_is_called_marked_at_another_step(key, data):
    for path in sorted((data / "traces").glob("*.csv")):
        (times,) = read_flows([str(path)], print).values()
        assert "other_step" not in [cause for cause, _ in said(key, 12 * MS, times + EPOCH)[1]], path.name
