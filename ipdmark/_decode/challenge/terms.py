"""The terms on which challenges are read. It needs no numpy."""

from dataclasses import dataclass

from ..._mark.challenge.terms import CLOCK_ERROR, HASTENING, check_hold, guard_of
from ..._text.errors import UsageError
from ..._text.units import MILLISECOND, SECOND, format_duration

MAX_CHALLENGES = 1024  # that are read at once; as in rounds.h
_SHORTEST_REACH = 2 * MILLISECOND  # as in challenge.h
_MOST_HASTENING = SECOND


@dataclass(frozen=True)
class Challenges:
    """Fixed tags are read at each of `holds`, and a logged challenge at its own."""

    holds: tuple[int, ...]
    clock_error: int = CLOCK_ERROR
    hastening: int = HASTENING

    def __post_init__(self) -> None:
        if self.clock_error < 0:
            raise UsageError("clock_error must not be negative")
        if not 0 <= self.hastening <= _MOST_HASTENING:
            raise UsageError("hastening must be from 0s to 1s")
        for hold in self.holds:
            if not self.can_read(check_hold(hold)):
                raise UsageError(
                    f"a clock_error of {format_duration(self.clock_error)} leaves nothing to prove at a hold of"
                    f" {format_duration(hold)}; the hold must be over three times as long"
                )

    def can_read(self, hold: int) -> bool:
        return guard_of(hold) - self.clock_error >= _SHORTEST_REACH

    def check_room(self, keys: int, tags: int) -> None:
        """For tags that are expected at all times."""
        if (count := keys * tags * len(self.holds)) > MAX_CHALLENGES:
            raise UsageError(
                f"a detector reads at most {MAX_CHALLENGES:,} challenges at once, and each expected tag is one for"
                f" every key and hold, which makes {count:,}"
            )
