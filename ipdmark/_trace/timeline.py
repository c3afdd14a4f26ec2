"""The page's timeline: a bar for each mark and each finding, on the routers' clocks."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

from .._command.markup import node
from .._events.read import SLACK
from .._text.times import clock
from .._text.units import SECOND
from . import phrases
from .join import Attribution
from .spans import Span

_LEAST = 10 * SECOND  # that the axis spans
_VERBS = {"detection": "Seen", "bystander": "Bystander", "sighting": "Sighted"}


class _Bar(NamedTuple):
    kind: str  # its class
    label: str
    flow: str
    first: int | None
    last: int | None


def _bars(attributions: Sequence[Attribution], unseen: Sequence[Span]) -> Iterator[_Bar]:
    spans = {span.name: span for span in (*(span for each in attributions for span in each.origins), *unseen)}
    for span in spans.values():
        flow = phrases.flow(span.mark.flow)
        yield _Bar("mark", f"{phrases.verb(span).capitalize()} by {phrases.router(span)}", flow, span.start, span.end)
    for each in attributions:
        detection, flow = each.detection, phrases.flow(each.connection)
        label = f"{_VERBS[detection.kind]} at {detection.place}"
        yield _Bar("seen" if detection.accuses else "bystander", label, flow, *detection.evidence)


def _order(bar: _Bar) -> int:
    """A mark comes before the evidence of it, though that may seem to begin a little sooner."""
    return (bar.first or 0) - (SLACK if bar.kind == "mark" else 0)


def timeline(attributions: Sequence[Attribution], unseen: Sequence[Span]) -> Element:
    bars = sorted(_bars(attributions, unseen), key=_order)
    times = [max(time, 0) for bar in bars for time in (bar.first, bar.last) if time is not None]
    first, last = min(times), max(max(times), min(times) + _LEAST)

    def row(bar: _Bar) -> Element:
        left = 0 if bar.first is None else 100 * max(bar.first - first, 0) / (last - first)
        right = 0 if bar.last is None else 100 * max(last - bar.last, 0) / (last - first)
        is_open = ".open" if bar.first is None or bar.last is None else ""
        begins, ends = ("not logged" if time is None else clock(max(time, 0)) for time in (bar.first, bar.last))
        drawn = node(f"div.bar.{bar.kind}{is_open}", style=f"left:{left:.2f}%;right:{right:.2f}%")
        lane = node("td", node("div.lane", drawn), node("small", f"{begins} to {ends}"))
        return node("tr", node("td", bar.label, node("br"), node("code", bar.flow)), lane)

    axis = node("div.axis", node("span", clock(first)), node("span", clock(last)))
    return node("table.timeline", node("tr", node("th", "UTC"), node("th", axis)), *map(row, bars))
