"""The defaults and limits of a search for marks.

They lie here, below the decoder, since configs and `--help` need them without numpy.
"""

from collections.abc import Collection

from .._text.errors import UsageError
from .._text.units import SECOND, format_duration

# Defaults.
FALSE_ALARM = 1e-9  # for each flow
WINDOW = 2 * SECOND  # by which a detector's clock, with the path's delay, may differ from the embedder's
MAX_FLOWS = 200_000
IDLE = 300 * SECOND  # with no packet, after which a flow is over

# Limits.
MAX_MARKS = 16
MAX_EXPECTED = 100_000  # tags, and open marks of logs; with more, a tag costs little less than in the blind search
MAX_LOGS = 256
MAX_HOLDS = 16
_MAX_STEPS = 16  # different ones, over all marks; as MAX_LANES in _decode/lattice/screen.h
_LEAST_FALSE_ALARM = 1e-100
_WINDOW_STEPS = 1_000_000


def widest_window(step: int) -> int:
    return _WINDOW_STEPS * step


def check_search(steps: Collection[int], false_alarm: float, window: int) -> None:
    if not _LEAST_FALSE_ALARM <= false_alarm < 1:
        raise UsageError(f"false_alarm must be at least {_LEAST_FALSE_ALARM} and below 1, not {false_alarm}")
    if len(set(steps)) > _MAX_STEPS:
        raise UsageError(f"a detector reads at most {_MAX_STEPS} different steps, not {len(set(steps))}")
    if not steps:
        return
    widest = widest_window(min(steps))
    if not 0 < window <= widest:
        raise UsageError(f"the window must be above zero and at most a million steps ({format_duration(widest)})")
