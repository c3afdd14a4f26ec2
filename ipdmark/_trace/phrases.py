"""The wording that the table and the page share."""

from collections import Counter
from collections.abc import Iterator

from .._events.read import Detection, LoggedFlow, Sender
from .._flows.flow import endpoint, whereabouts
from .._text.times import clock, format_offset
from .._text.units import SECOND, format_bound, format_duration
from .._text.words import counted, who
from .answer import Answer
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
_NOTABLE_OFFSET = 2 * SECOND  # more than any path's delay


def ends(flow: LoggedFlow | Sender) -> tuple[str, str]:
    if isinstance(flow, Sender):
        return "host", flow.src_ip
    source = f"{flow.proto} {endpoint(flow.src_ip, flow.src_port or 0)}"
    return source, f"> {endpoint(flow.dest_ip, flow.dest_port or 0)}"


def flow(flow: LoggedFlow | Sender) -> str:
    return " ".join(ends(flow))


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


def origin_lines(span: Span) -> Iterator[str]:
    yield f"through {router(span)}" + (f", selector {span.mark.selector}" if span.mark.selector else "")
    start = "with no start logged" if span.start is None else clock(span.start)
    yield f"{verb(span)} {start}" + (", no end logged" if span.end is None else f" to {clock(span.end)}")
    if span.mark.hold is not None:
        yield f"with a hold of {format_duration(span.mark.hold)}"
    if request := span.request:
        yield f"asked for by {who(request.user, request.sudo_user)}" + (f": {request.reason}" if request.reason else "")


def cautions(attribution: Attribution) -> Iterator[str]:
    detection = attribution.detection
    texts = (_CAUTIONS.get(caution, caution) for caution in attribution.cautions)
    if detection.challenge:
        return texts
    doubt = "only have shared a queue with the origin" if detection.accuses else "carry the mark itself"
    return (f"{text}; this flow may {doubt}" for text in texts)


def totals(answer: Answer) -> str:
    if answer.question.unseen:
        return f"{counted(len(answer.unseen), 'mark')} never seen"
    counts = Counter(attribution.status for attribution in answer.attributions)
    parts = [", ".join(f"{counts[status]:,} {status}" for status in ("attributed", "ambiguous", "unknown"))]
    if proven := sum(each.proven for each in answer.attributions):
        parts.append(f"{proven:,} proven")
    parts += [counted(counts[status], status) for status in ("bystander", "sighting") if counts[status]]
    return "; ".join(parts)


def nothing_found(answer: Answer) -> str:
    asked = f" for {question}" if (question := str(answer.question)) else ""
    if answer.question.unseen:
        return f"No unseen marks in these logs{asked}."
    if answer.of_capture:
        return f"No tag was read from the capture{asked}."
    if asked:
        return f"No detections in these logs{asked}. --unseen lists the marks that no detector saw."
    return "No detections in these logs. Name a detector's log as well as the embedder's."
