"""An answer as JSON objects. docs/commands.md lists their fields."""

import json
from collections.abc import Iterator
from typing import Any

import msgspec

from .._events.challenges import Reading
from .._events.read import Detection, Mark, Sender, Undecoded
from .._events.write import CHALLENGE, LATTICE, network_fields, timestamp
from .._text.units import SECOND, format_tag
from . import worth
from .answer import Answer, Findings
from .coverage import Sensor
from .join import Attribution
from .spans import Span
from .spool import Order, Sorter

Record = dict[str, Any]

_encode = msgspec.json.Encoder().encode


def records(findings: Findings) -> Iterator[tuple[Order, Record]]:
    yield from ((each.order, _finding(each)) for each in findings.attributions)
    yield from ((span.order, _unseen(span)) for span in findings.unseen)


class Listing:
    """The findings as one list, or with the coverage as one object, indented by two."""

    def __init__(self, sorter: Sorter, with_coverage: bool) -> None:
        self._sorter, self._with_coverage = sorter, with_coverage

    def add(self, findings: Findings) -> None:
        self._sorter.add([(order, _element(record)) for order, record in records(findings)])

    def texts(self, answer: Answer) -> Iterator[str]:
        if self._with_coverage:
            yield _indented({"coverage": coverage(answer)}).removesuffix("\n}") + ',\n  "findings": '
        before = "["
        for text in self._sorter.texts():
            yield f"{before}\n{text}"
            before = ","
        yield "[]" if before == "[" else "\n]"
        yield "\n}\n" if self._with_coverage else "\n"


def _element(record: Record) -> str:
    """Indented as in a list."""
    return _indented([record])[len("[\n") : -len("\n]")]


def _indented(value: object) -> str:
    """In printable ASCII, so that no name can steer a terminal. msgspec is far quicker, but escapes too little."""
    try:
        encoded = _encode(value)
    except UnicodeError:
        return json.dumps(value, indent=2)
    is_safe = encoded.isascii() and b"\x7f" not in encoded
    return msgspec.json.format(encoded, indent=2).decode() if is_safe else json.dumps(value, indent=2)


def coverage(answer: Answer) -> Record:
    times = answer.coverage.times
    return {
        "since": times and timestamp(times[0]),
        "until": times and timestamp(times[1]),
        "sensors": [_sensor(each, times[1] - times[0] if times else 0) for each in answer.coverage.sensors],
        "cautions": [each._asdict() for each in answer.coverage.cautions],
        "undecoded_count": answer.undecoded.total,
        "undecoded": [_sighted(each) | {"cause": each.cause} for each in answer.undecoded.latest],
    }


def _sensor(sensor: Sensor, whole: int) -> Record:
    return {
        "host": sensor.host,
        "sensor": sensor.name,
        **({"interfaces": list(sensor.interfaces)} if sensor.interfaces else {}),
        "watched_seconds": _seconds(sensor.watched),
        "watched_share": sensor.watched / whole if whole and sensor.watched is not None else None,
        "not_known_seconds": _seconds(sensor.not_known),
    }


def _sighted(event: Detection | Undecoded) -> Record:
    fields = _flow_fields(event)
    fields["timestamp"], fields["sensor"] = timestamp(event.time), event.sensor
    return fields


def _finding(attribution: Attribution) -> Record:
    detection, marked = attribution.detection, list(map(_origin, attribution.origins))
    seen = _sighted(detection)
    if detection.vlans or detection.tunnels:
        seen |= network_fields(detection.vlans, detection.tunnels)
    if attribution.is_reply:
        seen["direction"] = "to_client"
    record = {
        "status": attribution.status,
        "reason": attribution.reason,
        "cautions": list(attribution.cautions),
        "note": worth.note(attribution),
        "to_prove": [
            {"router": router, "command": worth.command(host)} for router, host in worth.suspects(attribution)
        ],
        "scheme": CHALLENGE if detection.challenge else LATTICE,
        "tag": format_tag(detection.tag),
        "false_alarm": detection.false_alarm,
        "key_id": detection.key_id,
        "step_seconds": _seconds(detection.step),
        "clock_offset_seconds": _seconds(detection.clock_offset),
        "hop": attribution.hop,
        "seen": seen,
    }
    if detection.challenge:
        record["challenge"] = _reading(detection.challenge)
    if attribution.reverse:
        record["reverse"] = [_reverse(each) for each in attribution.reverse]
    record["origins"] = marked if detection.accuses else []
    if not detection.accuses:
        record["passed"] = marked
    return record


def _reverse(attribution: Attribution) -> Record:
    detection = attribution.detection
    read = {"event_type": detection.kind, "false_alarm": detection.false_alarm, "cautions": list(attribution.cautions)}
    return _sighted(detection) | read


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
    fields = _flow_fields(span.mark)
    fields["selector"] = span.mark.selector
    fields["start"] = None if span.start is None else timestamp(span.start)
    fields["end"] = None if span.end is None else timestamp(span.end)
    if span.crashed:
        fields["crashed"] = True
    if span.mark.hold is not None:
        fields |= {"hold_seconds": _seconds(span.mark.hold), "per": span.mark.per}
    if request := span.request:
        fields["request"] = {"user": request.user, "sudo_user": request.sudo_user, "reason": request.reason}
    return fields


def _flow_fields(event: Mark | Detection | Undecoded) -> Record:
    flow = event.flow
    if isinstance(flow, Sender):
        return {"host": flow.host, "src_ip": flow.src_ip}
    host, src_ip, src_port, dest_ip, dest_port, proto = flow
    fields = {
        "host": host,
        "src_ip": src_ip,
        "src_port": src_port,
        "dest_ip": dest_ip,
        "dest_port": dest_port,
        "proto": proto,
        "community_id": event.community_id,
    }
    if src_port is None or dest_port is None or event.community_id is None:
        return {name: value for name, value in fields.items() if value is not None or name == "host"}
    return fields


def _seconds(duration: int | None) -> float | None:
    return None if duration is None else duration / SECOND
