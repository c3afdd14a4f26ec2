"""Turns what PowerShell makes of `Test-Connection`, as a table, a list or JSON, into the CSV that it would export."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from ..._text.errors import UsageError
from .cells import is_rule
from .text import LINE_READ, Text

_DELAYS = "Latency", "ResponseTime", "RoundtripTime", "Time(ms)"
_KEPT = (*_DELAYS, "Status", "StatusCode", "Destination", "Address")
_DELAY = "|".join(map(re.escape, _DELAYS))
_TABLE = re.compile(rf"^.*(?:{_DELAY}).*\n(?:.*\(ms\).*\n)?-+(?: +-+)+ *$", re.MULTILINE)
_LIST = re.compile(rf"^(?:{_DELAY}) +: ", re.MULTILINE)
_JSON = re.compile(rf'^\s*\[.*?"(?:{_DELAY})":', re.DOTALL)

Record = dict[str, Any]


def as_csv(text: Text) -> Text | None:
    """None if it is none of these."""
    if _JSON.match(text.start):
        return _csv(text.name, _json_records(text))
    if table := _TABLE.search(text.start):
        return _csv(text.name, _table_records(text, table[0].split("\n")))
    return _csv(text.name, _list_records(text)) if _LIST.search(text.start) else None


def _csv(name: str, records: Iterable[Record]) -> Text:
    out, writer = io.StringIO(), None
    for record in records:
        if not writer:
            writer = csv.DictWriter(out, [key for key in _KEPT if key in record], extrasaction="ignore")
            writer.writeheader()
        writer.writerow(record)
    return Text(name, out.getvalue().replace("Time(ms)", "RoundtripTime", 1).encode(errors="replace"))


def _json_records(text: Text) -> list[Record]:
    def reduced(fields: Record) -> Record:
        return {key: fields[key] for key in _KEPT if key in fields and not isinstance(fields[key], dict | list)}

    try:
        records = json.loads(text.whole(), object_hook=reduced)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{text.name} is not JSON: {error}") from None
    return [record for record in records if isinstance(record, dict)]


def _table_records(text: Text, header: list[str]) -> Iterator[Record]:
    headings = [each for each in re.finditer(r"\S+", header[0]) if each[0] in _KEPT]
    title = "Destination: "
    destination = {}
    for line in text.lines():
        if line.strip().startswith(title):
            destination = {"Destination": line.strip().removeprefix(title)}
        elif line.strip() and line not in header and not is_rule(line):
            cells = list(re.finditer(r"\S+", line[:LINE_READ]))
            yield destination | {heading[0]: _cell_under(heading, cells) for heading in headings}


def _cell_under(heading: re.Match[str], cells: list[re.Match[str]]) -> str:
    """The word that reaches under the heading, since numbers stand to the right and text to the left."""
    return next((cell[0] for cell in cells if cell.start() < heading.end() and heading.start() < cell.end()), "")


def _list_records(text: Text) -> Iterator[Record]:
    record: Record = {}
    for line in text.lines():
        key, _, value = (part.strip() for part in line.partition(":"))
        if record and (not key or key in record):
            yield record
            record = {}
        if key in _KEPT:
            record[key] = value
    if record:
        yield record
