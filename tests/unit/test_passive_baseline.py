"""The benchmark's passive correlation must be a worthy rival, and be scored rightly."""

import numpy as np

from bench.investigations.correlation import Packets, Record, Scores, at_best_bin, judge, score


def flow(seed, delay=0):
    times = np.cumsum(np.random.default_rng(seed).exponential(20, 1500)).astype(np.int64)
    return Packets(times + delay, np.full(len(times), 100))


def test_it_finds_a_delayed_copy_among_independent_hosts_by_their_best_flows():
    inside = {f"host{number}": [flow(100 + number), flow(number)] for number in range(5)}
    cases = [score(flow(number, delay=30 + 7 * number), inside, f"host{number}") for number in range(5)]
    assert at_best_bin(cases, "packets", 2)[1] == Record(first=5, named=5, misnamed=0)


def test_it_cannot_tell_apart_hosts_that_send_alike():
    case = score(flow(1, delay=40), {"source": [flow(1)], "twin": [flow(1)]}, "source")
    assert all(np.isclose(each.source, each.innocent) for each in case.values())


def test_the_threshold_is_the_one_that_errs_least():
    cases = [Scores(0.9, 0.1), Scores(0.8, 0.2), Scores(0.7, 0.3), Scores(0.4, 0.75), Scores(0.15, 0.1)]
    assert judge(cases) == Record(first=4, named=2, misnamed=0)
