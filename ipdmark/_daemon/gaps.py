"""What a log has missed and not yet said. An empty file beside the log carries that over a restart."""

import os
import time
from contextlib import suppress
from typing import NamedTuple


class Gap(NamedTuple):
    start: int
    lines: int | None  # None if an earlier run lost some
    reason: str

    def joined(self, later: "Gap | None") -> "Gap":
        if not later:
            return self
        lines = None if self.lines is None or later.lines is None else self.lines + later.lines
        return Gap(self.start, lines, later.reason)


def gap_from_now(lines: int, reason: str) -> Gap:
    return Gap(time.time_ns(), lines, reason)


class Reminder:
    """A full disk still has room for an empty file, and its time says when the gap began."""

    def __init__(self, log_path: str) -> None:
        folder, name = os.path.split(log_path)
        self._path = os.path.join(folder, f".{name}.gap") if os.path.isfile(log_path) and log_path != "-" else None

    def read(self) -> Gap | None:
        if self._path:
            with suppress(OSError):
                return Gap(os.stat(self._path).st_mtime_ns, None, "the log was failing when the daemon last ran")
        return None

    def set(self, gap: Gap) -> None:
        if self._path:
            with suppress(OSError), open(self._path, "x") as file:
                os.utime(file.fileno(), ns=(gap.start, gap.start))

    def clear(self) -> None:
        if self._path:
            with suppress(OSError):
                os.unlink(self._path)
