"""Carries out the commands of `ipdmark select`, and ends its selectors on time."""

import os
import pwd
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import partial
from typing import Annotated, Any, Literal, Protocol

from pydantic import Field, ValidationError

from ipdmark._config.load import explain
from ipdmark._config.selector import Selector
from ipdmark._config.values import Duration, Section
from ipdmark._daemon.outlet import log
from ipdmark._daemon.status import COMMAND_SECONDS, LONGEST_REQUEST, Report
from ipdmark._text.errors import Error, UsageError
from ipdmark._text.units import SECOND

from . import state
from .errands import Errands
from .requests import Action, Asker, Now, Request, Requests


class Marker(Protocol):
    """What the desk needs of the daemon."""

    def configured_names(self) -> Collection[str]: ...
    def listed_cases(self) -> list[Report]: ...
    def check_requested(self, selectors: Sequence[Selector], /) -> None: ...
    def warnings_for(self, selector: Selector, /) -> list[str]: ...
    def use_requested(self, selectors: list[Selector], insist: bool) -> None: ...


class _Command(Section):
    action: Literal["add", "list", "remove"]
    name: str | None = None
    select: dict[str, Any] = Field(default_factory=dict)
    duration: Duration = 0
    reason: Annotated[str, Field(max_length=500)] | None = None
    sudo_user: Annotated[str, Field(max_length=256)] | None = None


def _now() -> Now:
    return Now(time.time_ns(), time.monotonic_ns())


def _user(uid: int) -> str:
    with suppress(KeyError):
        return pwd.getpwuid(uid).pw_name
    return str(uid)


def _listed(request: Request, now: Now) -> Report:
    return request.described | {"seconds_left": round(max(request.left(now), 0) / SECOND, 3)}


class Desk:
    """`submit` is for the status thread, and the rest for the main one."""

    def __init__(self, path: str, marker: Marker, record: Callable[[str], None]) -> None:
        self._path, self._marker, self._record = path, marker, record
        self._errands = Errands()
        self.waker = self._errands.waker
        self.requests = Requests()

    def restore(self) -> None:
        """Takes up the selectors of before the restart. The caller puts them in force."""
        now = _now()
        stored = state.load(self._path, now)
        expired = stored.expired(now)
        refused = self._refusals(stored.without(expired))
        for name, request in stored.by_name.items():
            if cause := refused.get(name):
                log.error("a saved selector is not restored: %s", cause)
                self._record(request.event("remove", now.wall, Asker(os.geteuid(), _user(os.geteuid()), None, cause)))
            else:
                self._record(request.event("expire" if name in expired else "restore", now.wall))
        self.requests = stored.without({*expired, *refused})
        if expired or refused:
            self._save_after_end()

    def _refusals(self, stored: Requests) -> dict[str, str]:
        """By name, why the present config does not allow it."""
        refused = {}
        for selector in stored.selectors:
            try:
                self._marker.check_requested([selector])
            except UsageError as error:
                refused[selector.name] = str(error)
        return refused

    def submit(self, fields: object, uid: int) -> Report:
        try:
            command = _Command.model_validate(fields)
            asker = Asker(uid, _user(uid), command.sudo_user or None, command.reason or None)
            if command.action == "list":
                requested = [_listed(each, _now()) for each in self.requests.by_name.values()]
                return {"selectors": [*self._marker.listed_cases(), *requested]}
            if command.action == "remove":
                return self._in_main_thread(partial(self._remove, command.name or "", asker))
            name = "unnamed" if command.name is None else command.name
            selector = Selector.model_validate({**command.select, "name": name})
        except ValidationError as invalid:
            raise UsageError(explain(invalid)) from None
        if not SECOND <= command.duration <= LONGEST_REQUEST:
            raise UsageError("--for must be from 1s to 24h; to mark for longer, repeat the command or use the config")
        return self._in_main_thread(partial(self._add, selector, command.name is not None, command.duration, asker))

    def _in_main_thread(self, work: Callable[[], Report]) -> Report:
        return self._errands.hand_over(work, COMMAND_SECONDS / 2)

    def tick(self) -> None:
        if expired := self.requests.expired(_now()):
            self._end(expired, "expire")
        self._errands.run_one()

    def _refuse_case(self, name: str) -> None:
        if any(each["name"] == name for each in self._marker.listed_cases()):
            raise UsageError(
                f"{name!r} is the selector of a case, and only its `ipdmark investigate` changes or ends it"
            )

    def _add(self, selector: Selector, named: bool, duration: int, asker: Asker) -> Report:
        before = self.requests
        configured = self._marker.configured_names()
        now = _now()
        if not named:
            selector = selector.model_copy(update={"name": before.name_for(selector, configured)})
        if selector.name not in before.by_name:
            self._refuse_case(selector.name)
        after = before.adding(selector, duration, asker, now, configured)
        self._marker.check_requested(after.selectors)
        action: Action = "extend" if selector.name in before.by_name else "add"
        state.save(self._path, after)
        if action == "add":
            try:
                self._marker.use_requested(after.selectors, insist=False)
            except Error:
                self._save_after_end()
                raise
        self.requests = after
        request = after.by_name[selector.name]
        self._record(request.event(action, now.wall, asker))  # no flow is decided before this
        return {"action": action, "selector": _listed(request, now), "warnings": self._marker.warnings_for(selector)}

    def _remove(self, name: str, asker: Asker) -> Report:
        if not (request := self.requests.by_name.get(name)):
            self._refuse_case(name)
            if name in self._marker.configured_names():
                raise Error(f"{name!r} is a selector of the config; delete it there, and reload")
            raise Error(f"no selector is named {name!r}; see `ipdmark select list`")
        warnings = self._end({name: request}, "remove", asker)
        return {"action": "remove", "selector": request.described, "warnings": warnings}

    def _end(self, ending: dict[str, Request], action: Action, asker: Asker | None = None) -> list[str]:
        """Nothing can keep a mark from ending. Returns warnings."""
        self.requests = self.requests.without(ending)
        for request in ending.values():
            self._record(request.event(action, time.time_ns(), asker))
        self._marker.use_requested(self.requests.selectors, insist=True)
        return self._save_after_end()

    def _save_after_end(self) -> list[str]:
        try:
            state.save(self._path, self.requests)
        except Error as error:
            warning = f"a restart would bring back selectors that have been removed: {error}"
            log.error("%s", warning)
            return [warning]
        return []
