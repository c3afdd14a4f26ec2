"""Attributions as a table and as JSON."""

import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from decimal import ROUND_CEILING, Context, Decimal
from itertools import zip_longest
from typing import Any

from .._flow import endpoint
from .._text import printable
from .._units import SECOND, format_tag
from .events import Detection, Mark, Sighting, moment_of
from .join import Attribution, Span

_CAUTIONS = {
    "unconfirmed": "the flow ended before carrier could be told from bystander",
    "faint": "a fifth or more of the symbols were wrong",
    "spread": "another flow here had the mark at the time",
}
_WIDTH = 59  # of the last column, in a table of 80. The longest IPv6 address with its port takes 47.


def as_json(attribution: Attribution) -> dict[str, Any]:
    detection = attribution.detection
    marked = [
        _flow_fields(span.mark)
        | {"selector": span.mark.selector, "start": _timestamp(span.start), "end": _timestamp(span.end)}
        for span in attribution.origins
    ]
    return {
        "status": attribution.status,
        "reason": attribution.reason,
        "cautions": list(attribution.cautions),
        "tag": format_tag(detection.tag),
        "false_alarm": detection.false_alarm,
        "key_id": detection.key_id,
        "step_seconds": detection.step and detection.step / SECOND,
        "seen": _flow_fields(detection) | {"timestamp": _timestamp(detection.time)},
        **({"origins": [], "passed": marked} if detection.bystander else {"origins": marked}),
    }


def _flow_fields(event: Mark | Detection) -> dict[str, Any]:
    fields = event.sighting._asdict() | {"community_id": event.community_id}
    return {name: value for name, value in fields.items() if value is not None or name == "host"}


def _timestamp(time: int | None) -> str | None:
    return None if time is None else moment_of(time).strftime("%Y-%m-%dT%H:%M:%S.%f%z")


def table(attributions: Sequence[Attribution]) -> Iterator[str]:
    """Lines of at most 80 columns. No address is cut or folded."""
    carriers = [each for each in attributions if not each.detection.bystander]
    bystanders = [each for each in attributions if each.detection.bystander]
    if carriers:
        yield _row("tag", "", "flow, host and time (UTC)")
    for attribution in carriers:
        yield from _entry(attribution, "origin")
    if bystanders:
        yield from [""] * bool(carriers)
        yield "Bystanders. These flows are not marked and are not accused. Each shared a queue"
        yield "with a marked flow, which shows where that flow passed."
    for attribution in bystanders:
        yield from _entry(attribution, "passed")


def _entry(attribution: Attribution, role: str) -> Iterator[str]:
    """`role` labels the marked flows."""
    detection = attribution.detection
    bound = Context(2, ROUND_CEILING).create_decimal(Decimal(repr(detection.false_alarm)))
    seen = f"at {detection.sighting.host or 'an unnamed host'}, {_clock(detection.time)}"
    cells = _cells("seen", [*_flow_lines(detection.sighting), seen, f"false alarm bound {bound:.1e}"])
    for span in attribution.origins:
        cells += _cells(role, [*_flow_lines(span.mark.sighting), *_origin_lines(span)])
    if attribution.reason:
        cells += _cells(role, [f"none: {attribution.reason}"])
    for caution in attribution.cautions:
        doubt = "carry the mark itself" if detection.bystander else "only have shared a queue with the origin"
        cells += _cells("caution", [f"{_CAUTIONS.get(caution, caution)}; this flow may {doubt}"])
    yield "-" * 80
    for first, cell in zip_longest([format_tag(detection.tag), attribution.status], cells, fillvalue=""):
        yield _row(first, *cell)


def totals(attributions: Sequence[Attribution]) -> str:
    counts = Counter(attribution.status for attribution in attributions)
    detections = ", ".join(f"{counts[status]:,} {status}" for status in ("attributed", "ambiguous", "unknown"))
    bystanders = counts["bystander"]
    return f"{detections}; {bystanders:,} bystander{'s' * (bystanders > 1)}" if bystanders else detections


def _row(first: str, role: str = "", text: str = "") -> str:
    return f"{first:12}{role:9}{text}"


def _cells(role: str, texts: list[str]) -> list[tuple[str, str]]:
    folded = [line for text in texts for line in textwrap.wrap(printable(text), _WIDTH, break_on_hyphens=False)]
    return list(zip_longest([role], folded, fillvalue=""))


def _flow_lines(sighting: Sighting) -> list[str]:
    source = f"{sighting.proto} {endpoint(sighting.src_ip, sighting.src_port or 0)}"
    destination = f"> {endpoint(sighting.dest_ip, sighting.dest_port or 0)}"
    return [f"{source} {destination}"] if len(source + destination) < _WIDTH else [source, destination]


def _origin_lines(span: Span) -> list[str]:
    selector = f", selector {span.mark.selector}" if span.mark.selector else ""
    start = "with no start logged" if span.start is None else _clock(span.start)
    end = ", no end logged" if span.end is None else f" to {_clock(span.end)}"
    return [f"through {span.mark.sighting.host or 'an unnamed host'}{selector}", f"marked {start}{end}"]


def _clock(time: int) -> str:
    return moment_of(time).strftime("%Y-%m-%d %H:%M:%S")
