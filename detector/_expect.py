"""Keeps the expected tags in step with embedders' logs: followed as they grow, or read beside a capture."""

import heapq
import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from ipdmark._decode.expected import Expected, Marked
from ipdmark._events.health import Heartbeat
from ipdmark._events.lines import LineSplitter, whole_lines
from ipdmark._events.logs import LogReader, no_events
from ipdmark._events.read import Mark
from ipdmark._files.source import Source, distinct_sources
from ipdmark._files.unpack import CHUNK, packing_of
from ipdmark._mark.limits import MAX_EXPECTED
from ipdmark._text.errors import Error, Warn

_READ_AHEAD = 5000  # marks beyond a capture's time; an end that is read early can stand in for a start that is missing
_BEGINNING = 256  # bytes by which a file is known to have been emptied and written again
_FULL = f"more than {MAX_EXPECTED:,} marks are open at once; the oldest are left to the blind search"


class _Entry(NamedTuple):
    """A mark's start or end, or an embedder's start."""

    event: Mark | Heartbeat
    log: str


def _note(expected: Expected, entry: _Entry) -> None:
    """One host may run several embedders, so a router is known by its log too."""
    event, log = entry
    if isinstance(event, Heartbeat):
        expected.end_all((log, event.host), event.time)
        return
    mark = Marked(hash(event.flow), event.tag, event.key_id, event.steps or None, event.hold)
    if event.end is None:
        expected.begin(mark, event.time, (log, event.flow.host))
    else:
        expected.end(mark, event.start, event.end + (event.hold or 0))  # not its dwell, which the key decides


def _entries(reader: LogReader, text: str) -> Iterator[_Entry]:
    """Detections are passed over. A tag that the detector has itself proposed would bend its bound.

    So are the marks of a case, whose key no detector has.
    """
    log = reader.name.removesuffix(".1")  # as it was called before its rotation
    for event, _ in reader.read(text):
        if isinstance(event, Mark) and not event.case:
            yield _Entry(event, log)
        if isinstance(event, Heartbeat) and (event.daemon, event.state) == ("embedder", "start"):
            yield _Entry(event, log)


class StoredLogs:
    """Logs that are complete, in any order. They may be far longer than the marks that fit in memory."""

    def __init__(self, paths: Sequence[str], expected: Expected, warn: Warn) -> None:
        self._expected, self._warn = expected, warn
        self._events = heapq.merge(*map(self._read, distinct_sources(paths, warn)), key=lambda entry: entry.event.time)
        self._next = next(self._events, None)

    def cover(self, first: int, last: int) -> None:
        """Readies the expected tags for packets of these times."""
        expected, dropped = self._expected, self._expected.dropped
        expected.forget(first)
        while self._next and (self._next.event.time <= last + expected.margin or len(expected) < _READ_AHEAD):
            _note(expected, self._next)
            self._next = next(self._events, None)
        if expected.dropped and not dropped:
            self._warn(_FULL)

    def _read(self, source: Source) -> Iterator[_Entry]:
        reader, marks = LogReader(source.name), 0
        for lines in whole_lines(source):
            for entry in _entries(reader, lines):
                marks += isinstance(entry.event, Mark)
                yield entry
        if (trouble := reader.trouble(source.damage)) and not reader.usable:
            raise no_events(trouble)
        if trouble:
            self._warn(trouble)
        if not marks:
            self._warn(f"{source.name} holds no marks; the expected tags come from an embedder's log")


class _OpenLog:
    """One file, wherever it is moved to."""

    def __init__(self, path: str) -> None:
        self._file = open(path, "rb", 0, opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK))  # noqa: SIM115
        self.status = os.fstat(self._file.fileno())
        self._path = path
        self._restart()
        if not stat.S_ISREG(self.status.st_mode):
            self.close()
            raise Error(f"{path} is not a plain file, so it cannot be followed")

    def _restart(self) -> None:
        self._beginning, self._position = b"", 0
        self._splitter, self.reader = LineSplitter(), LogReader(self._path)

    def read(self) -> tuple[list[_Entry], bool]:
        """The entries of one more chunk, and whether there was one."""
        descriptor = self._file.fileno()
        beginning = os.pread(descriptor, _BEGINNING, 0)
        if packing := packing_of(beginning):
            raise Error(f"{self._path} is packed with {packing}, so it cannot be followed; unpack it")
        if os.fstat(descriptor).st_size < self._position or not beginning.startswith(self._beginning):
            self._restart()
        self._beginning = beginning
        chunk = os.pread(descriptor, CHUNK, self._position)
        self._position += len(chunk)
        return list(_entries(self.reader, self._splitter.whole_lines(chunk))), bool(chunk)

    @property
    def deleted(self) -> bool:
        return not os.fstat(self._file.fileno()).st_nlink

    def close(self) -> None:
        self._file.close()


class _Follower:
    """One path. After a rotation the old file is read on, since its writer may take a moment to notice."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._logs: list[_OpenLog] = []  # the rotated one first
        with suppress(OSError, Error):  # it holds the starts of the marks that have lasted since before
            self._logs.append(_OpenLog(f"{path}.1"))

    def read(self) -> tuple[list[_Entry], bool]:
        """Some entries, and whether more may be waiting."""
        for log in self._logs:
            try:
                entries, more = log.read()
            except (OSError, Error):
                self._drop(log)
                raise
            if more:
                return entries, True
        for log in [log for log in self._logs if log.deleted]:
            self._drop(log)
        if self._logs and os.path.samestat(os.stat(self._path), self._logs[-1].status):
            return [], False
        self._logs.append(_OpenLog(self._path))
        for log in self._logs[:-2]:
            self._drop(log)
        return self._logs[-1].read()

    @property
    def bad_lines(self) -> str | None:
        return next(filter(None, (log.reader.first_problem for log in reversed(self._logs))), None)

    def _drop(self, log: _OpenLog) -> None:
        self._logs.remove(log)
        log.close()

    def close(self) -> None:
        for log in self._logs[:]:
            self._drop(log)


class GrowingLogs:
    """Logs that are being written. A log that is missing or bad only leaves its marks to the blind search."""

    def __init__(self, paths: Sequence[str], expected: Expected, warn: Warn) -> None:
        self._expected, self._warn = expected, warn
        self._followers = {path: _Follower(path) for path in paths}
        self._said: dict[str, str | None] = {}  # by path, the latest trouble
        self.unreadable = 0  # logs, as of the latest poll

    def poll(self, now: int) -> bool:
        """Reads a bounded part of each log, and says whether more may be waiting."""
        expected, waiting = self._expected, False
        expected.forget(now)
        self.unreadable = 0
        for path, follower in self._followers.items():
            try:
                entries, more = follower.read()
            except (OSError, Error) as error:
                self.unreadable += 1
                cause = f"cannot read {path}: {error.strerror}" if isinstance(error, OSError) else str(error)
                self._say(path, f"{cause}; its tags are not expected until that changes")
                continue
            for entry in entries:
                _note(expected, entry)
            self._say(path, follower.bad_lines)
            waiting |= more
        self._say("", _FULL if expected.dropped else None)
        return waiting

    def _say(self, subject: str, trouble: str | None) -> None:
        if trouble and trouble != self._said.get(subject):
            self._warn(trouble)
        self._said[subject] = trouble

    def close(self) -> None:
        for follower in self._followers.values():
            follower.close()
