"""Marks, detections and requests, as read from a log. `trace` joins them, and a detector expects the marks."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from .._flows.flow import Tunnel
from .._text.units import SECOND, parse_tag
from . import fields
from .challenges import Reading, hold_of, is_per_host, reading_of
from .fields import Fields, Unusable, optional, required
from .health import Gap, Heartbeat, gap_of, heartbeat_of
from .write import CHALLENGE, FORMAT_VERSION, LATTICE

SLACK = SECOND  # between a mark and the evidence of it
_UNKNOWN_OFFSET = 2 * SECOND  # more slack, for a detection that does not give its clock offset
CRASH = "crash"  # the `reason` of a `mark_end` that the next run wrote
_FINDINGS = "detection", "bystander", "sighting"


def place_of(host: str | None, sensor: str | None) -> str:
    """What a detector is called."""
    if sensor and host:
        return f"{sensor} on {host}"
    return sensor or host or "an unnamed host"


class Code(NamedTuple):
    """With a tag, all that decides a mark's timing."""

    key_id: str | None
    steps: tuple[int, ...]  # a ladder, or one step; empty when not logged
    hold: int | None  # of a challenge, which has no steps

    @property
    def scheme(self) -> str:
        return LATTICE if self.hold is None else CHALLENGE


class LoggedFlow(NamedTuple):
    """A flow as one host saw it. The names are the events' own."""

    host: str | None
    src_ip: str
    src_port: int | None
    dest_ip: str
    dest_port: int | None
    proto: str

    @property
    def addresses(self) -> tuple[str, ...]:
        return self.src_ip, self.dest_ip

    @property
    def turned(self) -> "LoggedFlow":
        """Its other direction."""
        return LoggedFlow(self.host, self.dest_ip, self.dest_port, self.src_ip, self.src_port, self.proto)


class Sender(NamedTuple):
    """An inside host that was challenged as a whole. The flow in its events is merely the first that was held."""

    host: str | None  # its router
    src_ip: str

    @property
    def addresses(self) -> tuple[str, ...]:
        return (self.src_ip,)


class Mark(NamedTuple):
    """A `mark_start`, which has no `end`, or a `mark_end`."""

    time: int
    flow: LoggedFlow | Sender
    community_id: str | None
    tag: int
    key_id: str | None
    steps: tuple[int, ...]  # its ladder, or its one step; empty when not logged
    selector: str | None
    start: int | None
    end: int | None
    max_dwell: int
    hold: int | None = None  # of a challenge, which has no steps
    case: str | None = None  # that held it. Only that case's console had its key.
    crashed: bool = False  # its embedder did, so `end` is only the latest that it can have ended

    @property
    def code(self) -> Code:
        return Code(self.key_id, self.steps, self.hold)

    @property
    def per(self) -> str:
        return "host" if isinstance(self.flow, Sender) else "flow"


class Detection(NamedTuple):
    """A `detection`, a `bystander` or a `sighting`."""

    time: int
    flow: LoggedFlow
    community_id: str | None
    tag: int
    key_id: str | None
    step: int | None
    start: int
    clock_offset: int | None
    false_alarm: float
    error_rate: float | None  # of its symbols
    cautions: tuple[str, ...]  # the detector's own
    kind: str  # its event's type
    sensor: str | None = None
    foreign: bool = False  # it was read from someone else's capture, which stands as its host
    vlans: tuple[int, ...] = ()
    tunnels: tuple[Tunnel, ...] = ()
    challenge: Reading | None = None  # None for the lattice

    @property
    def accuses(self) -> bool:
        return self.kind == "detection"

    @property
    def code(self) -> Code:
        return Code(self.key_id, (self.step,) if self.step else (), self.challenge.hold if self.challenge else None)

    @property
    def connections(self) -> int:
        """How many were read together. Its flow is one of them."""
        return self.challenge.connections if self.challenge else 1

    @property
    def lag(self) -> int | None:
        """How far its times are after the embedder's: the path's delay and the clocks' offset together."""
        delay = self.challenge.delay if self.challenge else None
        return self.clock_offset if delay is None else delay + (self.clock_offset or 0)

    @property
    def evidence(self) -> tuple[int, int]:
        """Its first and last time, by the embedder's clock."""
        lag = self.lag or 0
        return self.start - lag, self.time - lag

    @property
    def window(self) -> tuple[int, int]:
        """The times that a mark must reach into, to be its origin."""
        if (lag := self.lag) is None:
            return self.start - SLACK - _UNKNOWN_OFFSET, self.time + SLACK + _UNKNOWN_OFFSET
        return self.start - lag - SLACK, self.time - lag + SLACK

    @property
    def site(self) -> tuple[str | None, str | None]:
        return self.flow.host, self.sensor

    @property
    def place(self) -> str:
        return place_of(self.flow.host, self.sensor)

    @property
    def vantage(self) -> object:
        """Equal for flows that one sensor saw on one network."""
        return self.flow.host, self.sensor, self.vlans, self.tunnels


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


class Undecoded(NamedTuple):
    """A flow that kept to a grid, and ended with no tag."""

    time: int
    flow: LoggedFlow
    community_id: str | None
    sensor: str | None
    cause: str | None


Event = Mark | Detection | Request | Undecoded | Heartbeat | Gap


def parse_event(event: Fields) -> Event | None:
    """None for an event of another type. Of several faults, `fields.Unusable` names the first."""
    kind = event["event_type"]
    if kind not in ("mark_start", "mark_end", *_FINDINGS, *_OTHERS):
        return None
    version = optional(event, "format_version", fields.whole)
    if version is not None and version > FORMAT_VERSION:
        raise Unusable(f"format_version {version} needs a newer ipdmark (this one reads {FORMAT_VERSION})")

    details = required(event, kind, fields.nested)
    time = required(event, "timestamp", fields.time)
    if kind in _OTHERS:
        return _OTHERS[kind](event, details, time)
    return _detection(kind, event, details, time) if kind in _FINDINGS else _mark(kind, event, details, time)


def _mark(kind: str, event: Fields, details: Fields, time: int) -> Mark:
    hold = hold_of(kind, details)
    marked: LoggedFlow | Sender
    if hold is not None and is_per_host(details):
        marked = Sender(optional(event, "host", fields.host), required(event, "src_ip", fields.address))
        community_id = None
    else:
        marked = _flow(event)
        community_id = optional(event, "community_id", fields.text)
    tag = required(details, "tag", parse_tag)
    key_id = optional(details, "key_id", fields.key_id)
    start = optional(details, "start", fields.time)
    selector = optional(details, "selector", fields.text)
    steps = _steps(details) if hold is None else ()
    case = optional(details, "case", fields.text) if hold is not None else None
    shared = time, marked, community_id, tag, key_id, steps, selector
    if kind == "mark_start":
        return Mark(*shared, start=time, end=None, max_dwell=0, hold=hold, case=case)
    end = optional(details, "last_packet", fields.time) or time
    max_dwell = optional(details, "max_dwell_seconds", fields.duration) or 0
    return Mark(*shared, start, end, max_dwell, hold, case, crashed=details.get("reason") == CRASH)


def _steps(details: Fields) -> tuple[int, ...]:
    step = optional(details, "step_seconds", fields.duration)
    return optional(details, "ladder_seconds", fields.ladder) or (() if step is None else (step,))


def _detection(kind: str, event: Fields, details: Fields, time: int) -> Detection:
    hold = hold_of(kind, details)
    found = Detection(
        time=time,
        flow=_flow(event),
        community_id=optional(event, "community_id", fields.text),
        tag=required(details, "tag", parse_tag),
        key_id=optional(details, "key_id", fields.key_id),
        step=optional(details, "step_seconds", fields.duration),
        start=min(optional(details, "start", fields.time) or time, time),
        clock_offset=optional(details, "clock_offset_seconds", fields.duration),
        false_alarm=required(details, "false_alarm", fields.chance),
        error_rate=_error_rate(details),
        cautions=optional(details, "cautions", fields.cautions) or (),
        kind=kind,
        sensor=optional(details, "sensor", fields.text),
        challenge=None if hold is None else reading_of(details, hold),
    )
    return _with_networks(found, event) if "vlan" in event or "tunnel" in event else found


def _flow(event: Fields) -> LoggedFlow:
    return LoggedFlow(
        optional(event, "host", fields.host),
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
        host=optional(event, "host", fields.host),
        name=required(details, "name", fields.text),
        action=required(details, "action", fields.text),
        user=required(details, "user", fields.text),
        sudo_user=optional(details, "sudo_user", fields.text),
        reason=optional(details, "reason", fields.text),
        expires=required(details, "expires", fields.time),
    )


def _undecoded(event: Fields, details: Fields, time: int) -> Undecoded:
    return Undecoded(
        time=time,
        flow=_flow(event),
        community_id=optional(event, "community_id", fields.text),
        sensor=optional(details, "sensor", fields.text),
        cause=optional(details, "cause", fields.text),
    )


_OTHERS: dict[str, Callable[[Fields, Fields, int], Event]] = {
    "selector": _request,
    "undecoded": _undecoded,
    "heartbeat": heartbeat_of,
    "gap": gap_of,
}
