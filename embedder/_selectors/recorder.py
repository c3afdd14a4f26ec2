"""Puts each change of the requested selectors on record: first in the event log, and then in the state file.

So whenever the daemon is killed, a selector that is saved has been logged. A log that fails stops no change, since
the mark may be urgent. Whoever asked is warned, and the events follow once the log works again.
"""

import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from ipdmark._daemon.outlet import Outlet, log
from ipdmark._text.errors import Error

from . import state
from .requests import MAX_REQUESTS, Requests

_RETRY = 1.0  # seconds between tries to make up for what could not be written
_MOST_UNLOGGED = 2 * MAX_REQUESTS  # events; the latest


class Recorder:
    """Its methods wait for the disk, and return warnings. There is no log to give until the daemon runs."""

    def __init__(self, path: str, events: Callable[[], Outlet]) -> None:
        self._path, self._events = path, events
        self._unlogged = deque[str](maxlen=_MOST_UNLOGGED)
        self._unsaved: Requests | None = None
        self._retry_at = 0.0

    def log_warnings(self) -> list[str]:
        """This one never waits, and is for any thread."""
        if not (failure := self._events().failure):
            return []
        return [f"the event log is failing ({failure}), so marks go unlogged, and cannot be traced"]

    def note_additions(self, lines: Sequence[str], requests: Requests) -> list[str]:
        """If they cannot be written, it raises and has logged nothing."""
        with state.saving(self._path, requests):
            warnings = self.log(lines)
        self._unsaved = None
        return warnings

    def note_ends(self, lines: Sequence[str], requests: Requests) -> list[str]:
        """`requests` are those that remain."""
        warnings = self.log(lines)
        try:
            self._save_fewer(requests)
        except Error as error:
            log.error("%s", error)
            warnings.append(str(error))
        return warnings

    def log(self, lines: Sequence[str]) -> list[str]:
        dropped = self._events().dropped
        for line in lines[:-1]:
            self._events().put(line)
        is_written = not lines or self._events().record(lines[-1])
        if self._events().dropped > dropped:
            self._unlogged += lines
        elif is_written:
            return []
        return self.log_warnings() or ["the event log is behind, and may not have this request yet"]

    @property
    def is_behind(self) -> bool:
        """Whether it is time to `catch_up`."""
        can_log = self._unlogged and not self._events().failure
        return bool(can_log or self._unsaved) and time.monotonic() > self._retry_at

    def catch_up(self) -> None:
        if self._unlogged and not self._events().failure:
            lines = list(self._unlogged)
            self._unlogged.clear()
            self.log(lines)
        if self._unsaved:
            with suppress(Error):  # which has been told
                self._save_fewer(self._unsaved)
        self._retry_at = time.monotonic() + _RETRY

    def _save_fewer(self, requests: Requests) -> None:
        self._unsaved = requests
        state.save_fewer(self._path, requests)
        self._unsaved = None
