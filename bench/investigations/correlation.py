"""The baseline: passive correlation of two captures, tuned with hindsight on the very cases that it is judged by."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Measure = Literal["packets", "bytes"]
MEASURES: tuple[Measure, ...] = "packets", "bytes"
SPANS = 2, 5, 10, 25  # seconds of traffic
BINS = 1, 2, 5, 10, 20, 40, 50, 100, 200, 500  # ms
LAGS = range(25, 76)  # ms. It is told the path: 30 ms, and up to a round trip in the relay


class Packets(NamedTuple):
    """One flow's that have a payload."""

    milliseconds: NDArray[np.int64]  # from the start
    sizes: NDArray[np.int64]


class Setting(NamedTuple):
    measure: Measure
    span: int
    bin: int


class Scores(NamedTuple):
    """Of one case."""

    source: float
    innocent: float  # the best one's


class Record(NamedTuple):
    """Over many cases. It names the best host if that one's score passes a threshold."""

    first: int  # cases in which the source ranked first
    named: int  # and passed
    misnamed: int  # cases in which an innocent passed, with the source left out


def _totals(packets: Packets, measure: Measure) -> NDArray[np.float64]:
    """Before each millisecond."""
    length = 1000 * max(SPANS) + max(LAGS) + 1
    weights = packets.sizes if measure == "bytes" else None
    counts = np.bincount(packets.milliseconds + 1, weights, length)[:length]
    return np.cumsum(counts, dtype=np.float64)


def _standardised(rows: NDArray[np.float64]) -> NDArray[np.float64]:
    """A row that never varies correlates with nothing."""
    centred = rows - rows.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(centred, axis=1, keepdims=True)
    return np.asarray(centred / np.where(lengths > 0, lengths, 1))


def score(target: Packets, inside: Mapping[str, Sequence[Packets]], source: str) -> dict[Setting, Scores]:
    """A host's score is Pearson's correlation for its best flow, at that flow's best lag."""
    is_source = np.array([host == source for host, flows in inside.items() for _ in flows])
    scores = {}
    for measure in MEASURES:
        sent = np.array([_totals(flow, measure) for flows in inside.values() for flow in flows])
        seen = _totals(target, measure)
        for span in SPANS:
            for width in BINS:
                edges = np.arange(0, 1000 * span + 1, width)
                by_flow = _standardised(np.diff(sent[:, edges]))
                by_lag = _standardised(np.diff(seen[np.add.outer(LAGS, edges)]))
                best = (by_flow @ by_lag.T).max(axis=1)
                scores[Setting(measure, span, width)] = Scores(best[is_source].max(), best[~is_source].max())
    return scores


def judge(cases: Sequence[Scores]) -> Record:
    """Each case counts twice, with the source and without. The threshold is the one that errs least, and is highest."""
    source, innocent = np.array(cases).T
    is_first = source > innocent
    records = (
        Record(int(is_first.sum()), int((is_first & (source >= threshold)).sum()), int((innocent >= threshold).sum()))
        for threshold in (np.inf, *sorted(source, reverse=True))
    )
    return max(records, key=lambda each: each.named - each.misnamed)


def at_best_bin(cases: Sequence[Mapping[Setting, Scores]], measure: Measure, span: int) -> tuple[int, Record]:
    """The bin at which the source ranks first most often, and of those the one whose threshold errs least."""
    records = {width: judge([case[Setting(measure, span, width)] for case in cases]) for width in BINS}
    return max(records.items(), key=lambda each: (each[1].first, each[1].named - each[1].misnamed))
