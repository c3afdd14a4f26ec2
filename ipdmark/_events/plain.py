"""Heartbeats, and the lattice's marks and findings, in the daemons' own spelling: several times quicker than `read`.

They are nearly all of a large log. Whatever does not fit these types is left to `read`, which gives the same events.
"""

from datetime import datetime, timedelta
from functools import lru_cache
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from .._mark.rules import MAX_RUNGS
from .._text.times import EPOCH, FOREVER
from .._text.units import MICROSECOND, MINUTE, SECOND
from . import fields
from .health import Heartbeat, Search
from .read import CRASH, Detection, LoggedFlow, Mark

_Moment = Annotated[datetime, Meta(tz=True)]
_Seconds = Annotated[float, Meta(ge=-fields.MAX_SECONDS, le=fields.MAX_SECONDS)]
_Length = Annotated[float, Meta(ge=0, le=fields.MAX_SECONDS)]
_Count = Annotated[int, Meta(ge=0, le=2**53)]  # which a float holds exactly
_Whole = Annotated[int, Meta(ge=0, le=fields.MAX_WHOLE)]
_TICK = timedelta(microseconds=1)
_REMEMBERED = 1024  # names of hosts, selectors, sensors and keys, which come again and again

_make = tuple.__new__  # a named tuple from all its values, in half the time that calling its class takes
_text = lru_cache(_REMEMBERED)(fields.text)
_key_id = lru_cache(_REMEMBERED)(fields.key_id)


class _Details(Struct, gc=False):
    scheme: Literal["lattice"] = "lattice"
    hold_seconds: None = None
    key_id: str | None = None
    step_seconds: _Seconds | None = None


class _Marked(_Details, gc=False):
    selector: str | None = None
    ladder_seconds: Annotated[tuple[_Seconds, ...], Meta(max_length=MAX_RUNGS)] = ()
    last_packet: _Moment | None = None
    max_dwell_seconds: _Seconds = 0
    reason: str | None = None


class _Read(_Details, gc=False, kw_only=True):
    false_alarm: Annotated[float, Meta(ge=0, le=1)]
    clock_offset_seconds: _Seconds | None = None
    symbols: _Whole = 0
    symbol_errors: _Whole | None = None
    cautions: Annotated[tuple[str, ...], Meta(max_length=fields.MAX_CAUTIONS)] = ()
    sensor: str | None = None


class _Event(Struct, gc=False):
    timestamp: _Moment
    event_type: str
    src_ip: str
    dest_ip: str
    proto: str
    host: str | None = None
    src_port: int | None = None
    dest_port: int | None = None
    community_id: str | None = None
    vlan: object = None
    tunnel: object = None
    mark_start: _Marked | None = None
    mark_end: _Marked | None = None
    detection: _Read | None = None
    bystander: _Read | None = None


class _KeyStep(Struct, gc=False, frozen=True):
    key_id: str
    step_seconds: float


class _Beat(Struct, gc=False):
    daemon: Literal["embedder", "detector"]
    state: Literal["start", "running", "reload", "stop"]
    since: _Moment
    sensor: str | None = None
    interval_seconds: _Length = 0
    packets: _Count | None = None
    drops: _Count = 0
    key_ids: tuple[str, ...] | None = None
    steps_seconds: tuple[float, ...] | None = None
    holds_seconds: tuple[float, ...] | None = None
    window_seconds: _Length | None = None
    clock_synchronised: bool | None = None
    clock_error_seconds: _Length | None = None
    key_steps: tuple[_KeyStep, ...] | None = None
    troubles: tuple[str, ...] = ()
    interfaces: tuple[str, ...] = ()
    idle_interfaces: tuple[str, ...] = ()


class _Heartbeat(Struct, gc=False):
    timestamp: _Moment
    event_type: Literal["heartbeat"]
    heartbeat: _Beat
    host: str | None = None


_decode = msgspec.json.Decoder(_Event).decode
_decode_heartbeat = msgspec.json.Decoder(_Heartbeat).decode
_MISFITS = ValueError, TypeError, RecursionError, msgspec.MsgspecError, fields.Unusable


def plain_event(line: bytes, tag: int, start: int, until: int) -> Mark | Detection | None:
    """For a line that has been found sound in outline, with what that gave. None if `read` must look at it.

    `start` is when its evidence or its mark began, or 0, and `until` is a finding's time.
    """
    try:
        event = _decode(line)
        source, destination = event.src_ip, event.dest_ip
        if ":" in source or ":" in destination:  # IPv4 has one spelling
            source, destination = fields.address(source), fields.address(destination)
        host, protocol = event.host and _text(event.host), fields.protocol(event.proto)
        flow = _make(LoggedFlow, (host, source, event.src_port, destination, event.dest_port, protocol))
        details = getattr(event, event.event_type, None)
        if type(details) is _Marked:
            return _mark(event, details, flow, tag, start)
        return _detection(event, details, flow, tag, start, until) if details else None
    except _MISFITS:
        return None


def plain_heartbeat(line: bytes) -> Heartbeat | None:
    try:
        event = _decode_heartbeat(line)
        time, beat = _time(event.timestamp), event.heartbeat
        return Heartbeat(
            time,
            event.host and _text(event.host),
            beat.daemon,
            beat.sensor and _text(beat.sensor),
            beat.state,
            min(_time(beat.since), time),
            round(beat.interval_seconds * SECOND) or MINUTE,
            beat.packets,
            beat.drops,
            _search(beat.key_ids, beat.key_steps, beat.troubles, beat.steps_seconds, beat.holds_seconds),
            None if beat.window_seconds is None else round(beat.window_seconds * SECOND),
            beat.clock_synchronised,
            None if beat.clock_error_seconds is None else round(beat.clock_error_seconds * SECOND),
            _names(beat.interfaces),
            _names(beat.idle_interfaces),
        )
    except _MISFITS:
        return None


@lru_cache(_REMEMBERED)
def _search(
    key_ids: tuple[str, ...] | None,
    key_steps: tuple[_KeyStep, ...] | None,
    troubles: tuple[str, ...],
    *durations: tuple[float, ...] | None,
) -> Search:
    steps, holds = (None if each is None else fields.lengths(list(each)) for each in durations)
    pairs = None if key_steps is None else fields.key_steps(list(map(msgspec.structs.asdict, key_steps)))
    return Search(key_ids and fields.key_ids(list(key_ids)), steps, holds, pairs, _names(troubles))


@lru_cache(_REMEMBERED)
def _names(names: tuple[str, ...]) -> tuple[str, ...]:
    return fields.names(list(names))


def _time(moment: datetime) -> int:
    if not 0 < (time := (moment - EPOCH) // _TICK * MICROSECOND) < FOREVER:
        raise ValueError
    return time


def _mark(event: _Event, details: _Marked, flow: LoggedFlow, tag: int, start: int) -> Mark:
    if details.ladder_seconds:
        steps = tuple(round(step * SECOND) for step in details.ladder_seconds)
    else:
        steps = () if details.step_seconds is None else (round(details.step_seconds * SECOND),)
    if event.event_type == "mark_start":
        time, end, max_dwell = start, None, 0
    else:
        time = _time(event.timestamp)
        end = _time(details.last_packet) if details.last_packet else time
        max_dwell = round(details.max_dwell_seconds * SECOND)
    values = (
        time,
        flow,
        event.community_id,
        tag,
        details.key_id and _key_id(details.key_id),
        steps,
        details.selector and _text(details.selector),
        start if end is None else start or None,
        end,
        max_dwell,
        None,
        None,
        end is not None and details.reason == CRASH,
    )
    return _make(Mark, values)


def _detection(event: _Event, details: _Read, flow: LoggedFlow, tag: int, start: int, time: int) -> Detection:
    offset, errors = details.clock_offset_seconds, details.symbol_errors
    values = (
        time,
        flow,
        event.community_id,
        tag,
        details.key_id and _key_id(details.key_id),
        None if details.step_seconds is None else round(details.step_seconds * SECOND),
        start,
        None if offset is None else round(offset * SECOND),
        details.false_alarm,
        errors / details.symbols if details.symbols and errors is not None else None,
        details.cautions and tuple(map(_text, details.cautions)),
        event.event_type,
        details.sensor and _text(details.sensor),
        False,
        () if event.vlan is None else fields.vlans(event.vlan),
        () if event.tunnel is None else fields.tunnels(event.tunnel),
        None,
    )
    return _make(Detection, values)
