"""The streaming decoder: packets of many flows in, findings out. It reads no clock and does no I/O."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._flows.flow import PACKET, Flow
from .._mark.embed import as_times
from .._mark.key import Key
from .._mark.limits import FALSE_ALARM, IDLE, MAX_FLOWS, WINDOW, check_search
from .._mark.rules import as_ladder
from .._text import checks
from .._text.units import parse_tag
from .allowance import Allowance
from .expected import Expected
from .findings import Detected, Detection, Finding, FlowState, Tally
from .lattice._screen import Screen
from .lattice.advice import Adviser
from .lattice.book import Book
from .lattice.terms import Terms, offsets_within
from .lattice.track import Occasion
from .lattice.views import COARSE_SLOT
from .lattice.watch import Namer, Watch
from .nesting import Nesting

_FLOW_ENDED, _OTHER_GRID = 3, 4  # the screen's notices that are no Occasion
_NO_TIME = -1  # tells the screen to let none pass
_END_OF_TIME = 2**63 - 1
_NO_PACKETS = np.empty(0, PACKET)


def _distinct_rungs(marks: Sequence[tuple[Key, int | Sequence[int]]]) -> list[tuple[int, Key, int]]:
    """Each key and step, after the number of its mark. One that two marks share is the first's."""
    rungs: dict[tuple[str, int], tuple[int, Key, int]] = {}
    for number, (key, ladder) in enumerate(marks):
        for step in as_ladder(ladder):
            rungs.setdefault((key.id, step), (number, key, step))
    return list(rungs.values())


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
        rungs = _distinct_rungs(marks)
        self._steps = sorted({step for _, _, step in rungs})
        check_search(self._steps, false_alarm, window)
        allowance = Allowance(false_alarm, len(rungs))
        self._terms: list[list[Terms]] = [[] for _ in self._steps]  # by lane
        for number, key, step in rungs:
            offsets = offsets_within(window, step)
            terms = Terms(number, Book(key, step), offsets, allowance, self.expected, self.tally)
            self._terms[self._steps.index(step)].append(terms)
        self.screen = Screen(np.array(self._steps, np.int64) // 2, COARSE_SLOT, max_flows, idle, keep)
        self._watches: dict[int, Watch] = {}
        self._namer = namer
        self._nesting = Nesting()
        keys = {key.id: key for key, _ in marks}
        self._adviser = Adviser(list(keys.values()), self._steps, window)

    def feed(self, packets: NDArray[np.void] = _NO_PACKETS, now: int | None = None) -> Iterator[Finding]:
        """Takes packets in order of time, then lets time pass until `now`."""
        now = _NO_TIME if now is None else now
        at = 0
        while notice := self.screen.run(packets, at, now):
            at = notice.resume
            if notice.flow not in self._watches:
                self._watches[notice.flow] = Watch(self.screen, notice.flow, self._namer, self._adviser)
            watch = self._watches[notice.flow]
            if notice.kind == _OTHER_GRID:
                if not self.behind:
                    watch.last_try()
                continue
            if notice.kind == _FLOW_ENDED:
                findings = self._watches.pop(notice.flow).end()
            else:
                findings = watch.attend(notice.lane, self._terms[notice.lane], Occasion(notice.kind), self.behind)
            for finding in findings:
                twin = 0 if notice.kind == _FLOW_ENDED else watch.last.twin
                yield from self._weighed(finding, bool(watch.last.wraps), twin)

    def _weighed(self, finding: Finding, wraps: bool, twin: int) -> Iterator[Finding]:
        """And the same for its outer twins."""
        if weighed := self._nesting.weigh(finding, wraps):
            yield weighed
        if twin:
            outer = self.screen.describe(twin, 0)
            yield from self._weighed(replace(finding, flow=self._namer(outer.name)), True, outer.twin)

    def finish(self) -> Iterator[Finding]:
        """Gives every flow its last look, and ends it."""
        return self.feed(now=_END_OF_TIME)

    def flows(self, limit: int) -> list[FlowState]:
        """Flows that have shown the grid, then the most recent others."""
        indices = list(dict.fromkeys([*self._watches, *self.screen.recent(limit)]))
        states = []
        for index in indices[:limit]:
            watch = self._watches.get(index) or Watch(self.screen, index, self._namer, self._adviser)
            states.append(watch.present_state())
        return states

    def census(self) -> dict[str, int]:
        decoded = sum(watch.decoded for watch in self._watches.values())
        watched = len(self._watches)
        return {"screening": self.screen.flows - watched, "searching": watched - decoded, "decoded": decoded}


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
