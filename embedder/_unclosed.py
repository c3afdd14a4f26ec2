"""The marks that the event log has open, kept in a file so that the start after a crash can close them.

The log itself cannot serve: it may be a pipe, and a long mark's start may have been rotated away. So each `mark_start`
and `mark_end` that goes to the log is appended here too, and those that cancel out are weeded now and then.
"""

import json
import os
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from queue import Empty, SimpleQueue
from threading import Thread

from ipdmark._daemon.outlet import Outlet, log
from ipdmark._events.write import timestamp
from ipdmark._files.outputs import replacing
from ipdmark._text.units import MINUTE

_MARK = re.compile(rb'("src_ip": [^{]*)"mark_(start|end)": \{"tag": "(\w+)".*\n')
_SMALL = 1 << 20  # bytes that are not worth weeding
_BUFFER = 1 << 20  # bytes read at once, since each read must win the GIL back
_TOUCH_SECONDS = 10  # the file's time says when the daemon last lived
_OUTLIVED = MINUTE  # by at most so much: the above, and what a power cut takes from the page cache
_PARTING_SECONDS = 5
_ONLY_AT_THE_START = "budget_seconds", "rule", "mark_for_seconds", "rest_for_seconds"


def crash_end(start: bytes, last_packet: int, now: int) -> str:
    fields = json.loads(start)
    details = {name: value for name, value in fields.pop("mark_start").items() if name not in _ONLY_AT_THE_START}
    began = fields["timestamp"]
    details |= {"reason": "crash", "start": began, "last_packet": max(began, timestamp(last_packet))}
    return json.dumps(fields | {"timestamp": timestamp(now), "event_type": "mark_end", "mark_end": details}) + "\n"


class Unclosed:
    def __init__(self, path: str) -> None:
        self._path = path
        self._batches = SimpleQueue[list[bytes] | None]()
        self._thread = Thread(target=self._run, name="unclosed", daemon=True)
        self._size, self._weed_at = 0, _SMALL
        self._warned = False

    def follow(self, events: Outlet) -> None:
        """Closes what the last run left open, and then keeps up with the log."""
        events.copy_to = self._batches.put
        with suppress(OSError):
            status, now = os.lstat(self._path), time.time_ns()
            if status.st_uid != os.geteuid():  # whose lines must not get into our log
                os.unlink(self._path)
            self._size = status.st_size
            for start in self._open_marks():
                with suppress(ValueError, LookupError):
                    events.put(crash_end(start, min(now, status.st_mtime_ns + _OUTLIVED), now), wait=True)
            self._weed()
        self._thread.start()

    def close(self) -> None:
        """Once every mark has ended. One whose end the log dropped is a matter for a `gap`, and was no crash."""
        if self._thread.is_alive():
            self._batches.put(None)
            self._thread.join(_PARTING_SECONDS)

    def _run(self) -> None:
        while (lines := self._next_batch()) is not None:
            try:
                self._append(b"".join(line for line in lines if b'"event_type": "mark_' in line))
            except OSError as error:
                self._give_up(error)
        with suppress(OSError):
            os.unlink(self._path)

    def _next_batch(self) -> list[bytes] | None:
        try:
            return self._batches.get(timeout=_TOUCH_SECONDS)
        except Empty:
            return []

    def _append(self, data: bytes) -> None:
        if data:
            if not self._size:
                os.makedirs(os.path.dirname(self._path), exist_ok=True)
            with open(self._path, "ab", opener=_privately) as file:
                self._size += file.write(data)
        elif self._size:
            os.utime(self._path)
        if self._size > self._weed_at:
            self._weed()

    def _give_up(self, error: OSError) -> None:
        """On the marks so far. With an end missing, one of them would be closed again, and seem longer than it was."""
        if not self._warned:
            log.warning("cannot write %s: %s; a crash would leave marks open in the log", self._path, error.strerror)
        self._warned, self._size = True, 0
        with suppress(OSError):
            os.unlink(self._path)

    def _weed(self) -> None:
        with replacing(self._path, 0o600) as file:
            self._size = sum(map(file.write, self._open_marks()))
        self._weed_at = 2 * self._size + _SMALL
        if not self._size:
            os.unlink(self._path)

    def _open_marks(self) -> Iterator[bytes]:
        """In two passes, so that only the lines' numbers are in memory."""
        starts: dict[int, int] = {}
        with open(self._path, "rb", _BUFFER, opener=_privately) as file:
            for number, line in enumerate(file):
                if found := _MARK.search(line):
                    mark = hash(found.group(1, 3))
                    if found[2] == b"start":
                        starts[mark] = number
                    else:
                        starts.pop(mark, None)
            file.seek(0)
            numbers = set(starts.values())
            yield from (line for number, line in enumerate(file) if number in numbers)


def _privately(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600)
