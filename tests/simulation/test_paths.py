"""Ladders, expected tags, relays and shared queues, on seeded flows."""

from types import SimpleNamespace

import numpy as np
import pytest

from bench.channels import EPOCH, Channel, lognormal_flow
from bench.flows import as_flows, as_tcp, behind_releases, findings, noisy, periodic, through_queue
from ipdmark import Key, Policy, UsageError, decode, embed
from ipdmark._decode.api import as_packets
from ipdmark._decode.decoder import Decoder
from ipdmark._decode.expected import Expected
from ipdmark._decode.findings import Bystander, Detected, FlowState
from ipdmark._decode.lattice import track
from ipdmark._decode.lattice.carrier import Signs, Verdict
from ipdmark._plan.channel import through_nagle
from ipdmark._text.units import MILLISECOND as MS
from ipdmark._text.units import SECOND

TAG, OTHER = 0xC0FFEE42, 0x00000001
LADDER = 16 * MS, 96 * MS, 384 * MS
SEEDS = range(4)
FULL_SIZE = 600_000  # nanoseconds for a packet of 1,500 bytes at 20 Mbit/s


def marked(rng, key, seconds, step=LADDER, gap=20 * MS, rule="auto", tag=TAG, start=EPOCH):
    arrivals = lognormal_flow(rng, seconds * SECOND // gap, gap)
    return embed(arrivals - arrivals[0] + start, key, tag, Policy(step, 400 * MS, rule)).releases


def roles(key, step, *flows, expect=(TAG,)):
    """What is said of each flow, with a "?" for a caution."""
    said = [[] for _ in flows]
    for each in findings(Decoder([(key, step)], expected=Expected(expect)), *flows):
        if not isinstance(each, FlowState):
            assert each.detection.tag == TAG
            said[int(each.flow.source)].append(type(each).__name__ + "?" * len(each.detection.cautions))
    return said


def test_a_ladder_reports_a_tag_once_and_goes_on_measuring_on_every_rung(key):
    rng, decoder = np.random.default_rng(0), Decoder([(key, LADDER)])
    times, steps = noisy(rng, marked(rng, key, 200)), []
    found = []
    for part in np.array_split(as_flows(times), 40):
        found += decoder.feed(part)
        steps.append(decoder.flows(1)[0].step)
    assert [(each.detection.tag, each.step) for each in [*found, *decoder.finish()]] == [(TAG, LADDER[0])]
    assert set(steps) == set(LADDER)


def test_a_new_tag_is_found_on_whichever_rung_the_flow_is(key):
    rng = np.random.default_rng(1)
    first = marked(rng, key, 8)
    second = marked(rng, key, 40, LADDER[1], rule="burst", tag=OTHER, start=first[-1] + 20 * MS)
    found = decode(noisy(rng, np.concatenate([first, second])), key, LADDER)
    assert [(each.tag, each.step) for each in found] == [(TAG, LADDER[0]), (OTHER, LADDER[1])]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("round_trip", "step"), [(2, 16), (20, 96), (80, 384)])
def test_a_distant_relay_is_crossed_on_the_rung_that_suits_it(key, round_trip, step, seed):
    rng = np.random.default_rng(seed)
    seen = through_nagle(noisy(rng, marked(rng, key, 80)), round_trip * MS)
    (expected,), (blind,) = decode(seen, key, LADDER, expect=[TAG]), decode(seen, key, LADDER)
    assert (expected.tag, expected.step, expected.expected) == (TAG, step * MS, True)
    assert (blind.tag, blind.expected) == (TAG, False)
    assert expected.time < min(blind.time, EPOCH + 60 * SECOND)


@pytest.mark.parametrize("hidden", [False, True], ids=["plain TCP", "in a tunnel"])
def test_a_relays_own_acknowledgements_do_not_hide_the_mark(hidden):
    in_time = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        key = Key(rng.bytes(32))
        data = through_nagle(noisy(rng, marked(rng, key, 40, LADDER[2], rule="burst")), 40 * MS)
        acknowledgements = EPOCH + rng.integers(40 * SECOND, size=160)
        flow = np.sort(np.concatenate([data, acknowledgements])) if hidden else as_tcp(data, acknowledgements)
        in_time += roles(key, LADDER[2], flow) == [["Detected"]]
    assert in_time >= 8 - hidden


@pytest.mark.parametrize("seed", range(8))
def test_a_far_relays_acknowledgements_do_not_keep_its_report_waiting(seed):
    rng = np.random.default_rng(seed)
    key = Key(rng.bytes(32))
    data = through_nagle(noisy(rng, marked(rng, key, 24, LADDER[2], rule="burst")), 80 * MS)
    acknowledgements = EPOCH + rng.integers(24 * SECOND, size=120)
    assert roles(key, LADDER[2], as_tcp(data, acknowledgements)) == [["Detected"]]


def test_a_release_stands_out_as_a_bunch_in_a_busy_tunnel(monkeypatch):
    def packets_needed():
        for seed in range(6):
            rng = np.random.default_rng(seed)
            key = Key(rng.bytes(32))
            voice = embed(periodic(rng, 30, 20 * MS), key, TAG, Policy(LADDER[1], rule="burst")).releases
            others = EPOCH + rng.integers(30 * SECOND, size=len(voice))
            found = decode(noisy(rng, np.concatenate([voice, others])), key, LADDER[1], expect=[TAG])
            yield found[0].packets if found else 3000

    with_bunches = sum(packets_needed())
    monkeypatch.setattr("ipdmark._decode.lattice.views._MOST_BUNCHES", 0)
    assert with_bunches < 0.9 * sum(packets_needed())


@pytest.mark.parametrize(
    ("scores", "verdict"),
    [
        pytest.param([0.1, -1.0, -0.9, 0.1, 3.8], Verdict.SUSPECT, id="bulk TCP that catches up after a short gap"),
        pytest.param([0.1, -0.2, -0.1, 0.1, 4.8], Verdict.SUSPECT, id="the same with no shadow"),
        pytest.param([-4.1, -7.0, -7.0, -6.0, 2.5], Verdict.BYSTANDER, id="constant-rate UDP"),
        pytest.param([1.4, 4.4, 4.9, 7.1, -1.8], Verdict.SUSPECT, id="the same, by its trains' ends"),
        pytest.param([-4.4, -2.6, 3.3, 8.5, 9.9], Verdict.CARRIER, id="an upload whose trains run together"),
        pytest.param([0.1, 0.2, 0.5, 2.6, 4.2], Verdict.CARRIER, id="an upload, by its trains' starts"),
        pytest.param([0.3, 4.7, 6.3, 5.0, 0.9], Verdict.CARRIER, id="an upload, by their ends"),
    ],
)
def test_the_signs_of_busy_flows_in_a_real_queue(scores, verdict):
    signs = Signs()
    signs._with_bit = [SimpleNamespace(score=score) for score in scores]
    signs._releases, signs._packets, signs._zeros, signs._busy_zeros = 150, 10_000, 75, 70
    assert signs.verdict(doubted=False) is verdict


def test_rounds_that_are_each_too_short_add_up(key, monkeypatch):
    rng, parts = np.random.default_rng(2), []
    for number in range(3):
        parts.append(marked(rng, key, 2, LADDER[0], start=EPOCH + number * 30 * SECOND)[:70])
        unmarked = lognormal_flow(rng, 1200)
        parts.append(unmarked - unmarked[0] + parts[-1][-1] + 20 * MS)
    times = noisy(rng, np.concatenate(parts))
    assert [each.tag for each in decode(times, key, LADDER)] == [TAG]
    monkeypatch.setattr(track, "_ROUND_PILOT_BITS", np.inf)
    assert decode(times, key, LADDER) == []


def test_other_tags_are_still_found_beside_the_expected_ones(key):
    rng = np.random.default_rng(3)
    times = noisy(rng, marked(rng, key, 5))
    (blind,), (beside,) = decode(times, key, LADDER), decode(times, key, LADDER, expect=range(1000))
    assert (beside.tag, beside.expected) == (TAG, False)
    assert blind.packets <= beside.packets <= blind.packets + track.STRIDE
    with pytest.raises(UsageError, match="not a tag"):
        decode(times, key, LADDER, expect=[2**32])


def test_each_doubling_of_the_candidates_costs_one_bit(key):
    times = marked(np.random.default_rng(4), key, 1)
    needed = []
    for count in (0, 1, 8, 1024):
        decoder = Decoder([(key, LADDER[0])], expected=Expected(range(count)))
        assert not list(decoder.feed(as_flows(times), times[-1] + SECOND))
        needed.append(decoder.flows(1)[0].needed_bits)
    assert np.array(needed[1:]) - needed[0] == pytest.approx([1 - 32, 4 - 32, 11 - 32])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("gap", [0.5, 3, 6], ids=["as bulk TCP", "constant rate", "slower"])
def test_a_busy_flow_in_the_same_queue_is_a_bystander(gap, seed):
    rng = np.random.default_rng(seed)
    key, step = Key(rng.bytes(32)), LADDER[1]
    carrier, other = marked(rng, key, 30, step, 2 * MS, "burst"), periodic(rng, 30, int(gap * MS))
    seen = through_queue([carrier, other], [FULL_SIZE, FULL_SIZE], 50 * MS)
    said = roles(key, step, *(noisy(rng, flow) for flow in seen))
    assert said[1] in ([], ["Bystander"], ["Bystander?"]) and "Bystander" not in said[0]
    if gap > 1:
        assert said[0] == ["Detected"]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("step", "gap"), [(16, 20), (16, 24), (16, 40), (96, 20), (384, 20)])
def test_voice_behind_a_marked_flow_that_fills_the_link_is_a_bystander(step, gap, seed):
    rng = np.random.default_rng(seed)
    key = Key(rng.bytes(32))
    releases = marked(rng, key, 60, step * MS, 2 * MS, "burst")
    seen = noisy(rng, behind_releases(periodic(rng, 58, gap * MS) + SECOND, releases) + 400 * MS)
    assert roles(key, step * MS, seen) == [["Bystander"]]
    assert decode(seen, key, step * MS, expect=[TAG]) == []


@pytest.mark.parametrize("seed", SEEDS)
def test_a_carrier_whose_trains_start_anywhere_is_read_by_their_ends(key, seed):
    rng, step = np.random.default_rng(seed), LADDER[1]
    ends = np.unique(marked(rng, key, 20, step, 2 * MS, "burst")) + 50 * MS
    starts = rng.integers(ends[:-1] + 16 * MS, ends[1:] - MS)
    trains = [start + np.arange(30) * (end - start) // 29 for start, end in zip(starts, ends[1:], strict=True)]
    (found,) = decode(np.concatenate(trains), key, step, expect=[TAG])
    assert found.symbol_errors == 0 and found.jitter < MS


@pytest.mark.parametrize("seed", SEEDS)
def test_a_bulk_transfer_whose_trains_run_together_is_read_by_its_full_slots(seed, monkeypatch):
    rng, step = np.random.default_rng(seed), 20 * MS
    key = Key(rng.bytes(32))
    releases = np.unique(marked(rng, key, 4, step, MS, "burst"))
    times = np.concatenate([each + np.arange(rng.integers(45, 55)) * MS // 6 for each in releases])
    assert roles(key, step, times, expect=()) == [["Detected"]]
    monkeypatch.setattr("ipdmark._decode.lattice.views._BULK", np.inf)
    assert roles(key, step, times, expect=()) == [[]]


def test_long_trains_may_fill_more_slots_than_a_look_can_take(key):
    starts = EPOCH + 10 * MS * np.random.default_rng(7).integers(5, 8, 2500).cumsum()
    assert decode((starts[:, None] + np.arange(40) * MS).ravel(), key, 20 * MS) == []


@pytest.mark.parametrize("rule", ["auto", "burst", "packet"])
@pytest.mark.parametrize(("step", "gap"), [(12, 1), (12, 5), (48, 10), (96, 20), (96, 50)])
def test_a_carrier_is_never_called_a_bystander(rule, step, gap):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        key = Key(rng.bytes(32))
        sent = marked(rng, key, max(5, step // 2), step * MS, gap * MS, rule)
        seen = Channel(30, loss=0.02, per="packet", step=step * MS).carry(rng, sent)
        swamped = rule == "packet" and step >= 4 * gap
        assert roles(key, step * MS, seen)[0] in ([["Detected"], []] if swamped else [["Detected"]])


def test_a_report_waits_while_the_test_is_undecided_and_has_a_caution_if_the_flow_ends(key, monkeypatch):
    rng = np.random.default_rng(5)
    times = noisy(rng, marked(rng, key, 9, LADDER[0]))
    monkeypatch.setattr("ipdmark._decode.lattice.carrier._LEAST_RELEASES", 250)
    decoder = Decoder([(key, LADDER[0])], expected=Expected([TAG]))
    assert not list(decoder.feed(as_flows(times[:200])))
    assert (decoder.flows(1)[0].tag, decoder.flows(1)[0].role) == (TAG, "undecided")
    (ended,) = decoder.finish()
    assert isinstance(ended, Detected) and ended.detection.cautions == ("unconfirmed",)

    (confirmed,) = decode(times, key, LADDER[0], expect=[TAG])
    assert confirmed.cautions == () and confirmed.packets > 250
    assert confirmed.time == times[confirmed.packets - 1]


def test_a_bystander_that_is_then_marked_itself_is_detected(key):
    rng, step = np.random.default_rng(6), LADDER[1]
    moved = behind_releases(periodic(rng, 18, 20 * MS) + SECOND, marked(rng, key, 20, step, 2 * MS, "burst"))
    own = marked(rng, key, 30, step, rule="burst", start=moved[-1] + 96 * MS)
    found = list(Decoder([(key, step)]).feed(as_packets(noisy(rng, np.concatenate([moved, own]))), 2**62))
    assert [type(each) for each in found] == [Bystander, Detected]
    assert found[1].detection.time > own[0] and found[1].detection.cautions == ("once_bystander",)
