"""Which suspects to hold next, and for how long at most."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from ..._mark.challenge.terms import MIN_HOLD, USUAL_HOLD
from ..._text.units import MILLISECOND
from ..case.alignment import is_readable
from ..case.results import Result, Test
from ..case.verdicts import Host

_FIRST_HOLDS = USUAL_HOLD, 750 * MILLISECOND, 1500 * MILLISECOND, 3000 * MILLISECOND
_WIDENING = 4  # from one hold to the next; a last step of less than 2 is not worth a round
_ERRORS_PER_HOLD = 8  # with clocks that are known less well than this part of a hold, a longer one proves sooner


def holds_for(top: int, clock_error: Callable[[int], int]) -> list[int]:
    """Those to try in turn at one router. `clock_error` is the one that would be stated at a hold."""
    holds = []
    hold = next((each for each in _FIRST_HOLDS if clock_error(each) <= each // _ERRORS_PER_HOLD), top)
    while 2 * hold <= top:
        holds.append(hold)
        hold *= _WIDENING
    return [*holds, top] if top >= MIN_HOLD and is_readable(clock_error(top), top) else []


class Batch(NamedTuple):
    hold: int
    hosts: list[Host]
    is_last: bool  # for some of them, no longer hold will follow


class _Step(NamedTuple):
    """A host's next hold, and the one that would decide it."""

    hold: int
    last: int


class Plan:
    def __init__(self) -> None:
        self.proven: list[Host] = []
        self.proving_hold = 0  # the longest at which anything has been proven
        self._tried: dict[Host, int] = {}  # the longest hold at which a proof has had its chance
        self._decided: dict[Host, int] = {}  # and at which nothing else can have hidden it
        self._dormant: set[Host] = set()  # these sent nothing while they were to be held
        self._faint: set[Host] = set()  # these have had their second chance

    def next(self, hosts: Sequence[Host], holds: Mapping[int, Sequence[int]], room: int, hold: int = 0) -> Batch | None:
        """For a new round, or to join one at this `hold`. `holds` are by router.

        An address is held at one router at a time, since it may be one host on one path.
        """
        wanted = {host: step for host in hosts if (step := self._next_of(host, holds[host[0]]))}
        hold = hold or min((step.hold for step in wanted.values()), default=0)
        chosen: dict[object, Host] = {}
        for host, step in wanted.items():
            if step.hold <= hold and hold in holds[host[0]] and len(chosen) < room:
                chosen.setdefault(host[1], host)
        if not chosen:
            return None
        return Batch(hold, list(chosen.values()), any(wanted[host].last <= hold for host in chosen.values()))

    def _next_of(self, host: Host, holds: Sequence[int]) -> _Step | None:
        if host in self.proven or not holds:
            return None
        *earlier, last = holds
        if self.proving_hold:  # this is enough for the path, so nothing is widened any more
            earlier, last = [], next((hold for hold in holds if hold >= self.proving_hold), last)
        if untried := [hold for hold in earlier if hold > self._tried.get(host, 0)]:
            return _Step(untried[0], last)
        return _Step(last, last) if last > self._decided.get(host, 0) else None

    def learn(self, result: Result, has_run_out: bool) -> list[Test]:
        """From a round of hosts. Returns the proven, whose gates have hidden whatever lay behind them."""
        if proven := [test for test in result.tests if test.proof]:
            self.proven += map(_host_of, proven)
            self.proving_hold = max(self.proving_hold, result.round.hold)
            return proven
        for test in result.tests:
            is_through = test.had_enough and not test.is_promising
            if is_through or has_run_out:
                self._tried[_host_of(test)] = test.hold
            if is_through and (test.sighting or result.is_clear):
                self._decide(test)
        return []

    def _decide(self, test: Test) -> None:
        host = _host_of(test)
        if test.is_faint and not test.sighting and host not in self._faint:
            self._faint.add(host)
            return
        self._decided[host] = test.hold
        if not test.challenge.held:
            self._dormant.add(host)

    def note_sending(self, host: Host) -> None:
        if host in self._dormant:
            self._dormant.remove(host)
            del self._decided[host]

    def is_dormant(self, host: Host) -> bool:
        return host in self._dormant


def _host_of(test: Test) -> Host:
    return test.router, test.challenge.flow.src_ip
