"""Logs that have been read once, in a temporary file: a mark's detection may come later, and a pipe never again."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._events.lines import whole_lines
from .._events.logs import LogReader, no_events
from .._events.plain import plain_event, plain_heartbeat
from .._events.read import Event
from .._files.source import Input
from .._text.errors import Warn
from .outline import HEALTH, REQUEST, ROW, SEEN, Rows, asked_bits, is_mark, outlined
from .question import Question
from .spool import Spool

Choice = Callable[[Rows], NDArray[np.bool_]]

_BATCH = 1 << 20  # characters
_ROWS_AT_ONCE = 1 << 12  # which fit a core's cache
_DEALT_AT_ONCE = 1 << 16  # rows
_PART = 2000  # findings, which take a few kilobytes each
_MIXING = 2654435761  # 2**32 over the golden ratio, so that tags in any pattern are spread evenly


class _Batch(NamedTuple):
    reader: LogReader
    lines_before: int
    place: int  # of its text


class Table:
    """Rows of `outline.ROW`."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._pieces: list[tuple[int, int]] = []  # each one's place and size

    def add(self, rows: Rows) -> None:
        if len(rows):
            self._pieces.append((self._spool.append(rows.tobytes()), rows.nbytes))

    def batches(self, least: int) -> Iterator[Rows]:
        stored, size = [], 0
        for piece in self._pieces:
            stored.append(self._spool.read(*piece))
            size += len(stored[-1])
            if size >= least * ROW.itemsize:
                yield np.frombuffer(b"".join(stored), ROW)
                stored, size = [], 0
        yield np.frombuffer(b"".join(stored), ROW)

    def rows(self, choice: Choice) -> Iterator[Rows]:
        return (chosen for rows in self.batches(_ROWS_AT_ONCE) if len(chosen := rows.compress(choice(rows))))

    def has(self, choice: Choice) -> bool:
        return next(self.rows(choice), None) is not None


class Index:
    """Each event's row, and its text.

    `rows` and `events` give the marks and findings, of the question's tag if it has one. What bears on any tag is
    kept `aside`: requests, and the bystanders once more, since they can give a caution. The rest are `notes`.
    """

    def __init__(self, spool: Spool, question: Question) -> None:
        self.has_marks = False  # of any tag
        self.aside, self.notes, self._tagged = Table(spool), Table(spool), Table(spool)
        self._spool, self._question = spool, question
        self._logs: list[tuple[Input, LogReader]] = []
        self._batches: list[_Batch] = []
        self._seen = self._named = 0  # rows
        self._unusable: set[int] = set()  # the places of events that proved so, and have been counted

    def add(self, source: Input) -> None:
        reader = LogReader(source.name)
        self._logs.append((source, reader))
        texts: list[str] = []
        size = 0
        for text in whole_lines(source):
            texts.append(text)
            size += len(text)
            if size >= _BATCH:
                self._keep(reader, "".join(texts))
                texts, size = [], 0
        self._keep(reader, "".join(texts))

    def _keep(self, reader: LogReader, lines: str) -> None:
        lines_before = reader.lines
        rows, text = outlined(lines, reader, self._question)
        rows["batch"] = len(self._batches)
        self.has_marks |= bool(is_mark(rows).any())
        is_tagged = rows["kind"] <= SEEN
        aside = rows.compress((rows["kind"] == REQUEST) | rows["bystander"])
        notes = rows.compress(rows["kind"] > REQUEST)
        if self._question.tag is not None:
            is_tagged &= rows["tag"] == self._question.tag
        tagged = rows.compress(is_tagged)
        if len(tagged) or len(aside) or len(notes):
            self._batches.append(_Batch(reader, lines_before, self._spool.append(text)))
            self._tagged.add(tagged)
            self.aside.add(aside)
            self.notes.add(notes)
            self._seen += int(np.count_nonzero(tagged["kind"] == SEEN))
            self._named += int(np.count_nonzero(tagged["named"] & asked_bits(self._question)))

    def parts(self) -> Iterator["Index"]:
        """Each has all the events of some tags, and few enough findings for memory, unless one tag has more."""
        most = self._named if self._question.unseen else min(self._seen, self._named)
        if (count := most // _PART + 1) == 1 or self._question.tag is not None:
            yield self
            return
        tables = [Table(self._spool) for _ in range(count)]
        for rows in self._tagged.batches(_DEALT_AT_ONCE):
            numbers = (rows["tag"] * np.uint32(_MIXING)).astype(np.int64) * count >> 32
            ends = np.bincount(numbers, minlength=count).cumsum()
            for table, dealt in zip(tables, np.split(rows.take(numbers.argsort(kind="stable")), ends), strict=False):
                table.add(dealt)
        for table in tables:
            part = copy.copy(self)
            part._tagged = table
            yield part

    def rows(self, choice: Choice) -> Iterator[Rows]:
        return self._tagged.rows(choice)

    def events(self, choice: Choice, table: Table | None = None) -> Iterator[Event]:
        return (event for rows in (table or self._tagged).rows(choice) for event in self.read(rows))

    def read(self, rows: Rows) -> Iterator[Event]:
        """Their events, checked in full."""
        columns = "batch", "line", "offset", "size", "kind", "plain", "tag", "start", "until"
        batches, read = self._batches, self._spool.reader()
        for batch, line, offset, size, kind, is_plain, tag, start, until in zip(
            *(rows[column].tolist() for column in columns), strict=True
        ):
            place = batches[batch].place + offset
            text = read(size, place)
            event: Event | None = None
            if is_plain:
                event = plain_heartbeat(text) if kind == HEALTH else plain_event(text, tag, start, until)
            if event is None and place not in self._unusable:
                event = batches[batch].reader.read_again(text.decode(), batches[batch].lines_before + line)
            if event is None:
                self._unusable.add(place)
            else:
                yield event

    @property
    def losses(self) -> list[str]:
        """Of records that the logs once held."""
        return [f"{reader.name}: {reader.loss}" for _, reader in self._logs if reader.loss]

    def tell_troubles(self, warn: Warn) -> None:
        troubles = (reader.trouble(source.damage) for source, reader in self._logs)
        for trouble in filter(None, troubles):
            if not any(reader.usable for _, reader in self._logs):
                raise no_events(trouble)
            warn(trouble)


@contextmanager
def indexed(sources: Sequence[Input], question: Question) -> Iterator[Index]:
    with closing(Spool()) as spool:
        index = Index(spool, question)
        for source in sources:
            index.add(source)
        yield index
