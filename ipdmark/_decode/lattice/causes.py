"""Why a flow gives no tag, from all its keys and steps together.

A cause is named only where the evidence singles it out. Otherwise `faint_mark`, `unclear` or `no_grid` says what is
known. `bench/reasons.py` counts how often that goes wrong.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..findings import Cause
from .align import TICKS
from .standing import Standing
from .views import Run

_GRID_TRAINS = 88  # by which a mark on a usable path has shown its grid,
_KEY_TRAINS = 160  # and by which its key has fitted
_ENDLESS = 16 * TICKS  # a train so long is no release: those of a transfer that can be read take up to 8 slots
_LONGEST_TRAIN = 2**16 - 1  # ticks, as in lane.h; a longer one is given as this


class Facts(NamedTuple):
    """Of the flow itself."""

    trains: int  # so far, at the smallest step
    gapless: bool = False
    other_grid: bool = False  # its gaps suggest a step that is not looked for
    ended: bool = False


def is_gapless(run: Run, slot: int, latest: int) -> bool:
    """Whether these trains, up to a packet at the time `latest`, mostly ran on with no silence to carry a bit."""
    lengths = run.ends - run.starts
    spans = np.diff(run.starts, append=latest * TICKS // slot)
    lengths = np.where(lengths < _LONGEST_TRAIN, lengths, spans)
    return bool(2 * lengths[lengths > _ENDLESS].sum() > spans.sum())


def cause_of(standings: Sequence[Standing], facts: Facts) -> Cause:
    fitting = [standing for standing in standings if standing.key_fits]
    if facts.gapless:
        return "no_gaps"
    if fitting:
        return _of_a_mark(fitting, facts.ended)
    if any(standing.misfit for standing in standings) and not facts.other_grid:
        return "wrong_key_or_clock"
    if any(standing.grid_seen for standing in standings):
        return "too_few_packets" if facts.trains < _KEY_TRAINS else "unclear"
    return "too_few_packets" if facts.trains < _GRID_TRAINS else "no_grid"


def _of_a_mark(fitting: Sequence[Standing], ended: bool) -> Cause:
    """While the flow lives, evidence still comes in, however slowly. So only at its end was the jitter too much."""
    if not all(standing.spoiled for standing in fitting):
        return "too_few_packets"
    return "too_much_jitter" if ended and all(standing.jittery for standing in fitting) else "faint_mark"
