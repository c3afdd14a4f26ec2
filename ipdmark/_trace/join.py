"""Finds, for each detection, the flows that carried its tag at its time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._events.read import Code, Detection, LoggedFlow, Mark, Sender
from .._text.times import roughly
from .._text.units import format_duration
from .choose import Chosen
from .spans import Requests, Span, spans_of


@dataclass(frozen=True)
class Attribution:
    detection: Detection
    origins: list[Span]  # for a bystander or a sighting, the marked flows that passed by it
    reason: str | None = None  # why there is no origin
    signs: tuple[str, ...] = ()  # the cautions that the logs give
    hop: int | None = None  # its place on its origin's path, from 1

    @property
    def status(self) -> str:
        if not self.detection.accuses:
            return self.detection.kind
        if not self.origins:
            return "unknown"
        return "attributed" if len(self.origins) == 1 else "ambiguous"

    @property
    def proven(self) -> bool:
        """Whether the flow is proven to carry or wait on the packets of its one origin."""
        return self.detection.challenge is not None and self.status == "attributed"

    @property
    def is_open_to_doubt(self) -> bool:
        """Whether it is a detection of the lattice, which may be a bystander's."""
        return self.detection.accuses and self.detection.challenge is None

    @property
    def cautions(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.detection.cautions, *self.signs)))


def join(logs: Chosen) -> tuple[list[Attribution], list[Span]]:
    """One for each detection, in time order, and then one for each of the others. And the marks that match none."""
    requests = Requests(logs.requests)
    histories = {tag: _History(marks, requests) for tag, marks in logs.marks.items()}
    absent = "no embedder logged this tag" if logs.has_marks else "these logs hold no embedder events"
    attributions = [
        histories[one.tag].attribute(one) if one.tag in histories else Attribution(one, [], absent)
        for one in sorted(logs.detections, key=_order)
    ]
    attributions.sort(key=lambda each: not each.detection.accuses)
    unseen = [span for history in histories.values() for span in history.unseen()]
    unseen.sort(key=lambda span: (span.start or 0, _order(span.mark)))
    return attributions, unseen


def _order(event: Mark | Detection) -> tuple[int, int, str]:
    """By time, and the same whatever order the logs are in."""
    return event.time, event.tag, str((*event.flow, *event[2:]))


class _History:
    """Every span of one tag. A selector with a fixed tag gives it very many."""

    def __init__(self, marks: Iterable[Mark], requests: Requests) -> None:
        flows = defaultdict(list)
        for mark in sorted(marks, key=_order):
            flows[mark.flow, mark.code].append(mark)
        spans = [requests.behind(span) for events in flows.values() for span in spans_of(events)]
        self._spans = sorted(spans, key=lambda span: (span.start or 0, span.mark.time))
        self._seen: set[int] = set()
        self._starts = np.array([span.start or 0 for span in self._spans])
        self._untils = np.array([span.until for span in self._spans])
        self._codes: dict[Code, int] = {}  # each one numbered
        self._code_of = np.array([self._codes.setdefault(span.mark.code, len(self._codes)) for span in self._spans])

    def unseen(self) -> Iterator[Span]:
        return (span for number, span in enumerate(self._spans) if number not in self._seen)

    def attribute(self, detection: Detection) -> Attribution:
        read = detection.code
        fits = np.array([_fits(read, logged) for logged in self._codes])
        if not fits.any():
            logged = "; ".join(sorted(map(_code_name, self._codes)))
            reason = f"this tag was read with {_code_name(read)}, but logged with {logged}"
            return Attribution(detection, [], reason)

        first, last = detection.evidence
        early, late = self._starts - last, first - self._untils
        distances = np.where(fits[self._code_of], np.maximum(early, late), np.iinfo(np.int64).max)
        origins: dict[LoggedFlow | Sender, Span] = {}
        for number in np.flatnonzero(distances <= detection.slack).tolist():
            self._seen.add(number)
            span = self._spans[number]
            if before := origins.get(span.mark.flow):  # marked again after a restart or a reload
                end = span.end if span.until >= before.until else before.end
                span = replace(span, start=before.start, end=end, until=max(span.until, before.until))
            origins[span.mark.flow] = span
        if origins:
            return Attribution(detection, list(origins.values()))

        nearest = int(distances.argmin())
        apart = roughly(int(distances[nearest]))
        when = f"began {apart} later" if early[nearest] > 0 else f"ended {apart} earlier"
        return Attribution(detection, [], f"no logged flow had this tag at the time; the nearest {when}")


def _fits(read: Code, logged: Code) -> bool:
    """A challenge must agree in everything. Of the lattice's events, only what both give must."""
    if read.hold is not None or logged.hold is not None:
        return (read.key_id, read.hold) == (logged.key_id, logged.hold)
    same_key = read.key_id is None or logged.key_id is None or read.key_id == logged.key_id
    return same_key and (not logged.steps or all(step in logged.steps for step in read.steps))


def _code_name(code: Code) -> str:
    parts = [f"key {code.key_id}"] if code.key_id else []
    if code.hold is not None:
        parts.append(f"a challenge of {format_duration(code.hold)}")
    elif code.steps:
        parts.append(f"step {'/'.join(map(format_duration, code.steps))}")
    return " and ".join(parts) or "the lattice"
