"""The cases that are running. The main thread puts their orders in force, and ends them on time."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Protocol

from ipdmark._config.selector import Selector
from ipdmark._text.errors import Error, UsageError
from ipdmark._text.units import format_duration
from ipdmark._text.words import who

from .._challenges import Part
from .._engine import FIRST_CASE, SELECTORS
from .._engine.worker import Crew
from .._selectors.errands import Calls
from .case import OVER_BUDGET, STOPPED, Case, Ending
from .holds import Holds
from .order import Order

_NUMBERS = range(FIRST_CASE, SELECTORS)
PATIENCE = 5.0  # seconds that a session waits for the main thread


class Busy(Error):
    """Another case is in the way."""


class Router(Protocol):
    """What the docket needs of the daemon."""

    @property
    def wall(self) -> int: ...
    @property
    def challenge_budget(self) -> int: ...
    def use_cases(self, selectors: dict[int, Selector], insist: bool) -> None: ...


def _refuse_if_ended(case: Case) -> None:
    if case.ending:
        raise Error(f"the case has ended at this router: {case.ending.why}")


class Docket:
    """`submit`, `close`, `cases` and `describe` are for any thread, and the rest for the main one."""

    def __init__(self, router: Router, crew: Crew, log: Callable[[str, bool], None]) -> None:
        self._router, self._crew, self._log = router, crew, log
        self._changes = Calls()  # orders with a new selector
        self._rounds = Calls()  # the others, which need not wait for the firewall
        self.change_waker, self.round_waker = self._changes.waker, self._rounds.waker
        self._running: dict[int, Case] = {}  # by their selectors' numbers; replaced, never changed
        self._is_stopped = False

    @property
    def cases(self) -> list[Case]:
        return list(self._running.values())

    @property
    def held_count(self) -> int:
        return sum(len(holds.by_subject) for holds in self._holds())

    def describe(self, limit: int) -> list[dict[str, object]]:
        return [each for holds in self._holds() for each in holds.describe(limit)][:limit]

    def submit(self, case: Case, order: Order, escapes: Callable[[], int]) -> None:
        """Returns once the order is in force."""
        errands = self._rounds if order.selector == case.selector else self._changes
        errands.hand_over(partial(self.obey, case, order, escapes), PATIENCE)

    def close(self, case: Case, ending: Ending) -> None:
        case.ending = case.ending or ending
        if case in self.cases:
            self._rounds.wake()
            case.ended.wait(PATIENCE)

    def tick(self) -> None:
        """Endings come first, so that a case never stands in the way of its successor."""
        self._end_due()
        self._changes.run_one()
        self.keep_up()
        self._end_due()  # since that has taken the call of any `close` meanwhile

    def keep_up(self) -> None:
        """The part of a tick that goes on while the firewall changes. A case that is over holds nothing meanwhile."""
        self._rounds.run_one()
        for case in self.cases:
            assert case.holds
            if ending := case.due_ending(time.monotonic_ns()):
                case.ending = ending
                case.holds.release(ending.reason, self._router.wall)
            case.holds.keep_up(self._router.wall)

    def obey(self, case: Case, order: Order, escapes: Callable[[], int]) -> None:
        if self._is_stopped:
            raise Error("the embedder is stopping")
        _refuse_if_ended(case)
        if self._is_over_budget(order.selector):
            asked, most = (
                format_duration(each or 0) for each in (order.selector.challenge, self._router.challenge_budget)
            )
            raise UsageError(f"the hold is {asked}, and this router's challenge_budget allows at most {most}")
        if order.selector != case.selector:
            self._select(case, order.selector)
            _refuse_if_ended(case)  # while the firewall was slow
        assert case.holds
        case.holds.release("case", self._router.wall, but=order)
        case.holds.hold(order, escapes(), self._router.wall)
        case.renewed = time.monotonic_ns()

    def follow_budget(self) -> None:
        """After a reload."""
        for number, case in self._running.items():
            if case.selector and self._is_over_budget(case.selector):
                self._end(number, OVER_BUDGET)

    def stop(self) -> None:
        """It leaves the selectors to the caller, who withdraws them all."""
        self._is_stopped = True
        for number in self._running:
            self._release(number, STOPPED).ended.set()

    def tunnelled(self) -> bool:
        """Whether the packets of any held sender enter a tunnel."""
        tallies = (held.tally() for holds in self._holds() for held in holds.by_subject.values())
        return any(tally and tally.enters_tunnel for tally in tallies)

    def own_parts(self) -> Iterator[Part]:
        """Those that hold packets of the router itself."""
        for holds in self._holds():
            for held in holds.by_subject.values():
                if (tally := held.tally()) and tally.is_own:
                    yield from held.parts

    def _holds(self) -> list[Holds]:
        return [case.holds for case in self.cases if case.holds]

    def _selectors(self) -> dict[int, Selector]:
        return {number: case.selector for number, case in self._running.items() if case.selector}

    def _is_over_budget(self, selector: Selector) -> bool:
        return (selector.challenge or 0) > self._router.challenge_budget

    def _select(self, case: Case, selector: Selector) -> None:
        """Nothing is held while the selector changes, so no packet can overtake another."""
        number = self._number_for(case, selector)
        holds = case.holds or Holds(case.caller.case, number, self._crew.schedulers(), self._log)
        holds.release("case", self._router.wall)
        try:
            self._router.use_cases(self._selectors() | {number: selector}, insist=False)
        finally:
            if not case.selector or senders_differ(case.selector, selector):
                holds.forget_counted()
        case.selector, case.holds = selector, holds
        self._running = self._running | {number: case}
        self._log(case.event("add"), False)

    def _number_for(self, case: Case, selector: Selector) -> int:
        others = {number: each for number, each in self._running.items() if each is not case}
        for other in others.values():
            if other.selector and _overlap(selector, other.selector):
                user = who(other.caller.user, other.caller.sudo_user)
                raise Busy(f"case {other.caller.case} of {user} has some of these suspects at this router; wait for it")
        own = (number for number, each in self._running.items() if each is case)
        free = (number for number in _NUMBERS if number not in others)
        if number := next(own, None) or next(free, None):
            return number
        raise Busy(f"this router is running {len(_NUMBERS)} cases, which is the limit; wait for one to end")

    def _end_due(self) -> None:
        for number, case in self._running.items():
            if ending := case.due_ending(time.monotonic_ns()):
                self._end(number, ending)

    def _end(self, number: int, ending: Ending) -> None:
        """Nothing can keep a case from ending."""
        case = self._release(number, ending)
        self._router.use_cases(self._selectors(), insist=True)
        assert case.holds
        case.holds.forget_counted()
        case.ended.set()

    def _release(self, number: int, ending: Ending) -> Case:
        case = self._running[number]
        case.ending = ending
        assert case.holds
        case.holds.release(ending.reason, self._router.wall)
        self._log(case.event(ending.action, why=ending.why), ending is STOPPED)
        self._running = {each: other for each, other in self._running.items() if each != number}
        return case


def senders_differ(one: Selector, other: Selector) -> bool:
    return (one.source, one.destination, one.per) != (other.source, other.destination, other.per)


def _overlap(one: Selector, other: Selector) -> bool:
    return any(first.overlaps(second) for first, second in product(one.source, other.source))
