"""Marks, detections and requests, as read from a log. `trace` joins them, and a detector expects the marks."""

from contextlib import suppress
from typing import NamedTuple

from .._flows.flow import Tunnel
from .._text.units import SECOND, parse_tag
from . import fields
from .fields import Fields, Unusable, optional, required
from .write import FORMAT_VERSION

SLACK = SECOND  # between a mark and the evidence of it
_UNKNOWN_OFFSET = 2 * SECOND  # more slack, for a detection that does not give its clock offset

Code = tuple[str | None, tuple[int, ...]]  # a key's id, and a ladder


class Sighting(NamedTuple):
    """A flow as one host saw it. The names are the events' own."""

    host: str | None
    src_ip: str
    src_port: int | None
    dest_ip: str
    dest_port: int | None
    proto: str


class Mark(NamedTuple):
    """A `mark_start`, which has no `end`, or a `mark_end`."""

    time: int
    sighting: Sighting
    community_id: str | None
    tag: int
    key_id: str | None
    steps: tuple[int, ...]  # its ladder, or its one step; empty when not logged
    selector: str | None
    start: int | None
    end: int | None
    max_dwell: int
    hold: int | None = None  # of a challenge, which has no steps


class Detection(NamedTuple):
    """A `detection`, or a `bystander`."""

    time: int
    sighting: Sighting
    community_id: str | None
    tag: int
    key_id: str | None
    step: int | None
    start: int
    clock_offset: int | None
    false_alarm: float
    error_rate: float | None  # of its symbols
    cautions: tuple[str, ...]  # the detector's own
    bystander: bool
    sensor: str | None = None
    foreign: bool = False  # it was read from someone else's capture, which stands as its host
    vlans: tuple[int, ...] = ()
    tunnels: tuple[Tunnel, ...] = ()

    @property
    def evidence(self) -> tuple[int, int]:
        """Its first and last time, by the embedder's clock."""
        return self.start - (self.clock_offset or 0), self.time - (self.clock_offset or 0)

    @property
    def slack(self) -> int:
        return SLACK + _UNKNOWN_OFFSET if self.clock_offset is None else SLACK

    @property
    def window(self) -> tuple[int, int]:
        """The times that a mark must reach into, to be its origin."""
        first, last = self.evidence
        return first - self.slack, last + self.slack

    @property
    def place(self) -> str:
        host = self.sighting.host
        if self.sensor and host:
            return f"{self.sensor} on {host}"
        return self.sensor or host or "an unnamed host"


class Request(NamedTuple):
    """A `selector` event."""

    time: int
    host: str | None
    name: str
    action: str
    expires: int
    user: str
    sudo_user: str | None
    reason: str | None


Event = Mark | Detection | Request


def parse_event(event: Fields) -> Event | None:
    """None for an event of another type. Of several faults, `fields.Unusable` names the first."""
    kind = event["event_type"]
    if kind not in ("mark_start", "mark_end", "detection", "bystander", "selector"):
        return None
    version = optional(event, "format_version", fields.whole)
    if version is not None and version > FORMAT_VERSION:
        raise Unusable(f"format_version {version} needs a newer ipdmark (this one reads {FORMAT_VERSION})")

    details = required(event, kind, fields.nested)
    time = required(event, "timestamp", fields.time)
    if kind == "selector":
        return _request(event, details, time)
    shared = (
        time,
        _sighting(event),
        optional(event, "community_id", fields.text),
        required(details, "tag", parse_tag),
        optional(details, "key_id", fields.key_id),
    )
    step = optional(details, "step_seconds", fields.duration)
    start = optional(details, "start", fields.time)
    if kind in ("detection", "bystander"):
        found = Detection(
            *shared,
            step=step,
            start=min(start or time, time),
            clock_offset=optional(details, "clock_offset_seconds", fields.duration),
            false_alarm=required(details, "false_alarm", fields.chance),
            error_rate=_error_rate(details),
            cautions=optional(details, "cautions", fields.cautions) or (),
            bystander=kind == "bystander",
            sensor=optional(details, "sensor", fields.text),
        )
        return _with_networks(found, event) if "vlan" in event or "tunnel" in event else found

    selector = optional(details, "selector", fields.text)
    steps = optional(details, "ladder_seconds", fields.ladder) or (() if step is None else (step,))
    hold = optional(details, "hold_seconds", fields.duration)
    if kind == "mark_start":
        return Mark(*shared, steps, selector, start=time, end=None, max_dwell=0, hold=hold)
    end = optional(details, "last_packet", fields.time) or time
    max_dwell = optional(details, "max_dwell_seconds", fields.duration) or 0
    return Mark(*shared, steps, selector, start, end, max_dwell, hold)


def _sighting(event: Fields) -> Sighting:
    return Sighting(
        optional(event, "host", fields.text),
        required(event, "src_ip", fields.address),
        optional(event, "src_port", fields.port),
        required(event, "dest_ip", fields.address),
        optional(event, "dest_port", fields.port),
        required(event, "proto", fields.protocol),
    )


def _error_rate(details: Fields) -> float | None:
    symbols = optional(details, "symbols", fields.whole)
    errors = optional(details, "symbol_errors", fields.whole)
    return errors / symbols if symbols and errors is not None else None


def _with_networks(detection: Detection, event: Fields) -> Detection:
    """A detection stands without these fields, which a log's shipper may have put to its own use."""
    with suppress(Unusable):
        detection = detection._replace(vlans=optional(event, "vlan", fields.vlans) or ())
    with suppress(Unusable):
        detection = detection._replace(tunnels=optional(event, "tunnel", fields.tunnels) or ())
    return detection


def _request(event: Fields, details: Fields, time: int) -> Request:
    return Request(
        time=time,
        host=optional(event, "host", fields.text),
        name=required(details, "name", fields.text),
        action=required(details, "action", fields.text),
        user=required(details, "user", fields.text),
        sudo_user=optional(details, "sudo_user", fields.text),
        reason=optional(details, "reason", fields.text),
        expires=required(details, "expires", fields.time),
    )
