"""What `status` and the `undecoded` events say of flows whose truth is known."""

import json
from collections import Counter

import numpy as np
import pytest
from rich.console import Console

from bench.channels import EPOCH, STEP, Channel, lognormal_flow
from bench.flows import as_flows, findings, noisy
from bench.reasons import KINDS, outcome
from ipdmark import Key, Policy, embed
from ipdmark._cli.status_report import show
from ipdmark._decode.decoder import Decoder
from ipdmark._decode.expected import Expected
from ipdmark._text.units import MILLISECOND, SECOND
from ipdmark.detector._reports import describe, finding_event, live_first

TAG, SEEDS = 0xC0FFEE42, range(3)
LOOKALIKE = "Unmarked, on a timer of 6 ms"  # half the step, as under another key; the words for that cause say so
UNTOLD = "Another key, on a slow flow"  # which is what heavy loss looks like
SINGLED_OUT = "wrong_key_or_clock", "other_step", "no_gaps", "too_few_packets"


@pytest.mark.parametrize("name", [name for name in KINDS if name != LOOKALIKE])
def test_no_wrong_cause_is_named_and_a_plain_one_is(name):
    outcomes = [outcome(KINDS[name], seed) for seed in SEEDS]
    assert not any(each.wrong for each in outcomes)
    if KINDS[name].truth in SINGLED_OUT:
        assert {each.last for each in outcomes} == {"unclear" if name == UNTOLD else KINDS[name].truth}


def test_jitter_is_named_once_a_flow_that_the_key_fits_has_ended(key):
    causes = Counter()
    for seed in range(8):
        rng = np.random.default_rng(seed)
        decoder = Decoder([(key, STEP)], false_alarm=1e-100)  # so that it ends first
        list(decoder.feed(as_flows(Channel(5, per="packet").carry(rng, flow(key, 600 + seed)))))
        (living,) = decoder.flows(1)
        causes.update((living.cause, ended.cause) for ended in decoder.finish())
    assert causes["faint_mark", "too_much_jitter"] >= 6, causes


def flow(key, packets, start=EPOCH, gap=20 * MILLISECOND):
    rng = np.random.default_rng(packets)
    arrivals = lognormal_flow(rng, packets, gap)
    arrivals += start - arrivals[0]
    return noisy(rng, embed(arrivals, key, TAG, Policy(STEP, rule="burst")).releases) if key else arrivals


def listed(key, *flows, limit=100, expect=()):
    decoder, packets = Decoder([(key, STEP)], expected=Expected(expect)), as_flows(*flows)
    now = int(packets["time"][-1])
    list(decoder.feed(packets, now))
    return live_first([describe(state, now) for state in decoder.flows(limit, now)])


def printed(flows):
    console = Console(width=250, record=True)
    show({"daemon": "detector", "pid": 1, "flow_count": len(flows), "flows": flows}, console)
    return console.export_text()


def test_a_decoded_flow_keeps_its_figures_when_its_mark_has_ended(key):
    marked = flow(key, 300)
    (during,) = listed(key, marked, expect=[TAG])
    (after,) = listed(key, np.concatenate([marked, flow(Key(bytes(32)), 600, marked[-1] + STEP)]), expect=[TAG])
    assert after["evidence_bits"] == during["evidence_bits"] >= during["needed_bits"] == after["needed_bits"]


def test_a_flow_that_carries_no_expected_tag_is_held_against_the_blind_price(key):
    (state,) = listed(key, flow(key, 104), expect=[1])
    assert state["tag"] is None and 50 < state["evidence_bits"] < state["needed_bits"]


@pytest.mark.parametrize(("limit", "sources"), [(100, [4, 5, 3, 2, 1, 0]), (4, [4, 5, 3, 2]), (1, [4])])
def test_live_flows_come_before_silent_ones_and_are_not_crowded_out(key, limit, sources):
    ended = [flow(key, 200, EPOCH + number * 10 * SECOND) for number in range(4)]
    live = flow(key, 200, EPOCH + 60 * SECOND), flow(None, 200, EPOCH + 60 * SECOND)
    flows = listed(key, *ended, *live, limit=limit)
    assert [each["src_ip"] for each in flows] == [f"0.0.0.{source}" for source in sources]


def test_status_points_to_a_challenge_for_check_ins_and_for_a_full_link(key):
    check_in, full = flow(key, 11), EPOCH + np.arange(40_000) * 120_000
    for times, words in ((check_in, "too few packets"), (full, "no gaps")):
        _, _, row, advice = filter(None, printed(listed(key, times)).splitlines())
        assert words in row and advice.startswith(words) and advice.endswith("use a challenge")
    assert "challenge" not in printed(listed(key, flow(None, 300)))


def test_a_transfer_that_came_to_fill_its_link_says_so_at_its_end(key):
    ramp = flow(key, 85)
    (state,) = findings(Decoder([(key, STEP)]), np.concatenate([ramp, ramp[-1] + np.arange(40_000) * 120_000]))
    said = json.loads(finding_event(state, None))["undecoded"]
    assert said["cause"] == "no_gaps" and "challenge" in said["advice"]
