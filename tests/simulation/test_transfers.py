"""Bulk transfers whose releases take longer than a slot to send.

`transfers/` has runs of `scripts/bench continuous`, recorded in the lab. A file's first line is the run's
throwaway key, its tag, and the Unix time of its first packet. Each other line is a run of packets with no pause of
300 µs: its first and last packet's time from then on, and how many it had. Times are in microseconds.
"""

from pathlib import Path

import numpy as np
import pytest

from bench.channels import EPOCH, lognormal_flow
from bench.flows import findings, periodic, through_queue
from ipdmark import Key, Policy, decode, embed
from ipdmark._decode.decoder import Decoder
from ipdmark._decode.expected import Expected
from ipdmark._decode.findings import Bystander
from ipdmark._decode.lattice.align import TICKS
from ipdmark._decode.lattice.views import FILLED, Run
from ipdmark._text.units import MICROSECOND
from ipdmark._text.units import MILLISECOND as MS

STEP, TAG = 20 * MS, 0xC0FFEE42


def recorded(name):
    head, *lines = Path(__file__).with_name("transfers").joinpath(f"{name}.txt").read_text().splitlines()
    key, tag, start = head.split()
    runs = np.loadtxt(lines, np.int64)
    times = [np.linspace(first * MICROSECOND, last * MICROSECOND, count, dtype=np.int64) for first, last, count in runs]
    return np.concatenate(times) + int(start) * MICROSECOND, Key(bytes.fromhex(key)), int(tag, 16)


@pytest.mark.parametrize("name", ["1gbit", "4gbit", "unlimited", "slow_start"])
def test_a_recorded_transfer_is_read_and_known_for_the_carrier(name):
    times, key, tag = recorded(name)
    assert [(each.tag, each.cautions) for each in decode(times, key, STEP)] == [(tag, ())]


def fused(bits, slots):
    """The trains of a busy flow, each of whose releases takes so many `slots` to send."""
    releases = np.cumsum([0, *(2 - bits)]) * TICKS
    apart = np.diff(releases) > slots * TICKS + TICKS // 3
    starts, ends = releases[np.append(True, apart)], releases[np.append(apart, True)] + int(slots * TICKS)
    return Run(starts, ends, ends - starts, 0 * starts), releases


def test_trains_that_begin_at_two_phases_are_not_taken_for_releases():
    """As a bystander's do, behind releases of two sizes. Spills would let it be read from the wrong phase."""
    run, _ = fused(np.random.default_rng(0).permutation([0, 1] * 200), 1.6)
    late = np.arange(len(run.starts)) % 2 * TICKS // 3
    assert not FILLED.releases(run._replace(starts=run.starts + late)).spills.any()


def test_full_slots_are_in_doubt_only_where_releases_outlast_a_slot():
    bits = np.random.default_rng(0).permutation([0, 1] * 200)
    run, releases = fused(bits, 0.8)
    brief = FILLED.releases(run)
    assert np.isin(brief.ticks, releases).all() and brief.spills.max() < 0.1

    run, releases = fused(bits, 1.6)
    long = FILLED.releases(run)
    assert (long.spills[~np.isin(long.ticks, releases)][:-1] > 1).all()
    assert not long.spills[np.isin(long.ticks, run.starts)].any()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("share", "other_share"), [(0.3, 0.65), (0.5, 0.45), (0.3, 0.8)])
def test_a_transfer_whose_long_trains_are_cut_or_thinned_by_a_marked_flow_is_a_bystander(share, other_share, seed):
    rng, cost = np.random.default_rng(seed), 120 * MICROSECOND
    key = Key(rng.bytes(32))
    arrivals = lognormal_flow(rng, int(50_000 * share), int(cost / share))
    marked = embed(arrivals - arrivals[0] + EPOCH, key, TAG, Policy(STEP, rule="burst")).releases
    _, other = through_queue([marked, periodic(rng, 6, int(cost / other_share))], [cost, cost], 50 * MS)
    said = findings(Decoder([(key, STEP)], expected=Expected([TAG])), other)
    assert [(type(each), each.detection.cautions) for each in said] == [(Bystander, ())]
