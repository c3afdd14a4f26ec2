"""A flow that outlasts a reload of the detector gets no fresh allowance, under either scheme."""

import math

import numpy as np
import pytest

from bench.channels import STEP, lognormal_flow
from bench.flows import findings
from bench.held import TAG, Scene
from ipdmark import Policy, embed
from ipdmark._decode.allowance import Reloads
from ipdmark._decode.api import as_packets
from ipdmark._decode.challenge.terms import Challenges
from ipdmark._decode.decoder import Decoder
from ipdmark._decode.expected import Expected
from ipdmark._decode.findings import Proven
from ipdmark._text.units import MILLISECOND, SECOND

IDLE = 300 * SECOND


@pytest.mark.parametrize("earlier", [0, 1, 50])
@pytest.mark.parametrize("between", [SECOND, 10 * IDLE])
def test_a_flows_shares_of_all_searches_sum_to_at_most_one(earlier, between):
    reloads = Reloads()
    for _ in range(earlier):
        reloads = reloads.after_another(0, IDLE)
    now = 2 * IDLE
    shares = [reloads.share(now)]
    for _ in range(5000):
        now += between
        reloads = reloads.after_another(now, IDLE)
        shares.append(reloads.share(now + IDLE))  # as late as it can come back, and still be the same flow
    assert 0.96 < math.fsum(shares) <= 1


def test_a_shorter_idle_timeout_does_not_forget_the_flows_of_a_longer_one():
    assert Reloads().after_another(0, IDLE).after_another(1, SECOND).share(IDLE) < 0.01


def reloaded(times):
    """No reload yet, one that the flow may have outlasted, and one that it cannot have."""
    first = int(times[0])
    return Reloads(), *(Reloads().after_another(first - ago, IDLE) for ago in (IDLE, IDLE + 2 * SECOND))


def test_a_look_is_dearer_only_for_a_flow_that_may_have_been_there_before(key):
    times = embed(lognormal_flow(np.random.default_rng(0), 70), key, TAG, Policy(STEP)).releases
    prices = []
    for reloads in (None, *reloaded(times)):
        decoder = Decoder([(key, STEP)], reloads=reloads)
        assert not list(decoder.feed(as_packets(times)))
        prices.append(decoder.flows(1)[0].needed_bits)
    assert np.subtract(prices[1:], prices[0]) == pytest.approx([0.046, 6, 0.046], abs=0.001)


def test_so_is_a_proof():
    scene = Scene.of(1, 12)
    times = scene.delayed(scene.held(scene.poisson(30)), 10 * MILLISECOND)
    terms, prices = Challenges((400 * MILLISECOND,)), []
    for reloads in reloaded(times):
        options = {"expected": Expected([TAG]), "challenges": terms, "reloads": reloads}
        assert any(isinstance(each, Proven) for each in findings(Decoder([(scene.key, ())], **options), times))
        decoder = Decoder([(scene.key, ())], false_alarm=1e-90, **options)
        list(decoder.feed(as_packets(times)))
        prices.append(decoder.challenges.states(1)[0].needed_bits)
    assert np.subtract(prices[1:], prices[0]) == pytest.approx([6 - 0.046, 0], abs=0.001)
