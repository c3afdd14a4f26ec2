"""An answer for a terminal: lines of at most 80 columns. No address is cut or folded."""

import re
import textwrap
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain

from .._text.times import FOREVER, clock
from .._text.units import format_bound, format_tag
from .._text.words import printable
from . import phrases, worth
from .answer import Answer, Findings
from .join import Attribution
from .paths import Path
from .spans import Span
from .spool import Entry, Sorter

_TABLE_WIDTH, _TAG_WIDTH, _ROLE_WIDTH = 80, 12, 9
_TEXT_WIDTH = _TABLE_WIDTH - _TAG_WIDTH - _ROLE_WIDTH  # the longest IPv6 address with its port takes 47 of these 59
_RULE = "-" * _TABLE_WIDTH
_NEXT_ROLE = "\n" + " " * _TAG_WIDTH
_NEXT_TEXT = _NEXT_ROLE + " " * _ROLE_WIDTH
_FLOW = re.compile(r"(\S+ \S+) (> \S+)")
_REMEMBERED = 1 << 14  # suspects, of whom a long listing names each many times

_ACCUSED, _PATHS, _BYSTANDERS, _SIGHTINGS = range(4)  # the sections
_SECTIONS = {"detection": _ACCUSED, "bystander": _BYSTANDERS, "sighting": _SIGHTINGS}
_HEADINGS = {
    _ACCUSED: "tag".ljust(_TAG_WIDTH + _ROLE_WIDTH) + "flow, host and time (UTC)",
    _PATHS: "Paths. Each has one origin, and then the places that saw it, nearest first.",
    _BYSTANDERS: "Bystanders. These flows are not accused. Each only echoes a marked flow, as from a shared queue, "
    "which shows where that flow passed.",
    _SIGHTINGS: "Sightings. These flows are not accused. Their timing shows that a challenged host's traffic passed "
    "that way, but they may only have shared a queue with it.",
}


class Table:
    def __init__(self, sorter: Sorter, all_paths: bool) -> None:
        """Without `all_paths`, those with one place are left out."""
        self._sorter, self._all_paths = sorter, all_paths
        self._sections: set[int] = set()  # that have entries
        self._has_doubts = False

    def add(self, findings: Findings) -> None:
        entries: list[Entry] = [
            ((_SECTIONS[each.detection.kind], each.detection.time, each.detection.tag), _entry(each))
            for each in findings.attributions
        ]
        entries += (((_ACCUSED, *span.order), _unseen(span)) for span in findings.unseen)
        paths = findings.paths if self._all_paths else findings.long_paths
        entries += (((_PATHS, *path.order), _path(path)) for path in paths)
        self._sections |= {order[0] for order, _ in entries}
        self._has_doubts = self._has_doubts or any(each.is_open_to_doubt for each in findings.attributions)
        self._sorter.add(entries)

    def texts(self, answer: Answer) -> Iterable[str]:
        """Each is some whole lines."""
        if not self._sections:
            return [_paragraph(phrases.nothing_found(answer)), *(f"\n{text}" for text in _coverage(answer))]
        for section in self._sections:
            advice = f"{_paragraph(worth.DETECTOR_NEEDS)}\n" if section == _ACCUSED and self._has_doubts else ""
            self._sorter.add([((section,), _paragraph(_HEADINGS[section])), ((section, FOREVER), f"\n{advice}")])
        after = (f"{text}\n" for text in _coverage(answer))
        return chain(self._sorter.texts(), after, [_paragraph(phrases.totals(answer))])


def _paragraph(text: str, indent: str = "", hanging: str = "") -> str:
    wrapper = textwrap.TextWrapper(_TABLE_WIDTH, indent, indent + hanging, break_on_hyphens=False)
    return wrapper.fill(printable(text)) + "\n"


def _coverage(answer: Answer) -> Iterator[str]:
    lists = [phrases.watching(answer)] if not answer.of_capture else []
    if answer.coverage.cautions:
        lists.append(["Cautions, with times in UTC:", *(f"{each.text}." for each in answer.coverage.cautions)])
    if answer.undecoded.total:
        lists.append(phrases.undecoded(answer))
    for heading, *items in lists:
        yield _paragraph(heading) + "".join(_paragraph(item, "  ", "  ") for item in items)


def _entry(attribution: Attribution) -> str:
    detection = attribution.detection
    accuses = detection.accuses
    role = "origin" if accuses else "passed"  # of the marked flows
    seen = _seen_lines(attribution)
    seen.append(f"at {detection.place}, {clock(detection.time)}")
    if clock_note := phrases.clock_note(detection):
        seen.append(clock_note)
    seen += worth.particulars(attribution)
    seen.append(f"false alarm bound {format_bound(detection.false_alarm)}")
    cells = [_cell("seen", seen)]
    for span in attribution.origins:
        cells.append(_cell(role, [phrases.flow(span.mark.flow), *phrases.origin_lines(span)]))
    if attribution.reason:
        cells.append(_cell(role, [f"none: {attribution.reason}"]))
    if attribution.cautions:
        cells += (_cell("caution", [caution]) for caution in phrases.cautions(attribution))
    if accuses:
        cells.append(_cell("note", [worth.note(attribution)]) if detection.challenge else _NOT_RULED_OUT)
    text = _block(detection.tag, attribution.status, cells)
    return text + _remedies(worth.suspects(attribution)) if accuses and not detection.challenge else text


@lru_cache(_REMEMBERED)
def _remedies(suspects: tuple[worth.Suspect, ...]) -> str:
    text = ""
    for router, commands in worth.by_router(suspects).items():
        text += " " * _TAG_WIDTH + _cell("", [f"To prove it, run on {router}:"]) + "\n"
        text += "".join(map(_command_lines, commands))
    return text


def _command_lines(command: str) -> str:
    """As a shell can take them. A command is too wide for the text's column, so it begins further left."""
    if len(command) <= _TABLE_WIDTH:
        return f"{' ' * min(_TABLE_WIDTH - len(command), _TAG_WIDTH)}{command}\n"
    lines = textwrap.wrap(command, _TEXT_WIDTH + _ROLE_WIDTH - len(" \\"), break_on_hyphens=False)
    return " " * _TAG_WIDTH + f" \\{_NEXT_ROLE}".join(lines) + "\n"


def _path(path: Path) -> str:
    cells = [_cell("origin", [phrases.flow(path.origin.mark.flow), f"through {phrases.router(path.origin)}"])]
    cells += (_cell(str(each.hop), [*_seen_lines(each), f"at {each.detection.place}"]) for each in path.hops)
    return _block(path.origin.mark.tag, "path", cells)


def _unseen(span: Span) -> str:
    cell = _cell("origin", [phrases.flow(span.mark.flow), *phrases.origin_lines(span)])
    return _block(span.mark.tag, "unseen", [cell])


def _block(tag: int, status: str, cells: list[str]) -> str:
    """The tag stands before the first line, and the status before the second."""
    first, _, rest = _NEXT_ROLE.join(cells).partition(_NEXT_ROLE)
    return f"{_RULE}\n{format_tag(tag).ljust(_TAG_WIDTH)}{first}\n{status.ljust(_TAG_WIDTH)}{rest}\n"


def _cell(role: str, texts: list[str]) -> str:
    for text in texts:
        if len(text) > _TEXT_WIDTH or not text.isprintable():
            texts = [line for text in texts for line in _folded(printable(text))]
            break
    return role.ljust(_ROLE_WIDTH) + _NEXT_TEXT.join(texts)


def _folded(text: str) -> list[str]:
    """A flow is folded before its arrow."""
    if len(text) <= _TEXT_WIDTH:
        return [text]
    if halves := _FLOW.fullmatch(text):
        return [line for half in halves.groups() for line in _folded(half)]
    return textwrap.wrap(text, _TEXT_WIDTH, break_on_hyphens=False)


def _seen_lines(attribution: Attribution) -> list[str]:
    flow, detection = phrases.flow(attribution.connection), attribution.detection
    return [flow, phrases.network(detection)] if detection.vlans or detection.tunnels else [flow]


_NOT_RULED_OUT = _cell("note", [worth.NOT_RULED_OUT])
