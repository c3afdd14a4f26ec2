"""Made-up lines of event logs. Times are seconds after T0."""

import json
from datetime import UTC, datetime, timedelta

_BEGINNING = datetime(2027, 1, 15, 8, tzinfo=UTC)
T0, KEY_ID = int(_BEGINNING.timestamp()) * 10**9, "0123abcd"
FIELDS = {"timestamp", "format_version", "host", "src_ip", "src_port", "dest_ip", "dest_port", "proto", "community_id"}
_FLOWLESS = dict.fromkeys(["src_ip", "src_port", "dest_ip", "dest_port", "proto", "tag", "key_id", "step_seconds"])


def at(seconds):
    return (_BEGINNING + timedelta(seconds=seconds)).strftime("%Y-%m-%dT%H:%M:%S.%f%z")


def event(kind, time, changes, **defaults):
    values = {"timestamp": at(time), "format_version": 1, "host": "router", "src_ip": "192.0.2.10"}
    values |= {"src_port": 40000, "dest_ip": "198.51.100.7", "dest_port": 53, "proto": "UDP"}
    values |= {"tag": "0xc0ffee42", "key_id": KEY_ID, "step_seconds": 0.012} | defaults | changes
    values = {name: value for name, value in values.items() if value is not None}
    top = {name: value for name, value in values.items() if name in FIELDS}
    details = {name: value for name, value in values.items() if name not in FIELDS}
    return json.dumps(top | {"event_type": kind, kind: details}, ensure_ascii=False) + "\n"


def start(time, **changes):
    return event("mark_start", time, changes, selector="lab")


def end(first, last, logged=None, **changes):
    return event("mark_end", logged or last + 60, changes, selector="lab", start=at(first), last_packet=at(last))


def detection(time, kind="detection", **changes):
    outside = {"host": "monitor", "src_ip": "203.0.113.1", "src_port": 61000}
    return event(
        kind,
        time,
        changes,
        **outside,
        false_alarm=3.21e-12,
        start=at(time - 3),
        clock_offset_seconds=0,
    )


def _of_a_challenge(changes, **defaults):
    return {"format_version": 2, "step_seconds": None, "scheme": "challenge", "hold_seconds": 0.4} | defaults | changes


def challenge_start(time, **changes):
    return start(time, **_of_a_challenge(changes, per="host"))


def challenge_end(first, last, **changes):
    return end(first, last, **_of_a_challenge(changes, per="host"))


def proof(time, kind="detection", **changes):
    """Or with `kind`, a sighting."""
    read = {"gates": 12, "delay_seconds": 0.031, "connections": 1, "opened_by": "source", "cautions": []}
    assumed = {"clock_error_seconds": 0.005, "hastening_seconds": 0.002}
    return detection(time, kind, **_of_a_challenge(changes, **read, **assumed, clock_offset_seconds=None))


def request(time, action="add", **changes):
    asker = {"user": "root", "sudo_user": "analyst", "reason": "ticket 1"}
    return event("selector", time, changes, **_FLOWLESS, action=action, name="lab", expires=at(time + 600), **asker)


def heartbeat(time, state="running", since=None, **changes):
    """A healthy detector's, about the minute before it."""
    since = time if state == "start" else time - 60 if since is None else since
    sought = {"key_ids": [KEY_ID], "steps_seconds": [0.012], "holds_seconds": [0.4], "window_seconds": 2.0}
    vitals = {"packets": 0 if state == "start" else 900, "drops": 0, "clock_synchronised": True}
    whose = {"host": "monitor", "daemon": "detector", "interval_seconds": 60, "clock_error_seconds": 0.01}
    return event("heartbeat", time, changes, **_FLOWLESS, **whose, state=state, since=at(since), **sought, **vitals)


def run_of(first, last, stops=False, **changes):
    """A daemon's heartbeats from its start."""
    beats = [heartbeat(first, "start", **changes), *(heartbeat(t, **changes) for t in range(first + 60, last + 1, 60))]
    return "".join(beats) + (heartbeat(last, "stop", last - (last - first) % 60, **changes) if stops else "")


def gap(first, last, **changes):
    return event("gap", last, changes, **_FLOWLESS, daemon="embedder", start=at(first), events=7, reason="disk full")


def undecoded(time, **changes):
    outside = {"host": "monitor", "src_ip": "203.0.113.1", "src_port": 61000, "tag": None, "key_id": None}
    return event("undecoded", time, changes, **outside, cause="too_much_jitter")
