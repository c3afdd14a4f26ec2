"""A quick first reading of a log: of each event, just enough to tell whether it bears on a question.

`outline.h` reads sound events in the daemons' own spelling. Any other line goes to `LogReader`, which forgives more and
names each fault, and what it finds is spelled anew for `outline.h`.
"""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._events.lines import HOLE, without_prefix
from .._events.logs import LogReader
from .._events.read import Detection, Event, Mark, Request, Undecoded
from .._events.write import CHALLENGE, timestamp
from .._text.units import MILLISECOND, SECOND, format_tag
from ._outline import outline
from .question import Question, without_zone

START, END, SEEN, REQUEST, UNDECODED, HEALTH, _OTHER, _UNCLEAR = range(8)
HOST, PORT, COMMUNITY_ID = 1, 2, 4  # the bits of `named`
ROW = np.dtype(
    [
        ("flow", "i8"),  # a hash of its tag, addresses and ports; for a request, of its host and name
        ("pair", "i8"),  # a hash that a mark's start and end have in common; for a detection, of its ends alone
        ("code", "i8"),  # a hash of a mark's key, steps and hold
        ("start", "i8"),  # 0 for an end that gives none
        ("until", "i8"),  # the latest that a marked packet can have left, or else the event's time
        ("tag", "u4"),
        ("line", "u4"),  # in its batch, from 1
        ("offset", "u4"),  # of its text there
        ("size", "u4"),
        ("batch", "u4"),  # which `index` fills in
        ("kind", "u1"),
        ("named", "u1"),  # a bit for each part of the question that it may meet, or that is not asked
        ("bystander", "?"),
        ("plain", "?"),  # it is in the daemons' own spelling
    ],
    align=True,
)
Rows = NDArray[np.void]

_NO_PORT = -1


def is_mark(rows: Rows) -> NDArray[np.bool_]:
    """Which are a mark's start or end."""
    return np.asarray(rows["kind"] <= END)


def asked_bits(question: Question) -> int:
    """Those of `named` that the question has. With none, one that every row has."""
    asked = {HOST: question.host, PORT: question.port, COMMUNITY_ID: question.community_id}
    return sum(bit for bit, value in asked.items() if value is not None) or HOST


def request_hash(host: str | None, name: str | None) -> int:
    return hash((host, name))


def outlined(text: str, reader: LogReader, question: Question) -> tuple[Rows, bytes]:
    """Takes the reader's next whole lines. Gives the rows of the events that tracing needs, and the text of those."""
    if not text or text.isspace():
        reader.lines += text.count("\n")
        return np.empty(0, ROW), b""
    if not text.lstrip().startswith("{"):  # as from a journal
        text = "\n".join(map(_bare, text.split("\n")))
    encoded, before = text.encode(), reader.lines
    lines = int(np.count_nonzero(np.frombuffer(encoded, np.uint8) == ord("\n")))  # ten times as quick as `count`
    rows = _rows(encoded, lines, question)
    if "\ufffd" in text:  # of which the reader warns
        rows["kind"] = _UNCLEAR
    reader.usable += int(np.count_nonzero(rows["kind"] != _UNCLEAR))

    # What the reader finds in the unclear lines is added behind the text, where their new rows point.
    found = [rows.compress(rows["kind"] < _OTHER)]
    pieces, size = [encoded], len(encoded)
    for line, offset, length in rows[rows["kind"] == _UNCLEAR][["line", "offset", "size"]].tolist():
        reader.lines = before + line - 1
        for event, written in reader.read(encoded[offset : offset + length + 1].decode()):
            pieces.append(written.encode())
            row = _row_of(event, question)
            row["line"], row["offset"], row["size"], row["plain"] = line, size, len(pieces[-1]), False
            found.append(row)
            size += len(pieces[-1])
    reader.lines = before + lines
    return joined(found), b"".join(pieces)


def joined(batches: Iterable[Rows]) -> Rows:
    """Much quicker than `numpy.concatenate`, which copies records a field at a time."""
    return np.frombuffer(bytearray().join(rows.data for rows in batches), ROW)


def _bare(line: str) -> str:
    return bare if HOLE not in line and (bare := without_prefix(line)).startswith("{") else line


def _rows(lines: bytes, count: int, question: Question) -> Rows:
    rows = np.empty(count, ROW)
    port = _NO_PORT if question.port is None else question.port
    community_id = json.dumps(question.community_id).encode() if question.community_id else b""
    return rows[: outline(lines, *question.addresses, port, community_id, rows)]


def _row_of(event: Event, question: Question) -> Rows:
    """The hashes must be those of `outline.h`. So it reads the event as one of time 0, which is then mended."""
    if isinstance(event, Detection):
        row = _respelled(event, event.kind, {}, question)
        row["start"], row["until"] = event.start, event.time
    elif isinstance(event, Mark):
        row = _respelled(event, "mark_start", _code_fields(event), question)
        row["start"] = row["until"] = event.start or 0
        row["pair"] ^= row["start"] // MILLISECOND
        if event.end is not None:
            row["kind"], row["until"] = END, event.end + max(event.max_dwell, 0)
    else:
        row = np.zeros(1, ROW)
        row["kind"], row["until"] = UNDECODED if isinstance(event, Undecoded) else HEALTH, event.time
        if isinstance(event, Request):
            row["kind"], row["flow"] = REQUEST, request_hash(event.host, event.name)
    return row


def _code_fields(mark: Mark) -> dict[str, object]:
    """As a daemon spells them."""
    steps = [step / SECOND for step in mark.steps]
    ladder = {"ladder_seconds": steps} if len(steps) > 1 or min(steps, default=0) < 0 else {}
    fields: dict[str, object] = {"key_id": mark.key_id, "step_seconds": abs(min(steps)) if steps else None, **ladder}
    if mark.hold is None:
        return fields
    return fields | {"scheme": CHALLENGE, "hold_seconds": mark.hold / SECOND, "per": mark.per}


def _respelled(event: Mark | Detection, kind: str, details: dict[str, object], question: Question) -> Rows:
    fields: dict[str, Any] = event.flow._asdict()
    fields |= {"timestamp": timestamp(0), "event_type": kind, "community_id": event.community_id}
    fields |= {side: without_zone(fields[side]) for side in ("src_ip", "dest_ip") if side in fields}
    line = json.dumps(fields | {kind: details | {"tag": format_tag(event.tag)}})
    row = _rows(f"{line}\n".encode(), 1, question)
    assert row["kind"] < REQUEST
    return row
