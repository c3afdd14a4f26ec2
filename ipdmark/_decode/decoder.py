"""The streaming decoder: packets of many flows in, findings out. It reads no clock and does no I/O."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from .._flows.flow import PACKET, Flow, Namer
from .._mark.key import Key
from .._mark.limits import FALSE_ALARM, IDLE, MAX_FLOWS, WINDOW, check_search
from .allowance import Allowance, Reloads
from .challenge._rounds import Rounds
from .challenge.reader import ChallengeReader
from .challenge.terms import Challenges
from .expected import Expected
from .findings import Finding, FlowState, Tally
from .flows._table import DUE, Table
from .lattice._screen import Screen
from .lattice.reader import LatticeReader, distinct_rungs

_NO_TIME = -1  # tells the table to let none pass
_END_OF_TIME = 2**63 - 1
_ALL_TIME = 0, _END_OF_TIME
_NO_PACKETS = np.empty(0, PACKET)


class Decoder:
    """Set `behind` while packets are waiting: flows that have failed for long then yield to the others."""

    def __init__(
        self,
        marks: Sequence[tuple[Key, int | Sequence[int]]],
        false_alarm: float = FALSE_ALARM,
        window: int = WINDOW,
        max_flows: int = MAX_FLOWS,
        idle: int = IDLE,
        keep: int = 0,
        expected: Expected | None = None,
        namer: Namer = Flow.unpack,
        challenges: Challenges | None = None,
        reloads: Reloads | None = None,
    ) -> None:
        """`marks` are keys, each with a step, a ladder, or () if it serves only `challenges`.

        While there are at most `keep` flows, those that never showed the grid outlast `idle`.
        Packets that lie in tunnels or VLANs need their dissector's `namer`.
        Give `reloads` if another decoder may take over the same flows, or this one does.
        """
        self.tally = Tally()
        self.behind = False
        self.expected = Expected() if expected is None else expected
        rungs = distinct_rungs(marks)
        check_search([step for _, _, step in rungs], false_alarm, window)
        allowance = Allowance(false_alarm, len(rungs), challenges is not None, reloads)
        self._lattice: LatticeReader | None = None
        self.challenges: ChallengeReader | None = None
        readers: list[Screen | Rounds] = []
        if rungs:
            self._lattice = LatticeReader(rungs, window, allowance, self.expected, self.tally, namer)
            readers.append(self._lattice.screen)
        if challenges:
            keys = [key for key, _ in marks]
            self.challenges = ChallengeReader(keys, challenges, (max_flows, idle), allowance, self.expected, namer)
            readers.append(self.challenges.rounds)
        self.table = Table(tuple(readers), max_flows, idle, keep)

    def feed(self, packets: NDArray[np.void] = _NO_PACKETS, now: int | None = None) -> Iterator[Finding]:
        """Takes packets in order of time, then lets time pass until `now`."""
        return self._run(packets, _NO_TIME if now is None else now, self.challenges)

    def finish(self) -> Iterator[Finding]:
        """Gives every flow its last look, and ends it."""
        if self.challenges:
            yield from self.challenges.finish()
        yield from self._run(_NO_PACKETS, _END_OF_TIME, None)

    def _run(self, packets: NDArray[np.void], now: int, timed: ChallengeReader | None) -> Iterator[Finding]:
        at = 0
        while notice := self.table.run(packets, at, now, timed.span if timed else _ALL_TIME):
            at = notice.resume
            if timed and notice.kind == DUE:
                yield from timed.advance(int(packets["time"][at]) if at < len(packets) else now)
            elif self._lattice:
                yield from self._lattice.attend(notice, self.behind)

    def flows(self, limit: int, now: int = 0) -> list[FlowState]:
        """As the lattice sees them: those that have shown the grid, then the most recent others."""
        return self._lattice.states(self.table.recent(limit), limit, now) if self._lattice else []

    @property
    def unread_challenges(self) -> int:
        """Among those that are known to be on the air."""
        return self.challenges.unread if self.challenges else len(self.expected.challenges)

    def census(self) -> dict[str, int]:
        watched = self._lattice.census() if self._lattice else {}
        return {"screening": self.table.flows - sum(watched.values()), **watched}
