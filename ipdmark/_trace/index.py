"""Logs that have been read once, in a temporary file: a mark's detection may come later, and a pipe never again."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._events.lines import whole_lines
from .._events.logs import LogReader, no_events
from .._events.read import Event
from .._files.source import Input
from .._text.errors import Error, Warn
from .outline import REQUEST, ROW, Rows, is_mark, outlined
from .question import Question

Choice = Callable[[Rows], NDArray[np.bool_]]

_BATCH = 1 << 20  # characters
_IN_MEMORY = 4 << 20  # bytes, up to which no file is made


class _Batch(NamedTuple):
    reader: LogReader
    lines_before: int
    place: int  # in the file, where its rows are followed by their text
    rows: int


class Index:
    """Each event's row of `outline.ROW`, and its text.

    With a tag in the question, others are left out at once. Their bystanders stay, since they can give a caution.
    """

    def __init__(self, spool: IO[bytes], question: Question) -> None:
        self.has_marks = self.has_bystanders = False  # of any tag
        self._spool, self._question = spool, question
        self._logs: list[tuple[Input, LogReader]] = []
        self._batches: list[_Batch] = []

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
        self.has_marks |= bool(is_mark(rows).any())
        self.has_bystanders |= bool(rows["bystander"].any())
        if self._question.tag is not None:
            rows = rows.compress((rows["tag"] == self._question.tag) | (rows["kind"] == REQUEST) | rows["bystander"])
        if not len(rows):
            return
        try:
            self._batches.append(_Batch(reader, lines_before, self._spool.seek(0, os.SEEK_END), len(rows)))
            self._spool.write(rows.data)
            self._spool.write(text)
            self._spool.flush()
        except OSError as error:
            raise Error(f"cannot write in {tempfile.gettempdir()}: {error.strerror}; set TMPDIR") from None

    def _chosen(self, batch: _Batch, choice: Choice) -> Rows:
        self._spool.seek(batch.place)
        rows = np.frombuffer(self._spool.read(batch.rows * ROW.itemsize), ROW)
        return rows.compress(choice(rows))

    def rows(self, choice: Choice) -> Iterator[Rows]:
        return (rows for batch in self._batches if len(rows := self._chosen(batch, choice)))

    def events(self, choice: Choice) -> Iterator[Event]:
        """Those that are chosen, checked in full."""
        for batch in self._batches:
            for line, offset, size in self._chosen(batch, choice)[["line", "offset", "size"]].tolist():
                self._spool.seek(batch.place + batch.rows * ROW.itemsize + offset)
                if event := batch.reader.read_again(self._spool.read(size).decode(), batch.lines_before + line):
                    yield event

    def tell_troubles(self, warn: Warn) -> None:
        troubles = (reader.trouble(source.damage) for source, reader in self._logs)
        for trouble in filter(None, troubles):
            if not any(reader.usable for _, reader in self._logs):
                raise no_events(trouble)
            warn(trouble)


@contextmanager
def indexed(sources: Sequence[Input], question: Question) -> Iterator[Index]:
    with tempfile.SpooledTemporaryFile(_IN_MEMORY) as spool:
        index = Index(spool, question)
        for source in sources:
            index.add(source)
        yield index
