"""The wording that the table and the page share."""

from collections.abc import Iterator

from .._events.read import Detection, LoggedFlow, Sender, place_of
from .._flows.flow import endpoint, whereabouts
from .._text.times import clock, format_offset, roughly
from .._text.units import SECOND, format_bound, format_duration
from .._text.words import counted, who
from .answer import Answer
from .coverage import Sensor
from .join import Attribution
from .spans import Span

_CAUTIONS = {
    "unconfirmed": "the flow ended before carrier could be told from bystander",
    "faint": "a fifth or more of the symbols were wrong",
    "spread": "another flow here had the mark at the time",
    "tunnel_first": "its tunnel gave the tag sooner, and may be what was marked",
    "once_bystander": "it was also called a bystander",
    "unchecked_clock": "the capture's clock is taken on trust; if it is behind by more than the stated error, "
    "a bystander can be proven",
}
_LOSSES = {"lost_records": "a log has lost records", "log_gap": "a router's log had a gap at the time"}
_NOTABLE_OFFSET = 2 * SECOND  # more than any path's delay


def flow(flow: LoggedFlow | Sender) -> str:
    if isinstance(flow, Sender):
        return f"host {flow.src_ip}"
    _, source, source_port, destination, destination_port, protocol = flow
    return f"{protocol} {endpoint(source, source_port or 0)} > {endpoint(destination, destination_port or 0)}"


def network(detection: Detection) -> str:
    return whereabouts(detection.vlans, detection.tunnels)


def bound(detection: Detection) -> str:
    return format_bound(detection.false_alarm)


def clock_note(detection: Detection) -> str | None:
    offset = detection.clock_offset or 0
    return f"its clock is {format_offset(offset)} from the router's" if abs(offset) > _NOTABLE_OFFSET else None


def router(span: Span) -> str:
    return span.mark.flow.host or "an unnamed host"


def verb(span: Span) -> str:
    return "marked" if span.mark.hold is None else "challenged"


def origin_lines(span: Span) -> list[str]:
    mark = span.mark
    start = "with no start logged" if span.start is None else clock(span.start)
    lines = [
        f"through {router(span)}, selector {mark.selector}" if mark.selector else f"through {router(span)}",
        f"{verb(span)} {start}, no end logged" if span.end is None else f"{verb(span)} {start} to {clock(span.end)}",
    ]
    if span.crashed:
        lines.append("at the latest, since its embedder crashed")
    if mark.hold is not None:
        lines.append(f"with a hold of {format_duration(mark.hold)}")
    if request := span.request:
        why = f": {request.reason}" if request.reason else ""
        lines.append(f"asked for by {who(request.user, request.sudo_user)}{why}")
    return lines


def cautions(attribution: Attribution) -> Iterator[str]:
    detection = attribution.detection
    doubt = "only have shared a queue with the origin" if detection.accuses else "carry the mark itself"
    for caution in attribution.cautions:
        if caution in _LOSSES:
            yield f"{_LOSSES[caution]}, which may hide an origin"
        else:
            yield _CAUTIONS.get(caution, caution) + ("" if detection.challenge else f"; this flow may {doubt}")


def totals(answer: Answer) -> str:
    counts = answer.statuses
    if answer.question.unseen:
        return f"{counted(counts['unseen'], 'mark')} never seen"
    parts = [", ".join(f"{counts[status]:,} {status}" for status in ("attributed", "ambiguous", "unknown"))]
    if answer.proven:
        parts.append(f"{answer.proven:,} proven")
    parts += [counted(counts[status], status) for status in ("bystander", "sighting") if counts[status]]
    return "; ".join(parts)


def nothing_found(answer: Answer, with_advice: bool = True) -> str:
    asked = f" for {question}" if (question := str(answer.question)) else ""
    if answer.question.unseen:
        return f"No unseen marks in these logs{asked}."
    if answer.of_capture:
        return f"No tag was read from the capture{asked}."
    advice = "--unseen lists the marks that no detector saw."
    if not asked and not answer.coverage.sensors:
        advice = "Name a detector's log as well as the embedder's."
    return f"No detections in these logs{asked}." + (f" {advice}" if with_advice else "")


def watching(answer: Answer) -> list[str]:
    """A heading, and a sentence for each sensor."""
    coverage = answer.coverage
    if not coverage.times or not coverage.is_known:
        return ["Which sensors were watching is not known: these logs hold no heartbeat of theirs."]
    since, until = coverage.times
    return [
        f"Sensors, from {clock(since)} to {clock(until)} UTC:",
        *(_sensor(s, until - since) for s in coverage.sensors),
    ]


def _sensor(sensor: Sensor, whole: int) -> str:
    place = sensor.title
    if sensor.watched is None:
        return f"{place} logged no heartbeat, so when it watched is not known."
    share = f" ({100 * sensor.watched // whole}%)" if whole else ""  # rounded down, so that 100% is all
    not_known = f"; {roughly(sensor.not_known)} are not known" if sensor.not_known else ""
    return f"{place} watched for {roughly(sensor.watched)}{share}{not_known}."


def undecoded(answer: Answer) -> list[str]:
    """A heading, and a sentence for each of the latest."""
    total, latest = answer.undecoded
    whose = " of this host, or to where its marked flows went," if answer.question.host else ""
    heading = f"{counted(total, 'flow')}{whose} kept to a grid but gave no tag. That accuses nobody."
    listed = (
        f"{flow(each.flow)} at {place_of(each.flow.host, each.sensor)}, {clock(each.time)}: {each.cause or 'no cause'}"
        for each in latest
    )
    return [heading + (" The latest:" if total > len(latest) else ""), *listed]


def doubts(answer: Answer) -> list[str]:
    """As warnings, for a caller that gets only a list of findings. Lost records have had theirs."""
    texts = [each.text for each in answer.coverage.cautions if each.kind != "lost_records"]
    return [*texts, " ".join(undecoded(answer))] if answer.undecoded.total else texts
