"""The tags that are thought to be on the air, and when.

When a mark ends may depend on its keyed bits: TCP, for one, sends later for having been held. So that this cannot lower
any tag's price, a mark that has ended is no longer tested, but still counts in each look whose symbols it may share.
"""

from bisect import bisect_left, insort
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._mark.limits import MAX_EXPECTED
from .._mark.rules import MAX_BUDGET
from .._text.times import FOREVER
from .._text.units import SECOND

_REFRESH = SECOND  # how long a list of candidates serves
_FEW_MARKS = 2000  # up to which a new mark joins the lists at once; making them anew costs a pass over all
_KEPT_ENDS = 100_000  # beyond which the older half are all taken to have come with the latest of them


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
    router: Hashable = None  # that logged its start


class _Listed(NamedTuple):
    """For one key and step."""

    tags: NDArray[np.uint32]  # ascending, each once
    lapsed: list[int]  # the ends of the marks that are over but not yet forgotten, ascending


class _Ends:
    """Of the marks that have been forgotten."""

    def __init__(self) -> None:
        self._times: list[int] = []  # ascending
        self._older = 0  # that came no later than...
        self._older_until = -1  # ...this

    def add(self, end: int) -> None:
        insort(self._times, end)
        if len(self._times) > _KEPT_ENDS:
            half = _KEPT_ENDS // 2
            self._older += half
            self._older_until = max(self._older_until, self._times[half - 1])
            del self._times[:half]

    def since(self, time: int) -> int:
        """At least as many as came at this time or later."""
        return len(self._times) - bisect_left(self._times, time) + self._older * (time <= self._older_until)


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
        self._ends = _Ends()  # the lattice's
        self._lists: dict[tuple[str, int], _Listed] = {}
        self._period = 0  # for which the lists hold
        self._present = 0  # the latest time that was given to `forget`

    def __len__(self) -> int:
        return len(self.fixed) + len(self._spans) + len(self.challenges)

    def begin(self, mark: Marked, start: int, router: Hashable = None) -> None:
        spans = self._changing(mark)
        earlier = spans.pop(mark, None)
        spans[mark] = Span(min(start, earlier.start) if earlier else start, router=router)
        if len(spans) > MAX_EXPECTED:
            self._drop(next(iter(spans)), start)
            self.dropped += 1
        self._refresh_soon()

    def end(self, mark: Marked, start: int | None, end: int) -> None:
        """`start` serves if the mark's beginning was missed."""
        spans = self._changing(mark)
        if end + self.margin < self._present:
            self._drop(mark, end)
            return
        if mark not in spans:
            self.begin(mark, start or 0)
        spans[mark].end = end

    def end_all(self, router: Hashable, time: int) -> None:
        """For a router that has started anew, and may have left marks open."""
        for mark, span in (*self._spans.items(), *self.challenges.items()):
            if span.router == router and span.start < time and span.end == FOREVER:
                self.end(mark, span.start, time)

    def _drop(self, mark: Marked, end: int) -> None:
        (self.challenges if mark.hold else self._spans).pop(mark, None)
        if not mark.hold:
            self._ends.add(end)
            self._refresh_soon()

    def _refresh_soon(self) -> None:
        if len(self._spans) <= _FEW_MARKS:
            self._lists.clear()

    def _changing(self, mark: Marked) -> dict[Marked, Span]:
        if not mark.hold:
            return self._spans
        self.revision += 1
        return self.challenges

    def forget(self, now: int) -> None:
        """Drops the marks that have ended. It may be called at any rate."""
        if abs(now - self._present) >= _REFRESH:
            self._present = now
            for spans in (self._spans, self.challenges):
                for mark in [mark for mark, span in spans.items() if span.end + self.margin < now]:
                    self._drop(mark, spans[mark].end)

    def candidates(self, key_id: str, step: int, now: int) -> NDArray[np.uint32]:
        """The tags to test: ascending, and each once."""
        return self._listed(key_id, step, now).tags

    def rivals(self, key_id: str, step: int, now: int, since: int) -> int:
        """Among how many tags a test must divide its share, if its first symbol is of the time `since`.

        That is at least the candidates, and every mark whose last packet can have left after then.
        """
        tags, lapsed = self._listed(key_id, step, now)
        earliest = since - MAX_BUDGET - _REFRESH
        return len(tags) + len(lapsed) - bisect_left(lapsed, earliest) + self._ends.since(earliest)

    def _listed(self, key_id: str, step: int, now: int) -> _Listed:
        if self._period != now // _REFRESH:
            self._period = now // _REFRESH
            self._lists.clear()
        if (key_id, step) not in self._lists:
            earliest, latest = self._period * _REFRESH - self.margin, (self._period + 1) * _REFRESH + self.margin
            tags, lapsed = set(self.fixed), []
            for mark, span in self._spans.items():
                is_of_code = mark.key_id in (None, key_id) and (mark.steps is None or step in mark.steps)
                if not is_of_code or span.start > latest:
                    continue
                if span.end < earliest:
                    lapsed.append(span.end)
                else:
                    tags.add(mark.tag)
            self._lists[key_id, step] = _Listed(np.array(sorted(tags), np.uint32), sorted(lapsed))
        return self._lists[key_id, step]
