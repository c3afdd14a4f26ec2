"""One case at this router: who asked, what it selects, and how long it may last."""

import threading
import time
from typing import Any, NamedTuple

from ipdmark._config.selector import Selector
from ipdmark._events.write import event, timestamp
from ipdmark._link.session import Caller
from ipdmark._link.terms import LEASE, LONGEST_CASE
from ipdmark._text.units import SECOND

from .._selectors.requests import Action, fields_of
from .holds import Holds


class Ending(NamedTuple):
    action: Action  # of its `selector` event,
    why: str
    reason: str = "case"  # and of its `mark_end` events


LEFT = Ending("remove", "console left")
LAPSED = Ending("expire", "lease lapsed")
TOO_LONG = Ending("expire", "time limit")
OVER_BUDGET = Ending("remove", "challenge_budget lowered", "reload")
STOPPED = Ending("remove", "embedder stopped", "stop")


class Case:
    """The session's thread sets `renewed` and `ending`. The main thread sets the rest, and `ending` too."""

    def __init__(self, caller: Caller) -> None:
        self.caller = caller
        self.name = f"case-{caller.case}"  # of its selector
        self.selector: Selector | None = None  # this and the next, once it is in force
        self.holds: Holds | None = None
        self.ending: Ending | None = None
        self.ended = threading.Event()
        self.renewed = self._began = time.monotonic_ns()
        self._asked = time.time_ns()

    def due_ending(self, now: int) -> Ending | None:
        if self.ending:
            return self.ending
        if now - self.renewed >= LEASE:
            return LAPSED
        return TOO_LONG if now - self._began >= LONGEST_CASE else None

    def event(self, action: Action, **more: object) -> str:
        return event("selector", time.time_ns(), None, action=action, **self._described(), **more)

    def listed(self) -> dict[str, Any]:
        """For `ipdmark select list` and `ipdmark status`."""
        left = max(self._began + LONGEST_CASE - time.monotonic_ns(), 0)
        held = len(self.holds.by_subject) if self.holds else 0
        return self._described() | {"seconds_left": round(left / SECOND, 3), "held": held}

    def _described(self) -> dict[str, Any]:
        assert self.selector
        times = {"asked": timestamp(self._asked), "expires": timestamp(self._asked + LONGEST_CASE)}
        return {"name": self.name, "select": fields_of(self.selector), **self.caller._asdict(), **times}
