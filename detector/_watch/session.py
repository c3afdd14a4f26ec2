"""Answers one console, and logs when its watch begins and ends."""

import base64
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import NamedTuple

from ipdmark._daemon.outlet import log
from ipdmark._events.write import event
from ipdmark._link.messages import Hold, Packets, Tell, Watch
from ipdmark._link.session import Caller
from ipdmark._link.values import Leg, Target
from ipdmark._text.errors import UsageError

from .outages import Outages
from .watches import Watches


class _Watching(NamedTuple):
    target: Target
    number: int
    outages: Outages


class WatchSession:
    """A second `Watch` ends the first, so its flows and counts begin anew."""

    def __init__(
        self, caller: Caller, watches: Watches, interfaces: Sequence[str], record: Callable[[str], None]
    ) -> None:
        self._caller, self._watches = caller, watches
        self._interfaces, self._record = interfaces, record
        self._watching: _Watching | None = None

    def answer(self, request: Hold | Watch | Tell) -> Packets:
        if isinstance(request, Hold):
            raise UsageError("a detector holds no packets; ask a router")
        if isinstance(request, Watch):
            self.close(is_lapsed=False)
            self._begin(request.target)
        if not self._watching:
            raise UsageError("the detector has been given no target to watch")
        told = self._watches.tell(self._watching.number)
        return Packets(
            through=told.through,
            flows=tuple(map(Leg.of, told.flows)),
            packets=base64.b64encode(told.packets.tobytes()).decode(),
            seen=told.counts.seen,
            drops=told.counts.drops,
            left_out=told.left_out,
            # Asked last, so that it covers `through`. A new socket may have cost packets after the interface was back.
            outages=self._watching.outages.count() or int(told.counts.renewals > 0),
        )

    def close(self, is_lapsed: bool) -> None:
        watching, self._watching = self._watching, None
        if watching:
            self._watches.end(watching.number)
            watching.outages.close()
            self._log("lapse" if is_lapsed else "end", watching.target)

    def _begin(self, target: Target) -> None:
        with ExitStack() as undoing:
            outages = Outages(self._interfaces)
            undoing.callback(outages.close)
            self._watching = _Watching(target, self._watches.begin(self._caller, target), outages)
            undoing.pop_all()
        self._log("start", target)

    def _log(self, action: str, target: Target) -> None:
        caller = self._caller
        given = {name: value for name, value in caller._asdict().items() if value is not None}
        self._record(event("watch", time.time_ns(), None, action=action, target=str(target), **given))
        who = f"{caller.sudo_user} as {caller.user}" if caller.sudo_user else caller.user
        origin = f" from {caller.origin}" if caller.origin else ""
        reason = f": {caller.reason}" if caller.reason else ""
        log.info("case %s: %s of the watch on %s, for %s%s%s", caller.case, action, target, who, origin, reason)
