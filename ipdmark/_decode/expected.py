"""The tags that are thought to be on the air, and when."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._mark.limits import MAX_EXPECTED
from .._text.times import FOREVER
from .._text.units import SECOND

_REFRESH = SECOND  # how long a list of candidates serves
_FEW_MARKS = 2000  # up to which a new mark joins the lists at once; making them anew costs a pass over all


class Marked(NamedTuple):
    """One flow's mark. None stands for whatever the log does not say."""

    flow: Hashable
    tag: int
    key_id: str | None
    steps: tuple[int, ...] | None
    hold: int | None = None  # of a challenge


@dataclass(slots=True)
class Span:
    start: int
    end: int = FOREVER


class Expected:
    """A mark is expected from its start to its end, and for `margin` on either side, since clocks differ."""

    def __init__(self, fixed: Iterable[int] = (), margin: int = 0) -> None:
        self.revision = 0  # grows with each change to the challenges or the fixed tags
        self.reset(fixed, margin)

    def reset(self, fixed: Iterable[int], margin: int) -> None:
        """`fixed` tags are expected at all times, under every key, step and hold."""
        self.margin = margin
        self.dropped = 0  # marks, for lack of room
        self.fixed = set(fixed)
        self.challenges: dict[Marked, Span] = {}
        self.revision += 1
        self._spans: dict[Marked, Span] = {}  # the lattice's; both are in the order of their starts
        self._lists: dict[tuple[str, int], NDArray[np.uint32]] = {}
        self._period = 0  # for which the lists hold
        self._present = 0  # the latest time that was given to `forget`

    def __len__(self) -> int:
        return len(self.fixed) + len(self._spans) + len(self.challenges)

    def begin(self, mark: Marked, start: int) -> None:
        spans = self._changing(mark)
        earlier = spans.pop(mark, None)
        spans[mark] = Span(min(start, earlier.start) if earlier else start)
        if len(spans) > MAX_EXPECTED:
            del spans[next(iter(spans))]
            self.dropped += 1
        if len(self._spans) <= _FEW_MARKS:
            self._lists.clear()

    def end(self, mark: Marked, start: int | None, end: int) -> None:
        """`start` serves if the mark's beginning was missed."""
        spans = self._changing(mark)
        if end + self.margin < self._present:
            spans.pop(mark, None)
            return
        if mark not in spans:
            self.begin(mark, start or 0)
        spans[mark].end = end

    def _changing(self, mark: Marked) -> dict[Marked, Span]:
        if not mark.hold:
            return self._spans
        self.revision += 1
        return self.challenges

    def forget(self, now: int) -> None:
        """Drops the marks that have ended. It may be called at any rate."""
        if abs(now - self._present) >= _REFRESH:
            self._present = now
            self._spans, self.challenges = (
                {mark: span for mark, span in spans.items() if span.end + self.margin >= now}
                for spans in (self._spans, self.challenges)
            )

    def candidates(self, key_id: str, step: int, now: int) -> NDArray[np.uint32]:
        """Ascending, and each once."""
        if self._period != now // _REFRESH:
            self._period = now // _REFRESH
            self._lists.clear()
        if (key_id, step) not in self._lists:
            earliest, latest = self._period * _REFRESH - self.margin, (self._period + 1) * _REFRESH + self.margin
            logged = (
                mark.tag
                for mark, span in self._spans.items()
                if span.start <= latest and earliest <= span.end
                if mark.key_id in (None, key_id) and (mark.steps is None or step in mark.steps)
            )
            self._lists[key_id, step] = np.array(sorted({*self.fixed, *logged}), np.uint32)
        return self._lists[key_id, step]
