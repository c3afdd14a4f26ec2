"""The false-alarm bound, tested where it can fail: loose thresholds, thousands of keys, hostile timing.

A whole flow's bound is slack, as each look gets a small share. One look at about 40 symbols is nearly tight.
"""

import math

import numpy as np
import pytest

from bench.channels import EPOCH, STEP, lognormal_flow, real_flows
from ipdmark import Key, Policy, decode, embed
from ipdmark._code import MASK, PAD, PILOT, Code
from ipdmark._decode.align import TICKS, Trains, align, slots_needed
from ipdmark._decode.book import Book
from ipdmark._decode.evidence import Evidence, share_of_look
from ipdmark._units import MILLISECOND, SECOND

KEYS, TAG = 2000, 0xC0FFEE42
WINDOW = 6 * MILLISECOND  # narrow, so that the decoder always settles on an offset and goes on to search
KINDS = ["real", "periodic", "another key", "replayed", "marked"]


@pytest.fixture
def timing(request):
    """Draws (rng, key, packets) -> times. Only "marked" carries a tag, TAG, at the right time."""
    kind = request.param
    traces = list(real_flows(request.getfixturevalue("data")).values()) if kind == "real" else []

    def draw(rng, key, packets):
        if kind == "real":
            trace = traces[rng.integers(len(traces))]
            return EPOCH + trace[rng.integers(len(trace) - packets) :][:packets]
        if kind == "periodic":  # exactly on the grid, with enough losses to get past the screen
            return EPOCH + rng.choice([1, 1, 1, 2], packets).cumsum() * 18 * MILLISECOND
        marker = Key(bytes(32)) if kind == "another key" else key
        sent = embed(lognormal_flow(rng, packets), marker, TAG, Policy(STEP)).releases
        if kind == "marked":
            return np.sort(sent + rng.normal(0, STEP / 9, packets).astype(np.int64))
        return sent + 30 * SECOND * (kind == "replayed")

    return draw


def one_look(times, key):
    ticks, sizes = np.unique(
        times // (STEP // 2) * TICKS + times % (STEP // 2) * TICKS // (STEP // 2), return_counts=True
    )
    trains, book, offsets = Trains(ticks, sizes.astype(np.uint8)), Book(key, STEP), range(-1, 2)
    alignment = align(trains, book.pilots(*slots_needed(trains, offsets)), offsets, model=0)
    return alignment, book.words(alignment.symbols)


def wrong_bits(alignment, words):
    """The most that the search gets for a tag that the flow does not carry."""
    if not len(words):
        return -math.inf
    evidence = Evidence(alignment, words)
    tag = evidence.search(0, 2, math.inf)
    return -math.inf if tag == TAG else evidence.weigh(tag).bits


def within(count, bound):
    return count <= KEYS * bound + 3 * math.sqrt(KEYS * bound)


@pytest.mark.parametrize("timing", KINDS, indirect=True)
def test_one_look_keeps_its_bound(timing):
    rng, best, fixed = np.random.default_rng(1), [], []
    for _ in range(KEYS):
        key = Key(rng.bytes(32))
        alignment, words = one_look(timing(rng, key, 62), key)
        best.append(wrong_bits(alignment, words))
        fixed.append(Evidence(alignment, words).gains(TAG ^ 1)[:8].sum())  # one wrong tag: no union to hide behind
    for bits in (np.array(best), np.array(fixed)):
        for bound in (0.1, 0.01):
            assert within((bits >= -math.log2(bound)).sum(), bound)
    assert max(fixed) > -math.log2(0.1), "the test never came near the bound"


@pytest.mark.parametrize("timing", KINDS, indirect=True)
def test_whole_flows_keep_their_bound(timing):
    rng, bounds = np.random.default_rng(2), []
    for _ in range(KEYS):
        key = Key(rng.bytes(32))
        found = decode(timing(rng, key, 90), key, STEP, false_alarm=0.1, window=WINDOW)
        bounds.append(min((each.false_alarm for each in found if each.tag != TAG), default=1))
    for bound in (0.1, 0.01):
        assert within((np.array(bounds) <= bound).sum(), bound)


@pytest.mark.parametrize("timing", ["replayed"], indirect=True)
def test_a_replay_does_not_give_even_its_own_tag(timing):
    rng = np.random.default_rng(3)
    keys = [Key(rng.bytes(32)) for _ in range(100)]
    assert not any(decode(timing(rng, key, 200), key, STEP, false_alarm=1e-3) for key in keys)


@pytest.mark.parametrize("timing", ["periodic"], indirect=True)
def test_counting_a_symbol_twice_would_break_the_bound(timing):
    rng, wrong = np.random.default_rng(4), 0
    for _ in range(100):
        key = Key(rng.bytes(32))
        alignment, words = one_look(timing(rng, key, 62), key)
        twice = alignment._replace(symbols=alignment.symbols.repeat(2), values=alignment.values.repeat(2))
        wrong += wrong_bits(twice, words.repeat(2)) >= -math.log2(0.01)
    assert wrong > 20


def test_soft_values_name_each_symbol_once_and_ignore_masks_and_pads(key, monkeypatch):
    rng = np.random.default_rng(5)
    sent = embed(lognormal_flow(rng, 400, 5 * MILLISECOND), key, TAG, Policy(STEP)).releases
    times = np.sort(sent + rng.normal(0, STEP / 12, len(sent)).astype(np.int64))
    alignment, words = one_look(times, key)
    assert len(words) > 200 and (np.diff(alignment.symbols) > 0).all() and not (words & PILOT).any()

    def scrambled(self, number, block=Code._block):
        words = block(self, number)
        return np.where(words & PILOT, words, rng.integers((PAD | MASK) + 1, size=words.shape, dtype=np.uint64))

    monkeypatch.setattr(Code, "_block", scrambled)
    again, other_words = one_look(times, key)
    assert (other_words != words).all()
    assert (again.symbols == alignment.symbols).all() and (again.values == alignment.values).all()


def test_the_looks_shares_sum_to_at_most_one():
    shares = [share_of_look(number) for number in range(1, 200_001)]
    assert min(shares) > 0
    assert math.fsum(shares) == pytest.approx(1 - math.log(16) / math.log(200_016))
