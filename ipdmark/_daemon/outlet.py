"""Writes lines from a thread of its own, so that a full disk or a blocked pipe never stalls a daemon."""

import logging
import os
import select
import stat
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from .._text.errors import Error
from .._text.words import printable
from .gaps import Gap, Reminder, gap_from_now

_ROOM = 8 << 20  # bytes that may wait; lines beyond it are dropped
_BATCH = 1 << 20  # bytes in one write. Each write must win the GIL back, so small ones starve beside a busy thread.
_PATIENCE = 2.0  # seconds without progress after which the log counts as stuck
_RECORD_PATIENCE = 1.0  # seconds for which a caller waits to see its line written
_RETRY = 0.5  # seconds between tries to say that there was a gap, while nothing else is written
_NO_ROOM = "it takes them too slowly"
_STDOUT, _STDERR = 1, 2

log = logging.getLogger("ipdmark")


def open_for_events(path: str) -> int:
    if path == "-":
        return os.dup(_STDOUT)
    try:
        return os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK, 0o640)
    except OSError as error:
        raise Error(
            f"cannot open the event log {path}: {error.strerror}; create its folder or change `events`"
        ) from None


class Outlet:
    """A file is opened again once it has been moved or removed, so rotation needs no signal.

    `state_gap` gives the line that tells of lines that were dropped. It is written once the log works again.
    """

    _torn: bool  # the log ends within a line

    def __init__(self, path: str, state_gap: Callable[[Gap], str], descriptor: int | None = None) -> None:
        self.dropped = 0
        self.copy_to: Callable[[list[bytes]], None] | None = None  # is given each batch, written or not
        self._path, self._state_gap = path, state_gap
        self._use(open_for_events(path) if descriptor is None else descriptor)
        self._reminder = Reminder(path)
        self._changed = threading.Condition()
        self._lines: deque[bytes] = deque()
        self._waiting = 0  # bytes, with those that are being written
        self._taken = self._done = 0  # lines so far
        self._progress = time.monotonic()  # when a write last ended, or lines began to wait
        self._gap = self._reminder.read()
        self._refusal: str | None = None  # why the latest write failed
        threading.Thread(target=self._run, name="outlet", daemon=True).start()

    @property
    def failure(self) -> str | None:
        """Why lines do not reach the log just now."""
        if self._waiting and time.monotonic() - self._progress > _PATIENCE:
            return "it takes nothing"
        return self._refusal

    @property
    def fullness(self) -> float:
        """From 0 to 1. Those who can wait should leave room for those who cannot."""
        return self._waiting / _ROOM

    def put(self, line: str, wait: bool = False) -> None:
        """With `wait`, for use when no packets depend on the caller, it waits for room while the log moves."""
        data = line.encode()
        with self._changed:
            while wait and self._waiting + len(data) > _ROOM and self._waiting and not self.failure:
                self._changed.wait(_RETRY)
            if self._waiting + len(data) > _ROOM:
                self._drop(1, _NO_ROOM)
                return
            if not self._waiting:
                self._progress = time.monotonic()
            self._lines.append(data)
            self._waiting += len(data)
            self._taken += 1
            self._changed.notify_all()

    def record(self, line: str) -> bool:
        """Waits for the line to be written, and says whether it surely was."""
        with self._changed:
            dropped = self.dropped
            self.put(line)
            own = self._taken
            return self._changed.wait_for(lambda: self._done >= own, _RECORD_PATIENCE) and self.dropped == dropped

    def flush(self) -> None:
        with self._changed:
            while self._waiting and self._changed.wait(_PATIENCE):
                pass
            self.dropped += len(self._lines)
            self._lines.clear()

    def _drop(self, count: int, reason: str) -> None:
        self.dropped += count
        gap = gap_from_now(count, reason)
        self._gap = self._gap.joined(gap) if self._gap else gap

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines, _RETRY if self._gap else None)
                lines, size = self._take()
                gap, self._gap = self._gap, None
            self._follow_rotation()
            if gap and not self._write(self._state_gap(gap).encode()):
                self._reminder.clear()
                gap = None
            lost = self._write(b"".join(lines)) if lines else 0
            if self.copy_to and lines:
                self.copy_to(lines)
            if gap or lost:
                self._reminder.set(gap or gap_from_now(lost, ""))
            with self._changed:
                self._gap = gap.joined(self._gap) if gap else self._gap
                if lost:
                    self._drop(lost, self._refusal or "")
                self._waiting -= size
                self._done += len(lines)
                self._progress = time.monotonic()
                self._changed.notify_all()

    def _take(self) -> tuple[list[bytes], int]:
        lines: list[bytes] = []
        size = 0
        while self._lines and (not lines or size + len(self._lines[0]) < self._batch):
            lines.append(self._lines.popleft())
            size += len(lines[-1])
        return lines, size

    def _write(self, data: bytes) -> int:
        """Returns how many lines were not written whole."""
        rest = b"\n" + data if self._torn else data
        try:
            while rest:
                try:
                    written = os.write(self._descriptor, rest)
                except BlockingIOError:
                    select.select([], [self._descriptor], [])
                else:
                    self._torn = rest[written - 1 : written] != b"\n"
                    rest = rest[written:]
        except OSError as error:
            if not self._refusal and self._descriptor != _STDERR:
                log.error("cannot write events to %s: %s; they are dropped and counted", self._path, error.strerror)
            self._refusal = error.strerror
            return min(data.count(b"\n"), rest.count(b"\n"))
        self._refusal = None
        return 0

    def _use(self, descriptor: int) -> None:
        self._descriptor, self._identity = descriptor, os.fstat(descriptor)
        # In a pipe, another writer's bytes may land inside a larger write.
        self._batch = select.PIPE_BUF if stat.S_ISFIFO(self._identity.st_mode) else _BATCH
        self._torn = _ends_within_a_line(self._path)

    def _follow_rotation(self) -> None:
        with suppress(OSError):
            if self._path == "-" or os.path.samestat(os.stat(self._path), self._identity):
                return
        with suppress(Error):
            old = self._descriptor
            self._use(open_for_events(self._path))
            os.close(old)


def _ends_within_a_line(path: str) -> bool:
    """As a full disk or a power cut may have left it."""
    if path != "-" and os.path.isfile(path):
        with suppress(OSError), open(path, "rb") as file:
            file.seek(-1, os.SEEK_END)
            return file.read(1) != b"\n"
    return False


class LogOutlet(logging.Handler):
    """Log lines to standard error."""

    def __init__(self) -> None:
        super().__init__()
        self._outlet = Outlet("-", lambda gap: f"warning: {gap.lines} lines are missing here: {gap.reason}\n", _STDERR)

    def emit(self, record: logging.LogRecord) -> None:
        self._outlet.put(f"{record.levelname.lower()}: {printable(record.getMessage())}\n")

    def flush(self) -> None:
        self._outlet.flush()
