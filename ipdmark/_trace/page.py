"""An answer as one self-contained web page, for a colleague who does not know ipdmark."""

from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

from .. import __version__
from .._command.markup import Child, document, lines, node, section, table
from .._files.source import Input
from .._text.times import clock
from .._text.units import format_duration, format_tag
from . import phrases, worth
from .answer import Answer
from .certainty import certainty
from .digest import Digest
from .headline import headlines
from .join import Attribution
from .paths import Path
from .spans import Span
from .timeline import timeline

MOST = 200  # entries in each list

_STYLE = """
.worth { margin-top: .4rem }
.worth code { display: block; user-select: all }
.findings td:nth-child(1) { width: 36% }
.findings td:nth-child(2), .findings td:nth-child(3) { white-space: nowrap }
.path { list-style: none; padding: 0; margin: 1rem 0 1.5rem .5rem; break-inside: avoid }
.path li { position: relative; padding: 0 0 .9rem 1.4rem; border-left: 2px solid #b8c2d0 }
.path li:last-child { border-color: transparent; padding-bottom: 0 }
.path li::before { content: ""; position: absolute; left: -9px; top: 0; width: 16px; height: 16px; border-radius: 8px;
  background: #17785a }
.path li:first-child::before, .bar.mark { background: #2458a6 }
.path b { position: relative; top: -4px }
.timeline td:first-child { width: 42% }
.axis { display: flex; justify-content: space-between; gap: 1rem }
.lane { position: relative; height: 14px; margin: 5px 3px 0 0; background: #f1f3f6 }
.bar { position: absolute; height: 14px; min-width: 3px; background: #17785a }
.bar.bystander { background: #8a93a1 }
.bar.open { background: repeating-linear-gradient(135deg, #2458a6 0 6px, #8fb0e0 6px 12px) }
"""
_NOT_ACCUSED = (
    "These flows show where marked traffic passed. Sharing a queue with it is enough for that, so they accuse nobody."
)


def page(answer: Answer, digest: Digest, now: int) -> str:
    shown, unseen = digest.attributions[:MOST], digest.unseen[:MOST]
    accused = [each for each in shown if each.detection.accuses]
    others = [each for each in shown if not each.detection.accuses]
    asked = f"Asked of {question}. " if (question := str(answer.question)) else ""
    body = node(
        "body",
        node("h1", "Flow trace"),
        node("p.note", f"{asked}Written {clock(now)} UTC by ipdmark {__version__}."),
        *(node("p.finding", sentence) for sentence in headlines(answer, digest)),
        *_may_have_missed(answer),
        node("p.note", _method(answer)),
        *_cut_short(answer),
        *section("Path", [_path(path) for path in digest.paths[:MOST]]),
        *section("Timeline", [timeline(shown, unseen)] if shown or unseen else []),
        *section("Detections", [_findings(accused, "Origin")] if accused else []),
        *section("Not accused", [node("p", _NOT_ACCUSED), _findings(others, "What passed")] if others else []),
        *section("Marks that were never seen", [_unseen(unseen)] if unseen else []),
        *section("Sensors", [] if answer.of_capture else _listed(phrases.watching(answer))),
        *section("Not decoded", _listed(phrases.undecoded(answer)) if answer.undecoded.total else []),
        *section("How sure this is", list(certainty(list(digest.weakest.values())))),
        *section("Cautions", list(_cautions(answer, digest, shown)) or [node("p", "There are none.")]),
        *section("Inputs", [_inputs(answer)]),
    )
    return document("Flow trace", _STYLE, body)


def _method(answer: Answer) -> str:
    return (
        "A router marked the timing of chosen flows or hosts with a secret, keyed tag, and logged each mark. "
        f"Detectors read such tags downstream. In all: {phrases.totals(answer)}."
    )


def _may_have_missed(answer: Answer) -> Iterator[Element]:
    if answer.coverage.cautions:
        yield node("p.caution", "This may not be the whole answer. Read the cautions below.")


def _listed(texts: Sequence[str]) -> list[Element]:
    """The first is a heading."""
    return [node("p", texts[0]), node("ul", *(node("li", text) for text in texts[1:]))]


def _cut_short(answer: Answer) -> Iterator[Element]:
    if (count := answer.statuses.total()) > MOST:
        yield node(
            "p.caution", f"Only the first {MOST} of {count:,} entries are shown. Narrow the question for others."
        )


def _flow(span_or_attribution: Span | Attribution) -> Element:
    if isinstance(span_or_attribution, Span):
        return node("code", phrases.flow(span_or_attribution.mark.flow))
    seen = span_or_attribution
    return node("code", f"{phrases.flow(seen.connection)} {phrases.network(seen.detection)}".rstrip())


def _origin(span: Span) -> Iterator[Child]:
    return lines(_flow(span), *(node("small", line) for line in phrases.origin_lines(span)))


def _when(attribution: Attribution) -> str:
    detection = attribution.detection
    return ", ".join(filter(None, [f"{clock(detection.time)} UTC", phrases.clock_note(detection)]))


def _path(path: Path) -> Element:
    title = node("b", f"Origin, with tag {format_tag(path.origin.mark.tag)}")
    hops = (
        node("li", *lines(node("b", f"{each.hop}. {each.detection.place}"), _flow(each), node("small", _when(each))))
        for each in path.hops[:MOST]
    )
    return node("ol.path", node("li", title, node("br"), *_origin(path.origin)), *hops)


def _findings(attributions: Sequence[Attribution], role: str) -> Element:
    """`role` labels the marked flows."""

    def row(each: Attribution) -> list[list[Child]]:
        detection = each.detection
        seen = f"at {detection.place}", _when(each), *worth.particulars(each)
        origins = (node("div", *_origin(span)) for span in each.origins[:MOST])
        more = f"and {len(each.origins) - MOST:,} more" if len(each.origins) > MOST else None
        return [
            list(lines(_flow(each), *(node("small", line) for line in seen))),
            list(lines(node("code", format_tag(detection.tag)), *(node("small", part) for part in _code(each)))),
            [node("code", phrases.bound(detection))],
            [node("b", each.status), node("div", each.reason), *origins, more, *_worth(each)],
        ]

    return table(("Flow", "Tag", "Bound", role), map(row, attributions), "table.findings")


def _code(attribution: Attribution) -> Iterator[str]:
    key_id, steps, hold = attribution.detection.code
    if key_id:
        yield f"key {key_id}"
    yield from (f"step {format_duration(step)}" for step in steps)
    if hold is not None:
        yield f"hold {format_duration(hold)}"


def _worth(attribution: Attribution) -> Iterator[Element]:
    if attribution.is_open_to_doubt:
        yield node("div.worth", worth.NOT_RULED_OUT)
    elif attribution.detection.accuses:
        yield node("div.worth", worth.note(attribution))
    for router, commands in worth.by_router(worth.suspects(attribution)[:MOST]).items():
        yield node("div.worth", node("small", f"To prove it, run on {router}:"), *(node("code", c) for c in commands))


def _unseen(spans: Sequence[Span]) -> Element:
    return table(("Flow", "Tag"), ([list(_origin(s)), [node("code", format_tag(s.mark.tag))]] for s in spans))


def _cautions(answer: Answer, digest: Digest, shown: Sequence[Attribution]) -> Iterator[Element]:
    if not (answer.coverage.is_known or answer.of_capture):
        yield node("p.caution", "No sensor is known to have been watching, so what is not here may have been missed.")
    yield from (node("p.caution", f"{each.text}.") for each in answer.coverage.cautions if each.kind != "lost_records")
    for each in shown:
        for caution in phrases.cautions(each):
            yield node("p.caution", _flow(each), f" at {each.detection.place}: {caution}.")
    if unshown := digest.cautioned - sum(bool(each.cautions) for each in shown):
        yield node("p.caution", f"Of the findings that are not shown, {unshown:,} have cautions.")
    yield from (node("p.caution", f"While reading: {warning}.") for warning in answer.warnings)


def _inputs(answer: Answer) -> Element:
    def row(source: Input) -> list[list[Child]]:
        digest = source.sha256()  # first, since it may read on
        return [[source.name], [f"{source.position:,}"], [node("code", digest)]]

    return table(("Name", "Bytes", "SHA-256"), map(row, answer.inputs))
