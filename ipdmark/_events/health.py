"""What a live daemon logs about itself: that it runs and how, and that its log lost events."""

from typing import NamedTuple

from .._text.units import MINUTE
from . import fields
from .fields import Fields, optional, required

_DAEMONS = fields.one_of("embedder", "detector")


class Search(NamedTuple):
    """What a detector looks for. None is for what its heartbeat does not say."""

    key_ids: tuple[str, ...] | None
    steps: tuple[int, ...] | None
    holds: tuple[int, ...] | None
    key_steps: tuple[tuple[str, int], ...] | None  # which steps go with which key
    troubles: tuple[str, ...]  # that kept it from reading


class Heartbeat(NamedTuple):
    """All of it is about the time from `since` to `time`."""

    time: int
    host: str | None
    daemon: str
    sensor: str | None
    state: str
    since: int
    interval: int  # after which the next is due
    packets: int | None
    drops: int
    search: Search
    window: int | None
    clock_synchronised: bool | None
    clock_error: int | None
    interfaces: tuple[str, ...]
    idle_interfaces: tuple[str, ...]


class Gap(NamedTuple):
    """A log dropped events from `start` to `time`."""

    time: int
    host: str | None
    daemon: str
    start: int
    events: int | None
    reason: str | None


def heartbeat_of(event: Fields, details: Fields, time: int) -> Heartbeat:
    return Heartbeat(
        time=time,
        host=optional(event, "host", fields.host),
        daemon=required(details, "daemon", _DAEMONS),
        sensor=optional(details, "sensor", fields.text),
        state=required(details, "state", fields.text),
        since=min(required(details, "since", fields.time), time),  # the clock may have been set back
        interval=optional(details, "interval_seconds", fields.length) or MINUTE,
        packets=optional(details, "packets", fields.count),
        drops=optional(details, "drops", fields.count) or 0,
        search=Search(
            optional(details, "key_ids", fields.key_ids),
            optional(details, "steps_seconds", fields.lengths),
            optional(details, "holds_seconds", fields.lengths),
            optional(details, "key_steps", fields.key_steps),
            optional(details, "troubles", fields.names) or (),
        ),
        window=optional(details, "window_seconds", fields.length),
        clock_synchronised=optional(details, "clock_synchronised", fields.truth),
        clock_error=optional(details, "clock_error_seconds", fields.length),
        interfaces=optional(details, "interfaces", fields.names) or (),
        idle_interfaces=optional(details, "idle_interfaces", fields.names) or (),
    )


def gap_of(event: Fields, details: Fields, time: int) -> Gap:
    return Gap(
        time=time,
        host=optional(event, "host", fields.host),
        daemon=required(details, "daemon", _DAEMONS),
        start=min(optional(details, "start", fields.time) or time, time),
        events=optional(details, "events", fields.count),
        reason=optional(details, "reason", fields.text),
    )
