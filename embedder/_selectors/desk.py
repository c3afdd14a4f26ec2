"""Carries out the commands of `ipdmark select`, and ends its selectors on time."""

import os
import pwd
import time
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple, Protocol, TypeVar

from pydantic import Field, ValidationError

from ipdmark._config.load import explain
from ipdmark._config.selector import Selector
from ipdmark._config.values import Duration, Section
from ipdmark._daemon.outlet import Outlet, log
from ipdmark._daemon.status import COMMAND_SECONDS, LONGEST_REQUEST, Report
from ipdmark._text.errors import Error, UsageError
from ipdmark._text.units import SECOND

from . import state
from .errands import Errands
from .recorder import Recorder
from .requests import MAX_REQUESTS, Action, Asker, Now, Request, Requests

T = TypeVar("T")


class Marker(Protocol):
    """What the desk needs of the daemon."""

    events: Outlet

    def configured_names(self) -> Collection[str]: ...
    def listed_cases(self) -> list[Report]: ...
    def check_requested(self, selectors: Sequence[Selector], /) -> None: ...
    def check_rules(self, selectors: Sequence[Selector], /) -> None: ...
    def slowly(self, work: Callable[[], T], /) -> T: ...
    def warnings_for(self, selector: Selector, /) -> list[str]: ...
    def use_requested(self, selectors: list[Selector], insist: bool) -> None: ...


class _Command(Section):
    action: Literal["add", "list", "remove"]
    name: str | None = None
    select: dict[str, Any] = Field(default_factory=dict)
    duration: Duration = 0
    reason: Annotated[str, Field(max_length=500)] | None = None
    sudo_user: Annotated[str, Field(max_length=256)] | None = None


class _Addition(NamedTuple):
    selector: Selector
    is_named: bool
    duration: int
    asker: Asker


class _Removal(NamedTuple):
    name: str
    asker: Asker


class _Grant(NamedTuple):
    action: Action
    request: Request
    line: str  # for the log
    answer: Future[Report]


def _now() -> Now:
    return Now(time.time_ns(), time.monotonic_ns())


def _user(uid: int) -> str:
    with suppress(KeyError):
        return pwd.getpwuid(uid).pw_name
    return str(uid)


def _listed(request: Request, now: Now) -> Report:
    return request.described | {"seconds_left": round(max(request.left(now), 0) / SECOND, 3)}


def _refusal(request: Request, cause: str) -> str:
    """The event for a selector that the daemon itself takes back."""
    return request.event("remove", time.time_ns(), Asker(os.geteuid(), _user(os.geteuid()), None, cause))


class Desk:
    """`submit` is for any thread, and the rest for the main one.

    All the commands that are waiting are carried out together, with one save and one change of the firewall for
    the ends, and one for the additions.
    """

    def __init__(self, path: str, marker: Marker) -> None:
        self._path, self._marker = path, marker
        self._recorder = Recorder(path, lambda: marker.events)
        self._errands = Errands[_Addition | _Removal, Report]()
        self.waker = self._errands.waker
        self.requests = Requests()

    def restore(self) -> None:
        """Takes up the selectors of before the restart. The caller puts them in force."""
        now = _now()
        stored = state.load(self._path, now)
        expired = stored.expired(now)
        refused = self._refusals(stored.without(expired))
        lines = []
        for name, request in stored.by_name.items():
            if cause := refused.get(name):
                log.error("a saved selector is not restored: %s", cause)
                lines.append(_refusal(request, cause))
            else:
                lines.append(request.event("expire" if name in expired else "restore", now.wall))
        self.requests = stored.without({*expired, *refused})
        if expired or refused:
            self._recorder.note_ends(lines, self.requests)
        else:
            self._recorder.log(lines)

    def close(self) -> None:
        self._recorder.catch_up()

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
                selectors = [*self._marker.listed_cases(), *requested]
                return {"selectors": selectors, "warnings": self._recorder.log_warnings()}
            if command.action == "remove":
                return self._in_main_thread(_Removal(command.name or "", asker))
            name = "unnamed" if command.name is None else command.name
            selector = Selector.model_validate({**command.select, "name": name})
        except ValidationError as invalid:
            raise UsageError(explain(invalid)) from None
        if not SECOND <= command.duration <= LONGEST_REQUEST:
            raise UsageError("--for must be from 1s to 24h; to mark for longer, repeat the command or use the config")
        return self._in_main_thread(_Addition(selector, command.name is not None, command.duration, asker))

    def _in_main_thread(self, order: _Addition | _Removal) -> Report:
        return self._errands.hand_over(order, COMMAND_SECONDS / 2)

    def tick(self) -> None:
        errands = self._errands.take(MAX_REQUESTS)
        self._end([(order, answer) for order, answer in errands if isinstance(order, _Removal)])
        if additions := [(order, answer) for order, answer in errands if isinstance(order, _Addition)]:
            self._add(additions)
        if self._recorder.is_behind:
            self._marker.slowly(self._recorder.catch_up)

    def _refuse_case(self, name: str) -> None:
        if any(each["name"] == name for each in self._marker.listed_cases()):
            raise UsageError(
                f"{name!r} is the selector of a case, and only its `ipdmark investigate` changes or ends it"
            )

    def _add(self, orders: Sequence[tuple[_Addition, Future[Report]]]) -> None:
        """Nothing is marked for a selector before it is on record."""
        after, grants = self._marker.slowly(partial(self._consider, orders))
        if not grants:
            return
        try:
            lines = [grant.line for grant in grants]
            warnings = self._marker.slowly(partial(self._recorder.note_additions, lines, after))
        except Error as error:
            for grant in grants:
                grant.answer.set_exception(error)
            return
        refusal = self._put_in_force(after)
        for action, request, _, answer in grants:
            if refusal and request.selector.name not in self.requests.by_name:
                answer.set_exception(refusal)
            else:
                own = self._marker.warnings_for(request.selector)
                answer.set_result({"action": action, "selector": _listed(request, _now()), "warnings": warnings + own})

    def _consider(self, orders: Sequence[tuple[_Addition, Future[Report]]]) -> tuple[Requests, list[_Grant]]:
        """Answers those that it refuses. Rules are costly to count, so that is first tried for all at once."""
        after, grants, refusals = self._try(orders, count_rules=False)
        try:
            self._marker.check_rules(after.selectors)
        except UsageError:
            after, grants, refusals = self._try(orders, count_rules=True)
        for answer, error in refusals.items():
            answer.set_exception(error)
        return after, grants

    def _try(
        self, orders: Sequence[tuple[_Addition, Future[Report]]], count_rules: bool
    ) -> tuple[Requests, list[_Grant], dict[Future[Report], Error]]:
        requests, grants, refusals = self.requests, [], {}
        for order, answer in orders:
            now = _now()
            try:
                name, after = self._adding(requests, order, now)
                if count_rules:
                    self._marker.check_rules(after.selectors)
            except Error as error:
                refusals[answer] = error
                continue
            action: Action = "extend" if name in requests.by_name else "add"
            requests, request = after, after.by_name[name]
            grants.append(_Grant(action, request, request.event(action, now.wall, order.asker), answer))
        return requests, grants, refusals

    def _adding(self, before: Requests, order: _Addition, now: Now) -> tuple[str, Requests]:
        """The selector's name, and the requests with it."""
        selector, configured = order.selector, self._marker.configured_names()
        if not order.is_named:
            selector = selector.model_copy(update={"name": before.name_for(selector, configured)})
        if selector.name not in before.by_name:
            self._refuse_case(selector.name)
        after = before.adding(selector, order.duration, order.asker, now, configured)
        self._marker.check_requested(after.selectors)
        return selector.name, after

    def _put_in_force(self, after: Requests) -> Error | None:
        """If the firewall refuses, it takes back the selectors that are new, and gives the cause."""
        new = {name: request for name, request in after.by_name.items() if name not in self.requests.by_name}
        try:
            if new:
                self._marker.use_requested(after.selectors, insist=False)
        except Error as error:
            self.requests = after.without(new)
            lines = [_refusal(request, str(error)) for request in new.values()]
            self._marker.slowly(partial(self._recorder.note_ends, lines, self.requests))
            return error
        self.requests = after
        return None

    def _end(self, orders: Sequence[tuple[_Removal, Future[Report]]]) -> None:
        """These, and those that have expired. Nothing can keep a mark from ending."""
        now = _now()
        ending = self.requests.expired(now)
        lines = [request.event("expire", now.wall) for request in ending.values()]
        answers = {}
        for order, answer in orders:
            try:
                ending[order.name] = answers[answer] = request = self._named(order.name, but=ending)
            except Error as error:
                answer.set_exception(error)
            else:
                lines.append(request.event("remove", now.wall, order.asker))
        if not ending:
            return
        self.requests = self.requests.without(ending)
        self._marker.use_requested(self.requests.selectors, insist=True)  # first, since the disk may hang
        warnings = self._marker.slowly(partial(self._recorder.note_ends, lines, self.requests))
        for answer, request in answers.items():
            answer.set_result({"action": "remove", "selector": request.described, "warnings": warnings})

    def _named(self, name: str, but: Collection[str]) -> Request:
        if name in self.requests.by_name and name not in but:
            return self.requests.by_name[name]
        self._refuse_case(name)
        if name in self._marker.configured_names():
            raise Error(f"{name!r} is a selector of the config; delete it there, and reload")
        raise Error(f"no selector is named {name!r}; see `ipdmark select list`")
