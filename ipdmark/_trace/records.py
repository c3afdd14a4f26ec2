"""An answer as JSON objects. docs/commands.md lists their fields."""

from collections.abc import Iterator
from typing import Any

from .._events.challenges import Reading
from .._events.read import Detection, Mark
from .._events.write import network_fields, timestamp
from .._text.units import SECOND, format_tag
from . import worth
from .answer import Answer
from .join import Attribution
from .spans import Span

Record = dict[str, Any]


def as_json(answer: Answer) -> Iterator[Record]:
    yield from map(_finding, answer.attributions)
    yield from map(_unseen, answer.unseen)


def _finding(attribution: Attribution) -> Record:
    detection, marked = attribution.detection, [_origin(span) for span in attribution.origins]
    seen = _flow_fields(detection) | {"timestamp": timestamp(detection.time), "sensor": detection.sensor}
    seen |= network_fields(detection.vlans, detection.tunnels)
    return {
        "status": attribution.status,
        "reason": attribution.reason,
        "cautions": list(attribution.cautions),
        "note": worth.note(attribution),
        "to_prove": [remedy._asdict() for remedy in worth.remedies(attribution)],
        "scheme": detection.code.scheme,
        "tag": format_tag(detection.tag),
        "false_alarm": detection.false_alarm,
        "key_id": detection.key_id,
        "step_seconds": _seconds(detection.step),
        "clock_offset_seconds": _seconds(detection.clock_offset),
        "hop": attribution.hop,
        "seen": seen,
        **({"challenge": _reading(detection.challenge)} if detection.challenge else {}),
        **({"origins": marked} if detection.accuses else {"origins": [], "passed": marked}),
    }


def _reading(reading: Reading) -> Record:
    return {
        "hold_seconds": _seconds(reading.hold),
        "gates": reading.gates,
        "delay_seconds": _seconds(reading.delay),
        "clock_error_seconds": _seconds(reading.clock_error),
        "hastening_seconds": _seconds(reading.hastening),
        "opened_by": reading.opened_by,
        "connections": reading.connections,
        "service_port": reading.service_port,
        "client_ports": list(reading.client_ports),
    }


def _unseen(span: Span) -> Record:
    return {
        "status": "unseen",
        "reason": None,
        "cautions": [],
        "note": None,
        "to_prove": [],
        "scheme": span.mark.code.scheme,
        "tag": format_tag(span.mark.tag),
        "false_alarm": None,
        "key_id": span.mark.key_id,
        "step_seconds": _seconds(min(span.mark.steps, default=None)),
        "clock_offset_seconds": None,
        "hop": None,
        "seen": None,
        "origins": [_origin(span)],
    }


def _origin(span: Span) -> Record:
    start, end = (None if time is None else timestamp(time) for time in (span.start, span.end))
    fields = _flow_fields(span.mark) | {"selector": span.mark.selector, "start": start, "end": end}
    if span.mark.hold is not None:
        fields |= {"hold_seconds": _seconds(span.mark.hold), "per": span.mark.per}
    if request := span.request:
        fields["request"] = {"user": request.user, "sudo_user": request.sudo_user, "reason": request.reason}
    return fields


def _flow_fields(event: Mark | Detection) -> Record:
    fields = event.flow._asdict() | {"community_id": event.community_id}
    return {name: value for name, value in fields.items() if value is not None or name == "host"}


def _seconds(duration: int | None) -> float | None:
    return None if duration is None else duration / SECOND
