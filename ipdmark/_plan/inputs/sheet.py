"""The rows of a CSV, however a person or a spreadsheet saved it, a few thousand at a time."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from ..._text.errors import UsageError
from . import layout
from .cells import is_rule, words
from .text import Text

_HEADER_WITHIN = 100  # lines
_LONGEST_HEADER = 10_000  # characters
_BATCH_CHARACTERS = 1 << 17
_MAX_COLUMNS = 1000
_REMARK = re.compile(r"#(\s|#|$|TYPE |(set_)?separator|empty_field|unset_field|path\t|open\t|close\t|types\t)|```")


class Batch(NamedTuple):
    lines: list[int]  # their numbers
    rows: list[list[str]]

    def cells(self, column: int) -> list[str]:
        return [row[column].strip() for row in self.rows]


class Sheet:
    """A table that has a column whose heading matches `wanted`, or only one column of bare numbers."""

    def __init__(self, text: Text, wanted: re.Pattern[str], example: str) -> None:
        self.name, self.example, self._text = text.name, example, text
        top = islice(self._filled_lines(), _HEADER_WITHIN)
        self._top = [line[:_LONGEST_HEADER].lstrip("\ufeff") for _, line in top]
        if not self._top:
            raise UsageError(f"{self.name} is empty")
        found = layout.with_header(self._top, wanted) or layout.without_header(self.name, self._top, example)
        self.headings, self.delimiter, self._start = found
        if len(self.headings) > _MAX_COLUMNS:
            raise UsageError(f"{self.name} has more columns than the limit of {_MAX_COLUMNS:,}")
        if not next(self.batches(), None):
            raise UsageError(f"{self.name} has only remarks under its header")

    def _filled_lines(self) -> Iterator[tuple[int, str]]:
        for number, line in enumerate(self._text.lines(), 1):
            if (filled := line.strip(' \t\xa0,;|"\ufeff')) and not (filled[0] in "-=:+" and is_rule(filled)):
                yield number, line

    def batches(self) -> Iterator[Batch]:
        """Each row has a cell for every heading."""
        above = (line for line in reversed(self._top[: self._start]) if not is_rule(line, under_header=True))
        header = next(above, None)  # files joined end to end repeat it
        numbers: list[int] = []
        lines: list[str] = []
        size = 0
        for number, line in islice(self._filled_lines(), self._start, None):
            if (line[0] in "#`" and _REMARK.match(line)) or line.lstrip("\ufeff") == header:
                continue
            numbers.append(number)
            lines.append(line)
            size += len(line) + len(self.headings)
            if size >= _BATCH_CHARACTERS:
                yield self._batch(numbers, lines)
                numbers, lines, size = [], [], 0
        if lines:
            yield self._batch(numbers, lines)

    def _batch(self, numbers: list[int], lines: list[str]) -> Batch:
        try:
            *rows, _ = layout.split([*lines, "end"], self.delimiter)  # which a quotation that is left open swallows
        except csv.Error as error:
            raise UsageError(f"{self.name} is not a CSV: {error}") from None
        if len(rows) != len(lines):
            raise UsageError(f"{self.name} has a quotation mark that is not closed on its line")
        width = len(self.headings)
        for number, row in zip(numbers, rows, strict=True):
            if len(row) < width:
                row += [""] * (width - len(row))
            elif len(row) > width and any(cell.strip() for cell in row[width:]):
                fix = "; with decimal commas, separate the columns by semicolons" if self.delimiter == "," else ""
                raise self.mistake(number, f"{len(row)} cells under {width} headings{fix}")
        return Batch(numbers, rows)

    def columns(self, wanted: re.Pattern[str]) -> list[int]:
        return [n for n, heading in enumerate(self.headings) if wanted.search(words(heading))]

    def column(self, wanted: re.Pattern[str], besides: int | None = None) -> int | None:
        found = [n for n in self.columns(wanted) if n != besides]
        if len(found) > 1:
            both = " and ".join(repr(self.headings[n]) for n in found[:2])
            raise UsageError(f"{self.name} has both {both}; keep the one to use and rename the other")
        return found[0] if found else None

    def cells(self, column: int) -> Iterator[tuple[int, str]]:
        """With their line numbers, in a pass of their own."""
        for batch in self.batches():
            yield from zip(batch.lines, batch.cells(column), strict=True)

    def may_have_commas_in_cells(self) -> bool:
        return b"," in self._text.content and (self.delimiter != "," or b'"' in self._text.content)

    def mistake(self, line: int, problem: str) -> UsageError:
        return UsageError(f"{self.name}, line {line}: {problem}")
