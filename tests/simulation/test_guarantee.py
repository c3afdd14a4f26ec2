"""The false-alarm bound, tested where it can fail: loose thresholds, thousands of keys, hostile timing.

A whole flow's bound is slack, as each look gets a small share. One look at about 40 symbols is nearly tight.
"""

import itertools
import math

import numpy as np
import pytest

from bench.channels import EPOCH, STEP, lognormal_flow, real_flows
from bench.flows import findings
from ipdmark import Key, Policy, decode, embed
from ipdmark._decode.decoder import Decoder
from ipdmark._decode.expected import Expected
from ipdmark._decode.findings import FlowState
from ipdmark._decode.lattice import track
from ipdmark._decode.lattice.align import NO_MODEL, TICKS, Trains, refit, slots_needed
from ipdmark._decode.lattice.book import Book
from ipdmark._decode.lattice.evidence import Evidence, Stretch
from ipdmark._decode.lattice.reading import read_as, refit_bits
from ipdmark._decode.lattice.views import STARTS, Run
from ipdmark._mark.code import MASK, PAD, PILOT, TAG_BITS, Code
from ipdmark._text.units import MILLISECOND, SECOND

KEYS, TAG = 2000, 0xC0FFEE42
WINDOW = 6 * MILLISECOND  # narrow, so that the decoder always settles on an offset and goes on to search
KINDS = ["real", "periodic", "another key", "replayed", "marked"]
LONG_FLOWS, LOOSE, LADDER = 6, 0.25, (STEP, 4 * STEP)


@pytest.fixture(autouse=True)
def _no_symbols_ahead(monkeypatch):
    """A detector derives them once for all flows, but here each flow has a key of its own."""
    monkeypatch.setattr("ipdmark._decode.lattice.book._AHEAD", 0)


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


def reading_of(times, key, slot=STEP // 2):
    ticks, sizes = np.unique(times // slot * TICKS + times % slot * TICKS // slot, return_counts=True)
    book = Book(key, STEP)
    return book, read_as(book, Run(ticks, ticks, sizes, 0 * sizes), range(-1, 2), STARTS, model=0)


def one_look(times, key):
    return reading_of(times, key)[1].stretch


def wrong_bits(stretch):
    """The most that the search gets for a tag that the flow does not carry, less the price of searching."""
    if not len(stretch.symbols):
        return -math.inf
    evidence = Evidence(stretch)
    tag = evidence.search(0, 2, math.inf)
    return -math.inf if tag == TAG else evidence.weigh(tag).bits - TAG_BITS


def fixed_bits(stretch):
    """What one wrong tag gets from the eight surest symbols: no union to hide behind."""
    return Evidence(stretch).gains(TAG ^ 1)[np.argsort(-np.abs(stretch.values), kind="stable")[:8]].sum()


def within(count, bound, trials=KEYS):
    return count <= trials * bound + 3 * math.sqrt(trials * bound)


@pytest.mark.parametrize("timing", KINDS, indirect=True)
def test_one_look_keeps_its_bound(timing):
    rng, best, fixed = np.random.default_rng(1), [], []
    for _ in range(KEYS):
        key = Key(rng.bytes(32))
        stretch = one_look(timing(rng, key, 62), key)
        best.append(wrong_bits(stretch))
        fixed.append(fixed_bits(stretch))
    for bits in (np.array(best), np.array(fixed)):
        for bound in (0.1, 0.01):
            assert within((bits >= -math.log2(bound)).sum(), bound)
    assert max(fixed) > -math.log2(0.1), "the test never came near the bound"


def one_bit_away(rng):
    return [TAG ^ 1 << bit for bit in range(rng.choice([1, 4, 32]))]


def least_wrong_bound(decoder, times, key):
    """The `false_alarm` of the strongest wrong report, or else 1. Only TAG under this key is right."""
    shown = (each for each in findings(decoder, times) if not isinstance(each, FlowState))
    wrong = (each.detection for each in shown if (each.key_id, each.detection.tag) != (key.id, TAG))
    return min((detection.false_alarm for detection in wrong), default=1)


@pytest.mark.parametrize("timing", KINDS, indirect=True)
def test_whole_flows_keep_their_bound(timing):
    """Every other one has wrong tags expected, beside the blind search."""
    rng, bounds = np.random.default_rng(2), []
    for number in range(KEYS):
        key, (packets, candidates) = Key(rng.bytes(32)), (140, one_bit_away(rng)) if number % 2 else (90, [])
        decoder = Decoder([(key, STEP)], false_alarm=0.1, window=WINDOW, expected=Expected(candidates))
        bounds.append(least_wrong_bound(decoder, timing(rng, key, packets), key))
    for bound in (0.1, 0.01):
        for some in (bounds, bounds[::2], bounds[1::2]):
            assert within((np.array(some) <= bound).sum(), bound, len(some))


@pytest.fixture
def spent(monkeypatch):
    """For each search that is made, the sum of the parts of all its tags."""
    parts, hunt, look_by_tags = [], track.hunt, track.Track._look_by_tags

    def note(prices):
        parts.append(2 ** (TAG_BITS - prices.blind) + len(prices.candidates) * 2**-prices.expected)

    monkeypatch.setattr(track, "hunt", lambda *given: note(given[2]) or hunt(*given))
    monkeypatch.setattr(track.Track, "_look_by_tags", lambda *given: note(given[3]) or look_by_tags(*given))
    return parts


@pytest.mark.parametrize("kind", ["another key", "replayed", "marked", "faintly marked"])
def test_long_flows_keep_their_bound_on_a_ladder_under_two_keys(kind, spent):
    """Each climbs the ladder twice. Few flows can be had, so what every search may spend is added up as well."""
    rng, bounds, totals = np.random.default_rng(10), [], []
    for _ in range(LONG_FLOWS):
        key, second, foreign = (Key(rng.bytes(32)) for _ in range(3))
        arrivals = lognormal_flow(rng, 2500, 16 * MILLISECOND)
        times = embed(arrivals, foreign if kind == "another key" else key, TAG, Policy(LADDER)).releases
        jitter = rng.normal(0, STEP / (6 if kind == "faintly marked" else 20), len(times)).astype(np.int64)
        times = np.sort(times + jitter) + 30 * SECOND * (kind == "replayed")
        marks, expected = [(key, LADDER), (second, LADDER)], Expected(one_bit_away(rng))
        spent.clear()
        bounds.append(least_wrong_bound(Decoder(marks, LOOSE, WINDOW, expected=expected), times, key))
        totals.append(math.fsum(spent))
    assert max(totals) <= LOOSE
    assert kind == "marked" or max(totals) > LOOSE / 10, "the test never came near the bound"
    for bound in (LOOSE, 0.01):
        assert within((np.array(bounds) <= bound).sum(), bound, LONG_FLOWS)


def test_leaving_out_the_oldest_rounds_or_discounting_them_gives_no_tag_more():
    """Which rounds a track still has depends on what its looks found, and so on the tags' bits."""
    rng = np.random.default_rng(11)
    for _ in range(200):
        firsts = np.sort(rng.choice(60, 5, replace=False))
        *rounds, latest = (
            Stretch(first + np.arange(12), rng.uniform(-0.9, 0.9, 12), rng.integers(PAD, size=12, dtype=np.uint64))
            for first in firsts
        )
        bits = [Evidence(latest, rounds[oldest:]).weigh(TAG).bits for oldest in range(len(rounds) + 1)]
        assert (np.diff(bits) < 1e-9).all()
        assert bits[-1] < Evidence(latest, rounds, lambda symbol: 0.5).weigh(TAG).bits < bits[0]


@pytest.mark.parametrize("timing", KINDS, indirect=True)
def test_an_expected_tag_that_the_flow_does_not_carry_keeps_the_bound(timing):
    """Above all for "marked", whose pilots fit. Few packets keep each statistic near its bound."""
    rng, bits = np.random.default_rng(6), []
    for _ in range(KEYS):
        key, wrong = Key(rng.bytes(32)), TAG ^ 1 << int(rng.integers(TAG_BITS))
        book, reading = reading_of(timing(rng, key, 12), key)
        if len(reading.stretch.symbols):
            window = range(-3, 4)
            guided = refit(
                reading.trains, *book.with_tag(*slots_needed(reading.trains, window), wrong), window, NO_MODEL
            )
            bits.append([Evidence(reading.stretch).weigh(wrong).bits, refit_bits(book, reading, wrong), guided.bits])
    for statistic in np.transpose(bits):
        for bound in (0.25, 0.1, 0.01):
            assert within((statistic >= -math.log2(bound)).sum(), bound)
        assert statistic.max() > 2, "the test never came near the bound"


def test_a_refit_has_a_mean_of_at_most_one_over_all_of_a_tags_bits(key):
    """Exactly, on a few gaps: it is what lets a path read no symbol twice."""
    rng = np.random.default_rng(8)
    ticks = EPOCH // (STEP // 2) * TICKS + np.array([0, 1, 2, 4, 5, 6]) * TICKS + rng.integers(40, 90, 6)
    trains, offsets = Trains(ticks, np.ones(6, np.uint8)), range(-1, 2)
    pilots, _ = Book(key, STEP).with_tag(*slots_needed(trains, offsets), TAG)
    first = int(ticks[0]) // TICKS - pilots.start
    free = [column for column in range(first - 2, first + 9) if not pilots.signs[0, column]]
    for model in (NO_MODEL, *range(8)):
        ratios = []
        for signs in itertools.product((1, -1), repeat=len(free)):
            table = pilots.signs.copy()
            table[0, free] = signs
            ratios.append(2 ** refit(trains, pilots, table, offsets, model).bits)
        assert 0.9 < np.mean(ratios) <= 1 + 1e-5 < max(ratios)


def test_rounds_that_overlap_count_no_symbol_twice():
    def stretch(first, end):
        return Stretch(np.arange(first, end), np.full(end - first, 0.5), np.zeros(end - first, np.uint64))

    evidence = Evidence(stretch(50, 60), [stretch(0, 30), stretch(70, 80), stretch(20, 55)])
    assert evidence.symbols.tolist() == list(range(60))
    *rounds, latest = (stretch(first, first + 10)._replace(values=np.zeros(10)) for first in range(0, 50, 10))
    assert Evidence(latest, rounds).weigh(TAG).bits == pytest.approx(0, abs=1e-9), "the weights must sum to 1"


@pytest.mark.parametrize("timing", ["replayed"], indirect=True)
def test_a_replay_does_not_give_even_its_own_tag(timing):
    rng = np.random.default_rng(3)
    keys = [Key(rng.bytes(32)) for _ in range(100)]
    assert not any(decode(timing(rng, key, 200), key, STEP, false_alarm=1e-3) for key in keys)


@pytest.mark.parametrize("timing", ["marked"], indirect=True)
def test_counting_a_symbol_twice_would_break_the_bound(timing):
    """With the look and the statistic of test_one_look_keeps_its_bound, so that test can fail."""
    rng, wrong = np.random.default_rng(4), 0
    for _ in range(KEYS):
        key = Key(rng.bytes(32))
        twice = Stretch(*(column.repeat(2) for column in one_look(timing(rng, key, 62), key)))
        wrong += fixed_bits(twice) >= -math.log2(0.01)
    assert not within(wrong, 0.01)


def test_soft_values_name_each_symbol_once_and_ignore_masks_and_pads(key, monkeypatch):
    rng = np.random.default_rng(5)
    sent = embed(lognormal_flow(rng, 400, 5 * MILLISECOND), key, TAG, Policy(STEP)).releases
    times = np.sort(sent + rng.normal(0, STEP / 12, len(sent)).astype(np.int64))
    symbols, values, words = one_look(times, key)
    assert len(words) > 200 and (np.diff(symbols) > 0).all() and not (words & PILOT).any()

    def scrambled(self, number, block=Code._block):
        words = block(self, number)
        return np.where(words & PILOT, words, rng.integers((PAD | MASK) + 1, size=words.shape, dtype=np.uint64))

    monkeypatch.setattr(Code, "_block", scrambled)
    again = one_look(times, key)
    assert (again.words != words).all()
    assert (again.symbols == symbols).all() and (again.values == values).all()
