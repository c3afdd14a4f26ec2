"""The lattice's side of the decoder: a screen for every flow, and a watch on each that shows the grid."""

import heapq
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..._flows.flow import Namer
from ..._mark.key import Key
from ..._mark.rules import as_ladder
from ..allowance import Allowance
from ..expected import Expected
from ..findings import LIVE, FlowState, LatticeFinding, Tally
from ..flows._table import ENDED, Notice
from ..nesting import Nesting
from ._screen import Screen
from .advice import Adviser
from .book import Book
from .doubles import Doubles
from .terms import Terms, offsets_within
from .track import Occasion
from .views import COARSE_SLOT
from .watch import Watch

_OTHER_GRID = 3  # the screen's notice that is no Occasion

Rung = tuple[int, Key, int]  # a key and a step, after the number of their mark


def distinct_rungs(marks: Sequence[tuple[Key, int | Sequence[int]]]) -> list[Rung]:
    """One that two marks share is the first's. A key with an empty tuple has none."""
    rungs: dict[tuple[str, int], Rung] = {}
    for number, (key, ladder) in enumerate(marks):
        for step in as_ladder(ladder) if ladder != () else ():
            rungs.setdefault((key.id, step), (number, key, step))
    return list(rungs.values())


class LatticeReader:
    def __init__(
        self, rungs: Sequence[Rung], window: int, allowance: Allowance, expected: Expected, tally: Tally, namer: Namer
    ) -> None:
        steps = sorted({step for _, _, step in rungs})
        self._terms: list[list[Terms]] = [[] for _ in steps]  # by lane
        for number, key, step in rungs:
            terms = Terms(number, Book(key, step), offsets_within(window, step), allowance, expected, tally)
            self._terms[steps.index(step)].append(terms)
        self.screen = Screen(np.array(steps, np.int64) // 2, COARSE_SLOT)
        self._watches: dict[int, Watch] = {}
        self._namer = namer
        self._doubles, self._nesting = Doubles(), Nesting()
        keys = {key.id: key for _, key, _ in rungs}
        self._adviser = Adviser(list(keys.values()), steps, window)

    def attend(self, notice: Notice, behind: bool) -> Iterator[LatticeFinding]:
        """`behind` says that packets are waiting."""
        watch = self._watches[notice.flow] = self._watch(notice.flow)
        if notice.kind == _OTHER_GRID:
            if not behind:
                watch.last_try()
            return
        for finding in self._findings(watch, notice, behind):
            if weighed := self._nesting.weigh(finding, bool(watch.last.wraps)):
                yield weighed

    def _findings(self, watch: Watch, notice: Notice, behind: bool) -> Iterator[LatticeFinding]:
        ended = notice.kind == ENDED
        self._doubles.note(watch, ended)
        if ended:
            yield from self._watches.pop(notice.flow).end()
        else:
            for finding in watch.attend(notice.lane, self._terms[notice.lane], Occasion(notice.kind), behind):
                if not (watch.last.wraps and self._doubles.hold(watch, notice.lane, finding)):
                    yield finding
        yield from self._doubles.release(watch, ended)

    def _watch(self, index: int) -> Watch:
        return self._watches.get(index) or Watch(self.screen, index, self._namer, self._adviser)

    def states(self, recent: Iterable[int], limit: int, now: int) -> list[FlowState]:
        """Of the flows that have shown the grid, and then of these. Silent ones leave half of the room to others."""
        watched = heapq.nlargest(limit, self._watches, key=lambda index: self._watches[index].last.time)
        live = [index for index in watched if now - self.screen.describe(index, 0).time <= LIVE]
        indices = list(dict.fromkeys([*live, *watched[: (limit + len(live)) // 2], *recent, *watched]))
        return [self._watch(index).present_state() for index in indices[:limit]]

    def census(self) -> dict[str, int]:
        decoded = sum(watch.decoded for watch in self._watches.values())
        return {"searching": len(self._watches) - decoded, "decoded": decoded}
