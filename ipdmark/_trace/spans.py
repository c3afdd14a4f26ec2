"""When each flow was marked, and at whose request, from starts and ends of which any may be lost or late."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable

from msgspec import Struct

from .._events.read import SLACK, Mark, Request
from .._text.times import FOREVER


class Span(Struct):
    """A stretch of time, by the embedder's clock, in which one flow carried a tag or may have."""

    mark: Mark
    start: int | None
    end: int | None  # None: no end is logged
    until: int  # the latest that a marked packet can have left
    crashed: bool = False  # its embedder did, so `end` is only the latest that it can have ended
    request: Request | None = None  # of its selector, if that was added on demand

    @property
    def order(self) -> tuple[int, int, int]:
        return self.start or 0, self.mark.time, self.mark.tag

    @property
    def name(self) -> object:
        """Equal for one mark, whichever detection it is an origin of."""
        return self.mark.flow, self.mark.tag, self.mark.hold, self.start


def spans_of(events: list[Mark]) -> list[Span]:
    """The spans of one flow under one code."""
    if len(events) == 1:
        return [_span(events[0], events[0].start)]
    spans = []
    opened = {mark.time: mark for mark in events if mark.end is None}
    times = sorted(opened)
    beginnings = list(times)
    for mark in events:
        if mark.end is None:
            continue
        start, own = mark.start, _own_start(times, mark)
        if own is not None:
            opened.pop(own, None)
            start = own if start is None else min(own, start)
        if start is not None:  # a start that was logged late
            for time in times[bisect_left(times, start) : bisect_left(times, mark.end)]:
                opened.pop(time, None)
        beginnings.append(start or 0)
        spans.append(_span(mark, start))

    # With no end, a mark may still run. It is known to be over only once the flow is marked anew.
    beginnings.sort()
    for time, mark in opened.items():
        following = bisect_right(beginnings, time)
        spans.append(Span(mark, time, None, beginnings[following] if following < len(beginnings) else FOREVER))
    return spans


def _span(mark: Mark, start: int | None) -> Span:
    return Span(mark, start, mark.end, FOREVER if mark.end is None else mark.end + max(mark.max_dwell, 0), mark.crashed)


def _own_start(times: list[int], ending: Mark) -> int | None:
    """Which of these `mark_start` times belongs to the `mark_end`. A reload starts the next at once."""
    if ending.start is None:
        before = bisect_left(times, ending.time)
        return times[before - 1] if before else None
    start, at = ending.start, bisect_left(times, ending.start)
    near = [time for time in times[max(at - 1, 0) : at + 1] if abs(time - start) <= SLACK]
    near = [time for time in near if time < ending.time or time == start]
    return min(near, key=lambda time: abs(time - start), default=None)


class Requests:
    """What was asked of each selector, in time order."""

    def __init__(self, requests: Iterable[Request]) -> None:
        self._by_selector: dict[object, list[Request]] = defaultdict(list)
        for request in sorted(requests, key=lambda request: (request.time, str(request))):
            self._by_selector[request.host, request.name].append(request)
        self.are_there = bool(self._by_selector)

    def behind(self, span: Span) -> Request | None:
        """The one under which it began."""
        if not (requests := self._by_selector.get((span.mark.flow.host, span.mark.selector))):
            return None
        start = span.start or 0
        if not (at := bisect_right(requests, start, key=lambda request: request.time)):
            return None
        latest = requests[at - 1]
        return None if latest.action in ("remove", "expire") or start > latest.expires + SLACK else latest
