"""Finds, for each detection, the flows that carried its tag at its time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from .._events.read import Code, Detection, LoggedFlow, Mark, Sender
from .._text.times import roughly
from .._text.units import format_duration
from .spans import Requests, Span, spans_of

_FEW = 16  # spans, up to which a loop is quicker than numpy


class Attribution(Struct):
    detection: Detection
    status: str
    origins: list[Span]  # for a bystander or a sighting, the marked flows that passed by it
    reason: str | None = None  # why there is no origin
    cautions: tuple[str, ...] = ()  # the detector's own, and then those that the logs give
    is_alone: bool = True  # under its tag
    hop: int | None = None  # its place on its origin's path, from 1
    is_reply: bool = False  # its flow goes from a server to the client
    reverse: tuple["Attribution", ...] = ()  # what was found in its connection's other direction

    @property
    def order(self) -> tuple[bool, int, int]:
        """Detections in time order, and then the others."""
        return not self.detection.accuses, self.detection.time, self.detection.tag

    @property
    def connection(self) -> LoggedFlow:
        """From client to server."""
        return self.detection.flow.turned if self.is_reply else self.detection.flow

    @property
    def proven(self) -> bool:
        """Whether the flow is proven to carry or wait on the packets of its one origin."""
        return self.detection.challenge is not None and self.status == "attributed"

    @property
    def is_open_to_doubt(self) -> bool:
        """Whether it is a detection of the lattice, which may be a bystander's."""
        return self.detection.challenge is None and self.detection.accuses


def _attribution(detection: Detection, origins: list[Span], reason: str | None, is_alone: bool) -> Attribution:
    if not detection.accuses:
        status = detection.kind
    elif origins:
        status = "attributed" if len(origins) == 1 else "ambiguous"
    else:
        status = "unknown"
    return Attribution(detection, status, origins, reason, detection.cautions, is_alone)


def crowds(attributions: list[Attribution]) -> Iterable[list[Attribution]]:
    """Those of each tag that has several. Only they can bear on one another, and most tags have one."""
    tags = defaultdict(list)
    for each in attributions:
        if not each.is_alone:
            tags[each.detection.tag].append(each)
    return tags.values()


def is_marked_flow(detection: Detection, origin: Span) -> bool:
    """Whether the flow that was seen is the marked one itself or its replies, as before any NAT or relay."""
    seen, marked = detection.flow, origin.mark.flow
    if marked.src_ip not in (seen.src_ip, seen.dest_ip):
        return False
    return isinstance(marked, Sender) or marked._replace(host=seen.host) in (seen, seen.turned)


def _order(event: Mark | Detection) -> tuple[int, str]:
    """By time, and the same whatever order the logs are in."""
    return event.time, str((*event.flow, *event[2:]))


class History:
    """Every span of one tag. A selector with a fixed tag gives it very many."""

    def __init__(self, marks: list[Mark], requests: Requests, has_marks: bool) -> None:
        """`has_marks` says whether the logs have any, under whichever tag."""
        self._has_marks = has_marks
        self._seen: set[int] = set()
        if len(marks) == 1:
            self._spans = spans_of(marks)
        else:
            flows = defaultdict(list)
            for mark in sorted(marks, key=_order):
                flows[mark.flow, mark.code].append(mark)
            spans = (span for events in flows.values() for span in spans_of(events))
            self._spans = sorted(spans, key=lambda span: (span.start or 0, span.mark.time))
        for span in self._spans if requests.are_there else ():
            span.request = requests.behind(span)

    def attributions(self, detections: list[Detection]) -> list[Attribution]:
        """One for each, in their order."""
        if len(detections) == 1:
            return [self._attribute(detections[0], True)]
        return [self._attribute(each, False) for each in sorted(detections, key=lambda e: (not e.accuses, _order(e)))]

    def unseen(self) -> Iterator[Span]:
        """Those that matched none of the detections so far."""
        return (span for number, span in enumerate(self._spans) if number not in self._seen)

    def _attribute(self, detection: Detection, is_alone: bool) -> Attribution:
        first, last = detection.window
        origins: list[Span] = []
        for number in range(len(self._spans)) if len(self._spans) <= _FEW else self._near(first, last):
            span = self._spans[number]
            if (span.start or 0) <= last and first <= span.until and _fits(detection, span.mark):
                self._seen.add(number)
                origins.append(span)
        if len(origins) > 1:
            origins = _one_for_each_flow(origins)
        return _attribution(detection, origins, None if origins else self._why_none(detection), is_alone)

    @cached_property
    def _times(self) -> NDArray[np.int64]:
        return np.array([[span.start or 0 for span in self._spans], [span.until for span in self._spans]])

    @cached_property
    def _by_code(self) -> list[list[int]]:
        numbers = defaultdict(list)
        for number, span in enumerate(self._spans):
            numbers[span.mark.code].append(number)
        return list(numbers.values())

    def _near(self, first: int, last: int) -> Iterable[int]:
        """The numbers of the spans that reach into these times."""
        starts, untils = self._times
        numbers: list[int] = np.flatnonzero((starts <= last) & (first <= untils)).tolist()
        return numbers

    def _why_none(self, detection: Detection) -> str:
        if not self._spans:
            return "no embedder logged this tag" if self._has_marks else "these logs hold no embedder events"
        samples = [self._spans[numbers[0]].mark for numbers in self._by_code]
        fitting = [numbers for numbers, mark in zip(self._by_code, samples, strict=True) if _fits(detection, mark)]
        if not fitting:
            logged = "; ".join(sorted(_code_name(mark.code) for mark in samples))
            return f"this tag was read with {_code_name(detection.code)}, but logged with {logged}"
        starts, untils = self._times[:, np.sort(np.concatenate(fitting))]
        first, last = detection.evidence
        distances = np.maximum(starts - last, first - untils)
        nearest = distances.argmin()
        apart = roughly(int(distances[nearest]))
        when = f"began {apart} later" if starts[nearest] > last else f"ended {apart} earlier"
        return f"no logged flow had this tag at the time; the nearest {when}"


def _one_for_each_flow(spans: list[Span]) -> list[Span]:
    """A flow is marked again after a restart or a reload."""
    flows: dict[LoggedFlow | Sender, Span] = {}
    for span in spans:
        if before := flows.get(span.mark.flow):
            later = span if span.until >= before.until else before
            span = replace(span, start=before.start, end=later.end, until=later.until, crashed=later.crashed)
        flows[span.mark.flow] = span
    return list(flows.values())


def _fits(read: Detection, logged: Mark) -> bool:
    """A challenge must agree in everything. Of the lattice's events, only what both give must."""
    if read.challenge or logged.hold is not None:
        return (read.key_id, read.code.hold) == (logged.key_id, logged.hold)
    same_key = read.key_id is None or logged.key_id is None or read.key_id == logged.key_id
    return same_key and (not logged.steps or not read.step or read.step in logged.steps)


def _code_name(code: Code) -> str:
    parts = [f"key {code.key_id}"] if code.key_id else []
    if code.hold is not None:
        parts.append(f"a challenge of {format_duration(code.hold)}")
    elif code.steps:
        parts.append(f"step {'/'.join(map(format_duration, code.steps))}")
    return " and ".join(parts) or "the lattice"
