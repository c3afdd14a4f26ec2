"""One event may come by two ways, and a log store keeps its times only to the millisecond."""

from typing import TypeVar

from .._text.units import MILLISECOND
from .read import Detection, Mark

_Event = TypeVar("_Event", Mark, Detection)


def without_copies(events: list[_Event]) -> list[_Event]:
    """In no order. Of two that differ only in what was cut from their times, the whole one stays."""
    distinct = set(events)
    if all(event.time % MILLISECOND for event in distinct):
        return list(distinct)
    whole = [event for event in distinct if event.time % MILLISECOND]
    known = {_cut(event) for event in whole}
    cut = sorted(distinct.difference(whole), key=_times)
    return whole + [event for key, event in {_cut(event): event for event in cut}.items() if key not in known]


def _times(event: Mark | Detection) -> tuple[int, ...]:
    return event.time, event.start or 0, (event.end or 0) if isinstance(event, Mark) else 0


def _cut(event: Mark | Detection) -> object:
    untimed = event._replace(time=0, start=0, end=0) if isinstance(event, Mark) else event._replace(time=0, start=0)
    return untimed, *(time // MILLISECOND for time in _times(event))
