"""Judges a run by the detector's events and by what `ipdmark trace` makes of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from ..network import INSIDE

Event = dict[str, Any]


@dataclass(frozen=True)
class Truth:
    """What was done in a run. No other run has its key."""

    key_id: str
    tag: str | None  # None: nothing was marked
    port: int  # at one end of the marked flow, as the router has it
    seen_port: int  # the same, as the detector has it
    seen_address: str  # where the marked data is going as it passes the detector
    start: float  # wall-clock seconds
    limit: float

    def owns(self, event: Event) -> bool:
        return bool(event["detection"]["key_id"] == self.key_id)

    def is_right(self, event: Event) -> bool:
        """The run's tag, on the marked flow or on its acknowledgements or echo."""
        return event["detection"]["tag"] == self.tag and self.seen_port in _ports(event)

    def is_success(self, event: Event) -> bool:
        """Only the data's own direction counts, and only in time."""
        forward = event["dest_ip"] == self.seen_address
        return self.owns(event) and self.is_right(event) and forward and self.elapsed(event) <= self.limit

    def elapsed(self, event: Event) -> float:
        return datetime.fromisoformat(event["timestamp"]).timestamp() - self.start


@dataclass(frozen=True)
class Verdict:
    tag: str | None  # that was embedded
    read: str | None
    packets: int | None
    seconds: float | None
    wrong: list[Event]
    traced: bool


def _ports(flow: Event) -> tuple[int | None, int | None]:
    return flow.get("src_port"), flow.get("dest_port")


def _names_origin(truth: Truth, detection: Event, traced: Event) -> bool:
    return (
        (traced["key_id"], traced["tag"], traced["status"]) == (truth.key_id, truth.tag, "attributed")
        and traced["seen"]["community_id"] == detection["community_id"]
        and traced["origins"][0]["src_ip"] == INSIDE[4]
        and truth.port in _ports(traced["origins"][0])
    )


def judge(truth: Truth, detections: Sequence[Event], trace: Sequence[Event]) -> Verdict:
    wrong = [event for event in detections if truth.owns(event) and not truth.is_right(event)]
    found = next(filter(truth.is_success, detections), None)
    if found is None:
        return Verdict(truth.tag, None, None, None, wrong, False)
    details, traced = found["detection"], any(_names_origin(truth, found, entry) for entry in trace)
    return Verdict(truth.tag, details["tag"], details["packets"], truth.elapsed(found), wrong, traced)
