"""What a challenge's hold makes of time, and the limits on it."""

from dataclasses import dataclass

from ..._text import checks
from ..._text.errors import UsageError
from ..._text.units import MILLISECOND, SECOND

MIN_HOLD = 60 * MILLISECOND  # a shorter one leaves a proof no room beside the clocks' error
MAX_HOLD = 10 * SECOND
BUDGET = 2 * SECOND  # the longest hold that an embedder grants, unless its config says otherwise
USUAL_HOLD = 400 * MILLISECOND  # the one that advice names

# What a proof assumes, unless it is told otherwise.
CLOCK_ERROR = 5 * MILLISECOND  # by which the detector's clock may be behind the embedder's
HASTENING = 2 * MILLISECOND  # by which held packets may bring another flow's forward


def check_hold(hold: int) -> int:
    hold = checks.duration("a challenge's hold", hold)
    if not MIN_HOLD <= hold <= MAX_HOLD:
        raise UsageError("a challenge's hold must be from 60ms to 10s")
    return hold


@dataclass(frozen=True)
class Challenge:
    """Packets wait for keyed instants, the gates. None waits longer than `hold`."""

    hold: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "hold", check_hold(self.hold))


def guard_of(hold: int) -> int:
    """After a gate, the time in which none can come, and in which its release drains."""
    return hold // 3


def window_of(hold: int) -> int:
    """After the guard, the time within which the next gate may lie anywhere."""
    return hold - guard_of(hold)
