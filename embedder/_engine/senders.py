"""A case's senders: hosts or flows that are counted, and held when the main thread says so.

Each has a challenge's entry. `senders.h` is the compiled twin.
"""

from ipdmark._flows.flow import Flow

from . import Tally
from .challenges import Challenges, subject_of


class Senders:
    def __init__(self, challenges: Challenges) -> None:
        self._challenges = challenges

    def hold(self, name: bytes, selector: int, per_flow: bool, hold: int, now: int) -> int:
        key = selector, subject_of(Flow.unpack(name), per_flow)
        index = self._challenges.index_for(key, name, hold, True, now)
        if (sender := self._challenges.live.get(index)) and sender.is_counted:
            sender.begin_tally(selector, now)
            sender.hold, sender.is_counted = hold, False
        return index

    def release(self, index: int, now: int) -> Tally:
        sender = self._challenges.live[index]
        has_sent = sender.is_untold
        sender.interrupt(now)
        tally = sender.tally()
        sender.begin_tally(tally.selector, now)
        sender.is_counted, sender.is_untold, sender.gates = True, has_sent, None
        return tally

    def tell_of(self, index: int, selector: int, before: int) -> bytes | None:
        """Its name, if it is a sender of the selector, with something to tell. Forgets it if counted and idle."""
        sender = self._challenges.live.get(index)
        if not sender or sender.account.selector != selector:
            return None
        told = sender.name if sender.is_untold else None
        sender.is_untold = False
        if sender.is_counted:
            self._challenges.end(index, before, before)
        return told
