"""An answer for a terminal."""

import textwrap
from collections.abc import Iterator
from itertools import zip_longest

from .._events.read import Detection, LoggedFlow, Sender
from .._text.times import clock
from .._text.units import format_tag
from .._text.words import printable
from . import phrases, worth
from .answer import Answer, Path
from .join import Attribution
from .spans import Span

Cells = list[tuple[str, str]]  # a role and a text for each line

_TABLE_WIDTH, _TAG_WIDTH, _ROLE_WIDTH = 80, 12, 9
_TEXT_WIDTH = _TABLE_WIDTH - _TAG_WIDTH - _ROLE_WIDTH  # the longest IPv6 address with its port takes 47 of these 59

_BYSTANDERS = (
    "Bystanders. These flows are not marked and are not accused. Each shared a queue with a marked flow, which shows "
    "where that flow passed."
)
_SIGHTINGS = (
    "Sightings. These flows are not accused. Their timing shows that a challenged host's traffic passed that way, "
    "but they may only have shared a queue with it."
)


def table(answer: Answer) -> Iterator[str]:
    """Lines of at most 80 columns. No address is cut or folded."""
    if not (answer.attributions or answer.unseen):
        yield from _paragraph(phrases.nothing_found(answer))
        return
    carriers = answer.carriers
    paths = [path for path in answer.paths if len(path.hops) > 1 or answer.question.tag is not None]
    if carriers or answer.unseen:
        yield _row("tag", "", "flow, host and time (UTC)")
        for attribution in carriers:
            yield from _entry(attribution, "origin")
        for span in answer.unseen:
            yield from _block(span.mark.tag, "unseen", _origin("origin", span))
        yield ""
    if any(each.is_open_to_doubt for each in carriers):
        yield from [*_paragraph(worth.DETECTOR_NEEDS), ""]
    if paths:
        yield "Paths. Each has one origin, and then the places that saw it, nearest first."
        for path in paths:
            yield from _path(path)
        yield ""
    yield from _not_accused(_BYSTANDERS, answer.bystanders)
    yield from _not_accused(_SIGHTINGS, answer.sightings)
    yield from _paragraph(phrases.totals(answer))


def _paragraph(text: str) -> list[str]:
    return textwrap.wrap(text, _TABLE_WIDTH, break_on_hyphens=False)


def _not_accused(heading: str, attributions: list[Attribution]) -> Iterator[str]:
    if attributions:
        yield from _paragraph(heading)
        for attribution in attributions:
            yield from _entry(attribution, "passed")
        yield ""


def _entry(attribution: Attribution, role: str) -> Iterator[str]:
    """`role` labels the marked flows."""
    detection = attribution.detection
    where = f"at {detection.place}, {clock(detection.time)}", phrases.clock_note(detection) or ""
    bound = f"false alarm bound {phrases.bound(detection)}"
    cells = _cells("seen", [*_seen_lines(detection), *where, *worth.particulars(detection), bound])
    for span in attribution.origins:
        cells += _origin(role, span)
    if attribution.reason:
        cells += _cells(role, [f"none: {attribution.reason}"])
    for caution in phrases.cautions(attribution):
        cells += _cells("caution", [caution])
    if detection.accuses:
        cells += _cells("note", [worth.note(attribution) if detection.challenge else worth.NOT_RULED_OUT])
    yield from _block(detection.tag, attribution.status, cells)
    for router, commands in worth.by_router(worth.remedies(attribution)).items():
        yield from (_row("", *cell) for cell in _cells("", [f"To prove it, run on {router}:"]))
        for command in commands:
            yield from _command_lines(command)


def _command_lines(command: str) -> list[str]:
    """As a shell can take them. A command is too wide for the text's column, so it begins further left."""
    if (room := _TABLE_WIDTH - len(command)) >= 0:
        return [" " * min(room, _TAG_WIDTH) + command]
    *lines, last = textwrap.wrap(command, _TEXT_WIDTH + _ROLE_WIDTH - len(" \\"), break_on_hyphens=False)
    return [" " * _TAG_WIDTH + line for line in (*(f"{line} \\" for line in lines), last)]


def _path(path: Path) -> Iterator[str]:
    cells = _cells("origin", [*_flow_lines(path.origin.mark.flow), f"through {phrases.router(path.origin)}"])
    for each in path.hops:
        cells += _cells(str(each.hop), [*_seen_lines(each.detection), f"at {each.detection.place}"])
    return _block(path.origin.mark.tag, "path", cells)


def _origin(role: str, span: Span) -> Cells:
    return _cells(role, [*_flow_lines(span.mark.flow), *phrases.origin_lines(span)])


def _block(tag: int, status: str, cells: Cells) -> Iterator[str]:
    yield "-" * _TABLE_WIDTH
    for first, cell in zip_longest([format_tag(tag), status], cells, fillvalue=""):
        yield _row(first, *cell)


def _row(first: str, role: str = "", text: str = "") -> str:
    return f"{first:{_TAG_WIDTH}}{role:{_ROLE_WIDTH}}{text}"


def _cells(role: str, texts: list[str]) -> Cells:
    folded = [line for text in texts for line in _folded(printable(text))]
    return list(zip_longest([role], folded, fillvalue=""))


def _folded(text: str) -> list[str]:
    return [text] if 0 < len(text) <= _TEXT_WIDTH else textwrap.wrap(text, _TEXT_WIDTH, break_on_hyphens=False)


def _seen_lines(detection: Detection) -> list[str]:
    return [*_flow_lines(detection.flow), phrases.network(detection)]


def _flow_lines(flow: LoggedFlow | Sender) -> list[str]:
    source, destination = phrases.ends(flow)
    return [f"{source} {destination}"] if len(source + destination) < _TEXT_WIDTH else [source, destination]
