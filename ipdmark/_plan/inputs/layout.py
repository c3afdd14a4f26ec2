"""Finds a table's header and delimiter in its first lines."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..._text.errors import UsageError
from .cells import DATE, QUOTED, UNITS, is_rule, is_value, words

BLANKS, ONE_COLUMN = " ", "\0"  # delimiters: any run of blanks, and none
_BEFORE_HEADINGS = re.compile(r"^[# ]*(?:fields\t)?")  # the word is Zeek's
_QUOTED_START = 60  # characters of a file that has no heading


class Layout(NamedTuple):
    headings: list[str]
    delimiter: str
    start: int  # the first line of data


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == BLANKS:
        return (line.split() for line in lines)
    if delimiter == ONE_COLUMN:
        return ([line.strip().strip('"')] for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def with_header(lines: list[str], wanted: re.Pattern[str]) -> Layout | None:
    """A title may have the wanted word too, so the header is the last such line before the data."""
    found, column = None, 0
    for at, line in enumerate(lines[:-1]):
        if found and is_value(_cell(next(split([line], found.delimiter)), column)):
            break
        header = _BEFORE_HEADINGS.sub("", line)
        delimiter = _delimiter(header, lines[-1])
        headings, *rows = (next(split([text], delimiter), []) for text in (header, *lines[at + 1 :]))
        has_units = any(words(cell) in UNITS for cell in rows[0]) and not any(map(is_value, rows[0]))
        if has_units:
            headings = [f"{heading} {_cell(rows[0], n)}" for n, heading in enumerate(headings)]
        start = at + 1 + (has_units or is_rule(lines[at + 1], under_header=True))
        for n, heading in enumerate(headings):
            if wanted.search(words(heading)) and any(is_value(_cell(row, n)) for row in rows):
                found, column = Layout([heading.strip() for heading in headings], delimiter, start), n
    return found


def without_header(name: str, lines: list[str], example: str) -> Layout:
    if not all(map(is_value, lines)):
        raise UsageError(
            f'{name} has no heading like "{example}" with numbers under it; it starts {lines[0][:_QUOTED_START]!r}'
        )
    for line in lines:
        if not DATE.match(line) and re.search(r"\d[,\s]+\d", line):
            raise UsageError(
                f'{name} has no header to say whether {line[:QUOTED]!r} is one number or two; add one, like "{example}"'
            )
    return Layout([""], ONE_COLUMN, 0)


def _cell(row: list[str], column: int) -> str:
    return row[column].strip() if column < len(row) else ""


def _delimiter(header: str, row: str) -> str:
    bare = re.sub(r'"[^"]*"', "", header)
    for delimiter in "\t;,|":
        if delimiter in bare:
            return delimiter
    cells = row.split()
    spaced = len(header.split()) == len(cells) > 1 and all(map(is_value, cells))
    return BLANKS if spaced else ONE_COLUMN
