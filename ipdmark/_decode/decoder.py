"""The streaming decoder: packets of many flows in, findings out. It reads no clock and does no I/O."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._flows.flow import PACKET, Flow, Namer
from .._mark.embed import as_times
from .._mark.key import Key
from .._mark.limits import FALSE_ALARM, IDLE, MAX_FLOWS, WINDOW, check_search
from .._text import checks
from .._text.units import parse_tag
from .allowance import Allowance
from .expected import Expected
from .findings import Detected, Detection, Finding, FlowState, Tally
from .flows._table import Table
from .lattice.reader import LatticeReader, distinct_rungs

_NO_TIME = -1  # tells the table to let none pass
_END_OF_TIME = 2**63 - 1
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
    ) -> None:
        """`marks` are keys, each with a step or a ladder.

        While there are at most `keep` flows, those that never showed the grid outlast `idle`.
        Packets that lie in tunnels or VLANs need their dissector's `namer`.
        """
        self.tally = Tally()
        self.behind = False
        self.expected = Expected() if expected is None else expected
        rungs = distinct_rungs(marks)
        check_search([step for _, _, step in rungs], false_alarm, window)
        allowance = Allowance(false_alarm, len(rungs))
        self._lattice = LatticeReader(rungs, window, allowance, self.expected, self.tally, namer)
        self.table = Table((self._lattice.screen,), max_flows, idle, keep)

    def feed(self, packets: NDArray[np.void] = _NO_PACKETS, now: int | None = None) -> Iterator[Finding]:
        """Takes packets in order of time, then lets time pass until `now`."""
        now = _NO_TIME if now is None else now
        at = 0
        while notice := self.table.run(packets, at, now):
            at = notice.resume
            yield from self._lattice.attend(notice, self.behind)

    def finish(self) -> Iterator[Finding]:
        """Gives every flow its last look, and ends it."""
        return self.feed(now=_END_OF_TIME)

    def flows(self, limit: int) -> list[FlowState]:
        """Flows that have shown the grid, then the most recent others."""
        return self._lattice.states(self.table.recent(limit), limit)

    def census(self) -> dict[str, int]:
        watched = self._lattice.census()
        return {"screening": self.table.flows - sum(watched.values()), **watched}


def as_packets(times: ArrayLike) -> NDArray[np.void]:
    """One flow's times as packet records."""
    checked = as_times(times)
    packets = np.zeros(len(checked), PACKET)
    packets["time"] = checked
    return packets


def decode(
    times: ArrayLike,
    key: Key,
    step: int | Sequence[int],
    *,
    false_alarm: float = FALSE_ALARM,
    window: int = WINDOW,
    first: bool = False,
    expect: Iterable[int] = (),
) -> list[Detection]:
    """The tags that the detector reads from one flow's packet times. With `first`, it stops at one.

    `step` may be a ladder. Tags in `expect` need fewer packets. A bystander gives none.
    """
    marks = [(checks.instance("key", key, Key), step)]
    false_alarm, window = checks.number("false_alarm", false_alarm), checks.duration("window", window)
    expected = Expected(map(parse_tag, checks.several("expect", expect, "[0xC0FFEE42]")))
    decoder = Decoder(marks, false_alarm, window, max_flows=1, expected=expected)
    detections = []
    for finding in decoder.feed(as_packets(times), _END_OF_TIME):
        if isinstance(finding, Detected):
            detections.append(finding.detection)
            if first:
                break
    return detections
