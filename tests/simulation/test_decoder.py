"""The streaming decoder on seeded flows."""

from dataclasses import replace

import numpy as np
import pytest

from bench.channels import EPOCH, STEP, Channel, lognormal_flow, packets_needed
from bench.flows import as_flows, findings
from ipdmark import Key, Policy, decode, embed
from ipdmark._decode.decoder import Decoder
from ipdmark._decode.findings import Detected
from ipdmark._plan.channel import delay_each_packet
from ipdmark._text.units import MILLISECOND, SECOND

TAG, OTHER = 0xC0FFEE42, 0x00000001


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def marked(rng, key, packets, tag=TAG, after=EPOCH, step=STEP, **policy):
    arrivals = lognormal_flow(rng, packets)
    return embed(arrivals - arrivals[0] + after + 20 * MILLISECOND, key, tag, Policy(step, **policy)).releases


def jittered(rng, times, ratio=10.3):
    return delay_each_packet(times, rng.normal(0, STEP / ratio / 2**0.5, len(times)))


@pytest.mark.parametrize(
    "channel",
    [
        Channel(noise="student"),
        Channel(loss=0.1, loss_run=10),
        Channel(reordered=0.05),
        Channel(duplicated=0.2),
        Channel(merged=5 * MILLISECOND),
        Channel(split=0.5),
        Channel(drift=1e-4),
        Channel(jump=50 * MILLISECOND),
        Channel(per="packet", extra=1),
    ],
    ids=range(9),
)
def test_a_rough_path_decodes(channel):
    assert max(packets_needed(replace(channel, per="packet"), seed, 1500) for seed in range(3)) <= 1500


@pytest.mark.parametrize("policy", [{"rule": "packet"}, {"rule": "burst"}, {"rule": "auto"}])
@pytest.mark.parametrize("mean_gap", [0.25, 4, 500])
def test_the_detector_is_not_told_the_rule(rng, key, policy, mean_gap):
    arrivals = lognormal_flow(rng, 20_000 if mean_gap < 1 else 800, mean_gap * MILLISECOND)
    sent = embed(arrivals, key, TAG, Policy(STEP, **policy)).releases
    swamped = policy["rule"] == "packet" and mean_gap < 1  # every gap overflows
    assert [found.tag for found in decode(jittered(rng, sent, 30), key, STEP)] == [TAG] * (not swamped)


@pytest.mark.parametrize("min_gap", [STEP // 200, STEP])
def test_every_allowed_min_gap_decodes(rng, key, min_gap):
    assert decode(marked(rng, key, 400, rule="packet", min_gap=min_gap), key, STEP)[0].tag == TAG


@pytest.mark.parametrize("before", ["unmarked", "periodic", "another tag", "another key"])
def test_a_late_mark_is_found_about_as_quickly_as_a_fresh_one(rng, key, before):
    needed = []
    for _ in range(5):
        earlier = {
            "unmarked": lambda: lognormal_flow(rng, 5000),
            "periodic": lambda: EPOCH + np.arange(5000) * 18 * MILLISECOND,
            "another tag": lambda: marked(rng, key, 5000, OTHER),
            "another key": lambda: marked(rng, Key(bytes(32)), 1000),
        }[before]()
        times = jittered(rng, np.concatenate([earlier, marked(rng, key, 600, after=earlier[-1])]))
        found = decode(times, key, STEP)
        assert [each.tag for each in found] == [OTHER] * (before == "another tag") + [TAG]
        needed.append(found[-1].packets - len(earlier))
    assert max(needed) <= 200, needed


def test_a_detection_measures_the_path(rng, key):
    decoder = Decoder([(key, STEP)])
    times = jittered(rng, marked(rng, key, 20_000)) + 700 * MILLISECOND
    (found,) = findings(decoder, times)
    assert found.detection.clock_offset == pytest.approx(700 * MILLISECOND, abs=STEP)
    assert found.detection.time == times[found.detection.packets - 1]
    assert np.median(decoder.tally.jitters) == pytest.approx(STEP / 10.3, rel=0.15)
    assert decoder.tally.symbols > 18_000
    assert decoder.tally.symbol_errors / decoder.tally.symbols == pytest.approx(0.01, abs=0.004)  # the paper's c


@pytest.mark.parametrize("seconds", [-40, 3, 40])
def test_an_old_capture_needs_a_wider_window(rng, key, seconds):
    times = marked(rng, key, 300) + seconds * SECOND
    assert not decode(times, key, STEP)
    (found,) = decode(times, key, STEP, window=60 * SECOND)
    assert (found.tag, found.clock_offset) == (TAG, pytest.approx(seconds * SECOND, abs=STEP))


@pytest.mark.parametrize("seconds", [-3600, 3600])
def test_decoding_goes_on_after_both_clocks_step(rng, key, seconds):
    decoder = Decoder([(key, STEP)])
    stretches = marked(rng, key, 300), marked(rng, key, 300, OTHER, EPOCH + seconds * SECOND)
    found = [each for times in stretches for each in decoder.feed(as_flows(times))]
    assert [each.detection.tag for each in found] == [TAG, OTHER]


def test_a_key_and_step_rotate_without_a_gap(rng, key):
    new = Key(bytes(32))
    first = marked(rng, key, 300)
    second = marked(rng, new, 300, after=first[-1])
    third = marked(rng, new, 300, after=second[-1], step=20 * MILLISECOND)
    found = findings(
        Decoder([(key, STEP), (new, STEP), (new, 20 * MILLISECOND)]), np.concatenate([first, second, third])
    )
    assert [(each.key_id, each.step) for each in found] == [(key.id, STEP), (new.id, STEP), (new.id, 20 * MILLISECOND)]
    assert all(each.detection.packets - 300 * stretch <= 200 for stretch, each in enumerate(found))


@pytest.mark.parametrize("cause", ["too_few_packets", "wrong_key_or_clock"])
def test_an_undecoded_flow_says_why(rng, key, cause):
    times = {
        "too_few_packets": lambda: marked(rng, key, 70),
        "wrong_key_or_clock": lambda: jittered(rng, marked(rng, key, 500)) + 10 * SECOND,
    }[cause]()
    assert [state.cause for state in findings(Decoder([(key, STEP)]), times)] == [cause]


def test_batches_do_not_change_the_result(rng, key):
    packets = as_flows(*(jittered(rng, marked(rng, key, 300, tag)) for tag in range(5)))
    whole, pieces = Decoder([(key, STEP)]), Decoder([(key, STEP)])
    found = list(whole.feed(packets))
    assert found == [each for batch in np.array_split(packets, 200) for each in pieces.feed(batch)]
    assert sorted((int(each.flow.source), each.detection.tag) for each in found) == [(tag, tag) for tag in range(5)]


def test_periodic_and_unmarked_flows_cost_almost_no_looks(rng, key):
    decoder = Decoder([(key, STEP)])
    periodic = [jittered(rng, EPOCH + np.arange(1000) * slots * STEP // 2, 50) for slots in range(1, 21)]
    assert findings(decoder, *periodic, *(lognormal_flow(rng, 1000) for _ in range(20))) == []
    assert decoder.tally.looks < 100


def test_work_on_a_hopeless_flow_is_bounded_and_counted(rng, key):
    hopeless = marked(rng, Key(bytes(32)), 2000)
    calm, behind = Decoder([(key, STEP)]), Decoder([(key, STEP)])
    behind.behind = True
    for decoder in (calm, behind):
        found = findings(decoder, hopeless, marked(rng, key, 200, after=hopeless[-300]))
        assert [each.detection.tag for each in found if isinstance(each, Detected)] == [TAG]
    assert behind.tally.shed["behind"] > 0 and behind.tally.looks < calm.tally.looks

    dense = Decoder([(key, STEP)])
    findings(dense, embed(lognormal_flow(rng, 20_000, 4 * MILLISECOND), Key(bytes(32)), TAG, Policy(STEP)).releases)
    assert dense.tally.shed["flow_credit"] > 0


def test_a_full_table_keeps_the_marked_flow(rng, key):
    decoder = Decoder([(key, STEP)], max_flows=50)
    times = marked(rng, key, 400)
    strays = [[time] for time in np.linspace(times[60], times[-1], 5000).astype(np.int64)]
    assert [each.detection.tag for each in decoder.feed(as_flows(times, *strays))] == [TAG]
    assert decoder.table.flows <= 50 < decoder.table.evicted
    assert decoder.flows(1)[0].tag == TAG


@pytest.mark.parametrize("seed", range(12))
def test_odd_timing_never_breaks_the_decoder(key, seed):
    rng = np.random.default_rng(seed)
    scale = np.repeat(rng.choice([0, 0.03, 0.3, 1, 3, 2000, 40_000], 30, p=[0.1, 0.1, 0.2, 0.3, 0.2, 0.07, 0.03]), 40)
    gaps = np.round(rng.exponential(scale)) * STEP // 2 + rng.exponential(10 ** rng.uniform(3, 6.5), len(scale))
    times = rng.choice([0, EPOCH]) + gaps.cumsum().astype(np.int64)
    assert decode(times, key, STEP, window=int(10 ** rng.uniform(0, 10))) == []
