"""Judges a run by one detector's events and by what `ipdmark trace` makes of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from lab.network import INSIDE

Event = dict[str, Any]


def details_of(event: Event) -> Event:
    details: Event = event[event["event_type"]]
    return details


def time_of(event: Event) -> float:
    return datetime.fromisoformat(event["timestamp"]).timestamp()


@dataclass(frozen=True)
class Truth:
    """What was done in a run. No other run has its key."""

    key_id: str
    tag: str | None  # as the embedder logged it. None: nothing was marked
    seen_port: int  # at one end of the marked flow, as the detectors have it
    seen_address: str  # where the marked data is going as it passes them
    start: float  # wall-clock seconds

    def owns(self, event: Event) -> bool:
        return bool(details_of(event)["key_id"] == self.key_id)

    def is_right(self, event: Event) -> bool:
        """The run's tag, on the marked flow or on its acknowledgements or echo."""
        ports = event.get("src_port"), event.get("dest_port")
        return details_of(event)["tag"] == self.tag and self.seen_port in ports

    def is_data(self, event: Event) -> bool:
        return self.owns(event) and self.is_right(event) and event["dest_ip"] == self.seen_address

    def is_success(self, event: Event, limit: float) -> bool:
        """Only a detection counts, in the data's own direction, in time and with no caution."""
        plain = event["event_type"] == "detection" and not details_of(event)["cautions"]
        return plain and self.is_data(event) and self.elapsed(event) <= limit

    def elapsed(self, event: Event) -> float:
        return time_of(event) - self.start


@dataclass(frozen=True)
class Success:
    seconds: float
    step: float  # in seconds
    traced: bool  # to the inside host alone


@dataclass(frozen=True)
class Verdict:
    success: Success | None
    wrong: list[Event]  # detections of an unmarked flow, or of another tag
    bystanders: int  # unmarked flows that were reported as such
    misnamed: int  # `bystander` events for the marked flow


def _names_origin(truth: Truth, detection: Event, traced: Event) -> bool:
    return bool(
        (traced["key_id"], traced["tag"], traced["status"]) == (truth.key_id, truth.tag, "attributed")
        and traced["seen"]["community_id"] == detection["community_id"]
        and traced["origins"][0]["src_ip"] == INSIDE[4]
    )


def judge(truth: Truth, limit: float, events: Sequence[Event], trace: Sequence[Event]) -> Verdict:
    """`events` are detections and bystanders."""
    own = [event for event in events if truth.owns(event)]
    bystanders = [event for event in own if event["event_type"] == "bystander"]
    success = None
    if found := next((event for event in own if truth.is_success(event, limit)), None):
        traced = any(_names_origin(truth, found, entry) for entry in trace)
        success = Success(truth.elapsed(found), details_of(found)["step_seconds"], traced)
    return Verdict(
        success=success,
        wrong=[event for event in own if event["event_type"] == "detection" and not truth.is_right(event)],
        bystanders=sum(not truth.is_right(event) for event in bystanders),
        misnamed=sum(map(truth.is_data, bystanders)),
    )
