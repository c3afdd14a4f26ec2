"""An answer as one self-contained web page, for a colleague who does not know ipdmark."""

from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element, tostring

from .. import __version__
from .._files.source import Input
from .._text.times import clock
from .._text.units import format_duration, format_tag
from . import phrases, worth
from .answer import Answer, Path
from .certainty import certainty
from .headline import headlines
from .join import Attribution
from .markup import Child, node
from .spans import Span
from .timeline import timeline

MOST = 200  # entries in each list

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"  # the browser then loads nothing and runs nothing
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 60rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere; print-color-adjust: exact }
h1 { font-size: 1.6rem; margin-bottom: 0 }
h2 { font-size: 1.15rem; margin: 2rem 0 .5rem; border-bottom: 1px solid #d5dae1 }
code { font: .85rem ui-monospace, monospace }
small, .note { color: #566070 }
.finding { font-size: 1.2rem; background: #eef3fa; border-left: 4px solid #2458a6; padding: .75rem 1rem }
.worth { margin-top: .4rem }
.worth code { display: block; user-select: all }
.caution { background: #fff5df; border-left: 4px solid #b26b00; padding: .5rem 1rem }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: top; padding: .35rem .75rem .35rem 0; border-bottom: 1px solid #e8ebef }
.findings td:nth-child(1) { width: 36% }
.findings td:nth-child(2), .findings td:nth-child(3) { white-space: nowrap }
th { font-size: .85rem; color: #566070; overflow-wrap: normal }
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


def page(answer: Answer, now: int) -> str:
    shown, unseen = answer.attributions[:MOST], answer.unseen[:MOST]
    accused = [each for each in shown if each.detection.accuses]
    others = [each for each in shown if not each.detection.accuses]
    asked = f"Asked of {question}. " if (question := str(answer.question)) else ""
    body = node(
        "body",
        node("h1", "Flow trace"),
        node("p.note", f"{asked}Written {clock(now)} UTC by ipdmark {__version__}."),
        *(node("p.finding", sentence) for sentence in headlines(answer)),
        node("p.note", _method(answer)),
        *_cut_short(answer),
        *_section("Path", [_path(path) for path in answer.paths[:MOST]]),
        *_section("Timeline", [timeline(shown, unseen)] if shown or unseen else []),
        *_section("Detections", [_findings(accused, "Origin")] if accused else []),
        *_section("Not accused", [node("p", _NOT_ACCUSED), _findings(others, "What passed")] if others else []),
        *_section("Marks that were never seen", [_unseen(unseen)] if unseen else []),
        *_section("How sure this is", list(certainty([each.detection for each in answer.attributions]))),
        *_section("Cautions", list(_cautions(answer, shown)) or [node("p", "There are none.")]),
        *_section("Inputs", [_inputs(answer)]),
    )
    style = Element("style")
    style.text = _STYLE
    head = node(
        "head",
        node("meta", charset="utf-8"),
        node("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        node("meta", name="viewport", content="width=device-width, initial-scale=1"),
        node("title", "Flow trace"),
        style,
    )
    return f"<!DOCTYPE html>\n{tostring(node('html', head, body, lang='en'), 'unicode', method='html')}\n"


def _method(answer: Answer) -> str:
    return (
        "A router marked the timing of chosen flows or hosts with a secret, keyed tag, and logged each mark. "
        f"Detectors read such tags downstream. In all: {phrases.totals(answer)}."
    )


def _cut_short(answer: Answer) -> Iterator[Element]:
    if (count := len(answer.attributions) + len(answer.unseen)) > MOST:
        yield node(
            "p.caution", f"Only the first {MOST} of {count:,} entries are shown. Narrow the question for others."
        )


def _section(title: str, content: list[Element]) -> list[Element]:
    return [node("h2", title), *content] if content else []


def _lines(*lines: Child) -> Iterator[Child]:
    for number, line in enumerate(line for line in lines if line is not None):
        yield from [node("br"), line] if number else [line]


def _flow(span_or_attribution: Span | Attribution) -> Element:
    if isinstance(span_or_attribution, Span):
        return node("code", phrases.flow(span_or_attribution.mark.flow))
    seen = span_or_attribution.detection
    return node("code", f"{phrases.flow(seen.flow)} {phrases.network(seen)}".rstrip())


def _origin(span: Span) -> Iterator[Child]:
    return _lines(_flow(span), *(node("small", line) for line in phrases.origin_lines(span)))


def _when(attribution: Attribution) -> str:
    detection = attribution.detection
    return ", ".join(filter(None, [f"{clock(detection.time)} UTC", phrases.clock_note(detection)]))


def _path(path: Path) -> Element:
    title = node("b", f"Origin, with tag {format_tag(path.origin.mark.tag)}")
    hops = (
        node("li", *_lines(node("b", f"{each.hop}. {each.detection.place}"), _flow(each), node("small", _when(each))))
        for each in path.hops[:MOST]
    )
    return node("ol.path", node("li", title, node("br"), *_origin(path.origin)), *hops)


def _table(headings: Sequence[str], rows: Iterator[Sequence[Sequence[Child]]], name: str = "table") -> Element:
    head = node("tr", *(node("th", heading) for heading in headings))
    return node(name, head, *(node("tr", *(node("td", *cell) for cell in row)) for row in rows))


def _findings(attributions: Sequence[Attribution], role: str) -> Element:
    """`role` labels the marked flows."""

    def row(each: Attribution) -> list[list[Child]]:
        detection = each.detection
        seen = f"at {detection.place}", _when(each), *worth.particulars(detection)
        origins = (node("div", *_origin(span)) for span in each.origins[:MOST])
        more = f"and {len(each.origins) - MOST:,} more" if len(each.origins) > MOST else None
        return [
            list(_lines(_flow(each), *(node("small", line) for line in seen))),
            list(_lines(node("code", format_tag(detection.tag)), *(node("small", part) for part in _code(each)))),
            [node("code", phrases.bound(detection))],
            [node("b", each.status), node("div", each.reason), *origins, more, *_worth(each)],
        ]

    return _table(("Flow", "Tag", "Bound", role), map(row, attributions), "table.findings")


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
    for router, commands in worth.by_router(worth.remedies(attribution)[:MOST]).items():
        yield node("div.worth", node("small", f"To prove it, run on {router}:"), *(node("code", c) for c in commands))


def _unseen(spans: Sequence[Span]) -> Element:
    return _table(("Flow", "Tag"), ([list(_origin(s)), [node("code", format_tag(s.mark.tag))]] for s in spans))


def _cautions(answer: Answer, shown: Sequence[Attribution]) -> Iterator[Element]:
    for each in shown:
        for caution in phrases.cautions(each):
            yield node("p.caution", _flow(each), f" at {each.detection.place}: {caution}.")
    if unshown := sum(bool(each.cautions) for each in answer.attributions[MOST:]):
        yield node("p.caution", f"Of the findings that are not shown, {unshown:,} have cautions.")
    yield from (node("p.caution", f"While reading: {warning}.") for warning in answer.warnings)


def _inputs(answer: Answer) -> Element:
    def row(source: Input) -> list[list[Child]]:
        digest = source.sha256()  # first, since it may read on
        return [[source.name], [f"{source.position:,}"], [node("code", digest)]]

    return _table(("Name", "Bytes", "SHA-256"), map(row, answer.inputs))
