"""What a daemon logs of itself, so that a log can tell "not there" from "not watching"."""

from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

from .._events.write import event, timestamp
from .._text.units import MINUTE, SECOND
from .gaps import Gap
from .host import clock_is_synchronised, ntp_error

INTERVAL = MINUTE

State = Literal["start", "running", "reload", "stop"]


class Vitals(NamedTuple):
    packets: int  # since the start, as are all the counts
    drops: int
    settings: Mapping[str, object]  # that decide what is marked or read
    troubles: Mapping[str, int] = {}  # each count grows while its trouble keeps a detector from reading
    received: Mapping[str, int] = {}  # packets by interface


def settings_of(key_ids: list[str], steps: list[int], **more: object) -> dict[str, object]:
    """The first key is the one of [mark]."""
    return {
        "key_id": key_ids[0] if key_ids else None,
        "key_ids": list(dict.fromkeys(key_ids)),
        "steps_seconds": [step / SECOND for step in sorted(set(steps))],
        **more,
    }


class Heartbeat:
    """Each one tells of the time since the one before."""

    def __init__(self, daemon: str, put: Callable[[str], None]) -> None:
        self._daemon, self._put = daemon, put
        self._since: int | None = None
        self._before = Vitals(0, 0, {})
        self._due = 0

    def is_due(self, monotonic: int) -> bool:
        return monotonic >= self._due

    def beat(self, state: State, vitals: Vitals, wall: int, monotonic: int) -> None:
        error, before = ntp_error(), self._before
        details = {
            "daemon": self._daemon,
            "state": state,
            "since": timestamp(min(self._since or wall, wall)),  # the clock may have been set back
            "interval_seconds": INTERVAL // SECOND,
            "packets": max(vitals.packets - before.packets, 0),
            "drops": max(vitals.drops - before.drops, 0),
            **vitals.settings,
            "clock_synchronised": clock_is_synchronised(),
            "clock_error_seconds": None if error is None else error / SECOND,
        }
        if troubles := [name for name, count in vitals.troubles.items() if count > before.troubles.get(name, 0)]:
            details["troubles"] = troubles
        if idle := [name for name, count in vitals.received.items() if count == before.received.get(name)]:
            details["idle_interfaces"] = idle
        self._put(event("heartbeat", wall, None, **details))
        self._since, self._due = wall, monotonic + INTERVAL
        self._before = vitals


def gap_event(daemon: str, gap: Gap, now: int) -> str:
    return event("gap", now, None, daemon=daemon, start=timestamp(gap.start), events=gap.lines, reason=gap.reason)
