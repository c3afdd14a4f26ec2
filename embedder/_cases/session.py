"""Answers one console, in its link's thread. Only a `Hold` needs the main thread."""

import time

from ipdmark._flows.flow import Flow
from ipdmark._link.messages import Hold, Sender, Senders, Tell, Watch
from ipdmark._link.session import Caller
from ipdmark._text.errors import Error, UsageError
from ipdmark._text.units import SECOND

from .._engine import MAX_CHALLENGES
from .case import LAPSED, LEFT, Case
from .docket import Busy, Docket, senders_differ
from .holds import Held, Holds
from .leaks import Leaks
from .order import Order, read_order, subject_in

_IDLE = 2 * SECOND  # after which a counted sender gives up its place, since a scan would soon take them all
_SUCCESSION = 1.0  # seconds in which the link of a console that has just left shows that it is closed
_RETRY = 0.05  # seconds


class RouterSession:
    def __init__(self, caller: Caller, docket: Docket, leaks: Leaks) -> None:
        self._case, self._docket, self._leaks = Case(caller), docket, leaks
        self._refusals = self._escapes = 0  # when the senders last changed, and at the last answer
        self._counted: dict[bytes, Sender] = {}  # of the last answer, by name, since most will be in the next

    def answer(self, request: Hold | Watch | Tell) -> Senders:
        case = self._case
        case.renewed = time.monotonic_ns()
        if isinstance(request, Watch):
            raise UsageError("this daemon is an embedder, and only a detector can watch; give it as --router")
        before = case.selector
        if isinstance(request, Hold):
            self._order(read_order(request, case.name))
        senders = Senders()
        if case.holds and case.selector:
            senders = self._senders(case.holds, case.selector.per == "flow", is_reselected=case.selector is not before)
        if case.ending:  # only now, since what was told may be from after the end
            raise Error(f"the case has ended at this router: {case.ending.why}")
        return senders

    def close(self, is_lapsed: bool) -> None:
        self._docket.close(self._case, LAPSED if is_lapsed else LEFT)

    def _order(self, order: Order) -> None:
        before = self._case.selector
        self._submit(order)
        if not before or senders_differ(before, order.selector):
            self._refusals = self._leaks.refusals()

    def _submit(self, order: Order) -> None:
        deadline = time.monotonic() + _SUCCESSION
        while True:
            try:
                return self._docket.submit(self._case, order, self._leaks.escapes)
            except Busy:
                if time.monotonic() > deadline:
                    raise
                time.sleep(_RETRY)

    def _senders(self, holds: Holds, per_flow: bool, is_reselected: bool) -> Senders:
        """A held sender is also told when its counts may have grown with no packet that an engine would tell of."""
        idle = time.monotonic_ns() - _IDLE
        names = (name for scheduler in holds.schedulers for name in holds.take(scheduler, idle).tolist())
        sent = {subject_in(name, per_flow): name for name in names}
        escapes = self._leaks.escapes()
        may_have_grown = is_reselected or escapes != self._escapes
        held = []
        for subject, each in holds.by_subject.items():
            if name := sent.pop(subject, None):
                held.append(_held_sender(each, Flow.unpack(name), escapes))
            elif may_have_grown and (tally := each.tally()) and (tally.came or each.earlier.came):
                held.append(_held_sender(each, Flow.unpack(tally.name), escapes))
        known, self._escapes = self._counted, escapes
        self._counted = {name: known.get(name) or Sender(flow=Flow.unpack(name)) for name in sent.values()}
        senders = (*held, *self._counted.values())
        return Senders(
            senders=senders[:MAX_CHALLENGES],
            bypasses=self._leaks.bypasses(),
            is_full=holds.was_full or len(senders) > MAX_CHALLENGES or self._leaks.refusals() > self._refusals,
            first_packets_pass=self._leaks.first_packets_pass,
        )


def _held_sender(held: Held, flow: Flow, escapes: int) -> Sender:
    tally = held.tally()
    came, missed = (tally.came, tally.missed) if tally else (0, 0)
    escaped = escapes - held.escapes
    return Sender(flow=flow, held=held.earlier.came + came + escaped, overflows=held.earlier.missed + missed + escaped)
