"""Columns of times and delays from a CSV, however a person or a spreadsheet saved it."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from itertools import islice

from .._errors import UsageError
from .._source import Source
from .._text import encoding_of
from .._units import MICROSECOND, MILLISECOND, SECOND

Warn = Callable[[str], None]

MAX_BYTES = 64 << 20
TIME = re.compile(r"^(?!.*\b(delta|gap|diff|zone)\b).*\b(times?|timestamps?|ts|t|epoch|arrivals?)\b")

_UNITS = {
    name: unit
    for unit, names in {
        1: "ns nsec nanos nanosecond nanoseconds",
        MICROSECOND: "us μs usec μsec micros microsecond microseconds",
        MILLISECOND: "ms msec millis millisecond milliseconds",
        SECOND: "s sec secs second seconds",
        60 * SECOND: "minutes",
    }.items()
    for name in names.split()
}
_IN_SECONDS = ("frame time epoch", "frame time relative")  # tshark's fields
_HEADER_WITHIN = 100
_BLANKS = frozenset(["", "-", "na", "n/a", "#n/a", "nan", "null", "none", "lost", "timeout"])
_CELL = re.compile(r"([-+]?[.,]?[0-9][0-9.,'’\s]*(?:e[-+]?[0-9]{1,2})?)\s*([^\W\d]*)")
_PLAIN = re.compile(r"-?[0-9]{1,19}(\.[0-9]{1,30})?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}})+([.,][0-9]*)?") for mark in ".,"}
_REMARK = re.compile(r"#(\s|#|$)|```")
_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d")


def read_whole(path: str) -> tuple[str, str]:
    """The name and text of a file or pipe, packed or not. Titles and labels may be in any code page."""
    source, data = Source(path), bytearray()
    with closing(source.chunks()) as chunks:
        for chunk in chunks:
            data += chunk
            if len(data) > MAX_BYTES:
                raise UsageError(f"{source.name} has more text than the limit of {MAX_BYTES >> 20} MiB")
    if source.damage:
        raise UsageError(f"cannot read {source.name}: {source.damage}")
    text = data.decode(encoding_of(bytes(data[:4])), "replace")
    if "\0" in text:
        raise UsageError(f"{source.name} is binary data of an unknown kind; save a spreadsheet as CSV")
    return source.name, text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def words(heading: str) -> str:
    """Spells Delay (ms), delay_ms and delayMs alike, as: delay ms."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading).casefold()
    return " ".join(re.findall(r"(?:[^\W_]|\ufffd)+", spaced))


class Sheet:
    """A table that has a column whose heading matches `wanted`, or only one column of bare numbers."""

    def __init__(self, name: str, text: str, wanted: re.Pattern[str], example: str) -> None:
        self._name, self._example = name, example
        lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t\xa0,;|"\ufeff')]
        if not lines:
            raise UsageError(f"{name} is empty")
        top = [line[:10_000].lstrip("\ufeff") for _, line in lines[:_HEADER_WITHIN]]
        self.headings, self._delimiter, start = _header(top, wanted) or _no_header(name, top, example)
        header = top[start - 1] if start else None  # files joined end to end repeat it
        body = [(n, line) for n, line in lines[start:] if not _REMARK.match(line) and line.lstrip("\ufeff") != header]
        if not body:
            raise UsageError(f"{name} has only remarks under its header")
        self._numbers = [n for n, _ in body]
        try:
            self._rows = list(_split((line for _, line in body), self._delimiter))
        except csv.Error as error:
            raise UsageError(f"{name} is not a CSV: {error}") from None
        if len(self._rows) != len(body):
            raise UsageError(f"{name} has a quotation mark that is not closed on its line")
        width = len(self.headings)
        for at, row in enumerate(self._rows):
            if len(row) > width and any(cell.strip() for cell in row[width:]):
                fix = "; with decimal commas, separate the columns by semicolons" * (self._delimiter == ",")
                raise self.mistake(at, f"{len(row)} cells under {width} headings{fix}")
            if len(row) < width:
                row += [""] * (width - len(row))
        self.main = self.column(wanted) or 0

    def column(self, wanted: re.Pattern[str], besides: int | None = None) -> int | None:
        found = [n for n, heading in enumerate(self.headings) if n != besides and wanted.search(words(heading))]
        if len(found) > 1:
            both = " and ".join(repr(self.headings[n]) for n in found[:2])
            raise UsageError(f"{self._name} has both {both}; keep the one to use and rename the other")
        return found[0] if found else None

    def cells(self, column: int) -> list[str]:
        return [row[column].strip() for row in self._rows]

    def mistake(self, row: int, problem: str) -> UsageError:
        return UsageError(f"{self._name}, line {self._numbers[row]}: {problem}")

    def durations(self, column: int, assume: Callable[[Decimal, bool], int | None]) -> list[int | None]:
        """Nanoseconds, and None for a blank. Where no unit is named, `assume` may give one.

        It gets the first value and whether any has a fraction.
        """
        cells, heading = self.cells(column), words(self.headings[column])
        named = {_UNITS[word] for word in heading.split() if word in _UNITS}
        unit = SECOND if heading in _IN_SECONDS else named.pop() if len(named) == 1 else None
        if "\ufffd" in heading and unit is None:
            raise UsageError(f"{self._name}: the unit in {self.headings[column]!r} is not UTF-8; write us")
        decimal = self._decimal_mark(cells)
        values: list[int | None] = []
        for row, cell in enumerate(cells):
            if unit and decimal == "." and _PLAIN.fullmatch(cell):
                value = round(Decimal(cell) * unit)
            elif cell.casefold() in _BLANKS:
                values.append(None)
                continue
            elif _DATE.match(cell):
                value = self._date(row, cell)
            else:
                number, own_unit = self._number(row, cell, decimal)
                if not own_unit:
                    unit = unit or assume(number, any(decimal in other for other in cells))
                if not (scale := own_unit or unit):
                    raise self.mistake(row, f'{cell!r} has no unit; put one in the header: "{self._example}"')
                value = round(number * scale)
            if abs(value) >= 2**61:
                raise self.mistake(row, f"{cell[:40]!r} is too large; check the column's unit")
            values.append(value)
        return values

    def _decimal_mark(self, cells: list[str]) -> str:
        """The mark that some value shows to be decimal, here or in another column."""
        if not any("," in cell for cell in cells) and self._delimiter != ";":
            return "."
        others = (cell.strip() for row in islice(self._rows, 1000) for cell in row)
        for cell in (*cells, *others):
            if (match := _CELL.fullmatch(cell.casefold())) and (marks := re.findall("[.,]", match[1])):
                if len(set(marks)) == 2 or (len(marks) == 1 and not _GROUPED[marks[0]].fullmatch(match[1].strip())):
                    return str(marks[-1])
                if len(marks) > 1 and _GROUPED[marks[0]].fullmatch(match[1].strip()):
                    return "." if marks[0] == "," else ","
        for row, cell in enumerate(cells):
            if "," in cell and self._delimiter not in (";", "\0"):
                raise self.mistake(row, f"the comma in {cell!r} may mark decimals or thousands; use a point")
        return "," if any("," in cell for cell in cells) else "."

    def _number(self, row: int, cell: str, decimal: str) -> tuple[Decimal, int | None]:
        """A cell's number, and its own unit if it has one."""
        match = _CELL.fullmatch(cell.casefold().replace("−", "-"))
        if not match or len(cell) > 60 or (match[2] and match[2] not in _UNITS):
            raise self.mistake(row, f"{cell[:40]!r} is not a number")
        digits, group = (
            re.sub(r"(?<=\d)['’\s](?=\d{3}(?!\d))", "", match[1].strip()),
            ".,".replace(decimal, ""),
        )
        if group in digits and not _GROUPED[group].fullmatch(digits):
            raise self.mistake(row, f"{cell!r} does not have the decimal mark of the other rows, {decimal!r}")
        try:
            return Decimal(digits.replace(group, "").replace(decimal, ".")), _UNITS.get(match[2])
        except ArithmeticError:
            raise self.mistake(row, f"{cell!r} is not a number") from None

    def _date(self, row: int, cell: str) -> int:
        try:
            moment = datetime.fromisoformat(cell)
        except ValueError:
            raise self.mistake(row, f"{cell[:40]!r} is not an ISO 8601 time") from None
        since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.fromtimestamp(0, UTC)
        return since // timedelta(microseconds=1) * MICROSECOND

    def times(self, column: int, warn: Warn) -> list[int]:
        """A column of times. With no unit named, Unix times show theirs, and fractions suggest seconds."""

        def assume(first: Decimal, fractions: bool) -> int | None:
            for unit in SECOND, MILLISECOND, MICROSECOND, 1:
                if 10**18 <= first * unit < 2**61 and (unit != SECOND or fractions):
                    return unit
            if fractions:
                warn(f'{self._name} names no unit for its times, so they are read as seconds ("time_s")')
            return SECOND if fractions else None

        times = self.durations(column, assume)
        if None in times:
            raise self.mistake(times.index(None), "the time is missing")
        return [time for time in times if time is not None]


def _header(lines: list[str], wanted: re.Pattern[str]) -> tuple[list[str], str, int] | None:
    """The headings, the delimiter and the first line of data. A title may have the wanted word too."""
    found, column = None, 0
    for at, line in enumerate(lines[:-1]):
        if found and _is_value(_cell(next(_split([line], found[1])), column)):
            break
        delimiter = _delimiter(line.lstrip("# "), lines[-1])
        headings, *rows = (next(_split([text], delimiter), []) for text in (line.lstrip("# "), *lines[at + 1 :]))
        has_units = any(words(cell) in _UNITS for cell in rows[0]) and not any(map(_is_value, rows[0]))
        if has_units:
            headings = [f"{heading} {_cell(rows[0], n)}" for n, heading in enumerate(headings)]
        for n, heading in enumerate(headings):
            if wanted.search(words(heading)) and any(_is_value(_cell(row, n)) for row in rows):
                found, column = ([heading.strip() for heading in headings], delimiter, at + 1 + has_units), n
    return found


def _no_header(name: str, lines: list[str], example: str) -> tuple[list[str], str, int]:
    if not all(map(_is_value, lines)):
        raise UsageError(f'{name} has no heading like "{example}" with numbers under it; it starts {lines[0][:60]!r}')
    for line in lines:
        if not _DATE.match(line) and re.search(r"\d[,\s]+\d", line):
            raise UsageError(
                f'{name} has no header to say whether {line[:40]!r} is one number or two; add one, like "{example}"'
            )
    return [""], "\0", 0


def _cell(row: list[str], column: int) -> str:
    return row[column].strip() if column < len(row) else ""


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        return (line.split() for line in lines)
    if delimiter == "\0":
        return ([line.strip().strip('"')] for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _delimiter(header: str, row: str) -> str:
    """A space stands for any run of blanks, and NUL for a single column."""
    bare = re.sub(r'"[^"]*"', "", header)
    for delimiter in "\t;,|":
        if delimiter in bare:
            return delimiter
    cells = row.split()
    spaced = len(header.split()) == len(cells) > 1 and all(map(_is_value, cells))
    return " " if spaced else "\0"


def _is_value(cell: str) -> bool:
    match = _CELL.fullmatch(cell.strip().casefold().replace("−", "-"))
    return bool((match and (not match[2] or match[2] in _UNITS)) or _DATE.match(cell.strip()))
