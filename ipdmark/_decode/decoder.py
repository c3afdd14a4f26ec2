"""The streaming decoder: packets of many flows in, findings out. It reads no clock and does no I/O."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._embed import as_times
from .._flow import PACKET, Flow
from .._key import Key
from .._rules import check_step
from .._units import SECOND
from ._screen import Offer, Screen
from .align import TICKS, Trains
from .book import Book
from .findings import Detected, Detection, FlowState, Tally
from .limits import FALSE_ALARM, IDLE, MAX_FLOWS, WINDOW, check_search
from .track import ALWAYS_LONG, SHORT, State, Terms, Track

_LOOK, _PAUSE, _END = range(3)
_SPAN = 2**17 * TICKS  # a look reaches back at most this far: 13 minutes at a step of 12 ms
_NO_PACKETS = np.empty(0, PACKET)

# Work is counted in trains aligned. Each lane of a flow starts with enough to decode on a poor path,
# and then earns more with the passing of time, however many packets it sends.
_CREDIT = 100_000
_CREDIT_PER_SECOND = 500
_URGENT_WORK = 16 * SHORT  # that a flow gets even while packets are waiting: enough on a good path


class _Watch:
    """One lane of a flow that has shown the grid."""

    __slots__ = ("credit", "offer", "searched", "tracks")

    def __init__(self, offer: Offer, terms: list[Terms]) -> None:
        self.offer, self.credit, self.searched = offer, float(_CREDIT), 0
        self.tracks = [Track(each) for each in terms]


class Decoder:
    """Set `behind` while packets are waiting: flows that have failed for long then yield to the others."""

    def __init__(
        self,
        marks: Sequence[tuple[Key, int]],
        false_alarm: float = FALSE_ALARM,
        window: int = WINDOW,
        max_flows: int = MAX_FLOWS,
        idle: int = IDLE,
        keep: int = 0,
    ) -> None:
        """While there are at most `keep` flows, those that never showed the grid outlast `idle`."""
        self.tally, self.behind = Tally(), False
        self._steps = sorted({check_step(step) for _, step in marks})
        check_search(self._steps, false_alarm, window)
        self._terms: list[list[Terms]] = [[] for _ in self._steps]
        for key, step in marks:
            reach = -(-2 * window // step) + 1
            terms = Terms(Book(key, step), range(-reach, reach + 1), false_alarm, len(marks), self.tally)
            self._terms[self._steps.index(step)].append(terms)
        self.screen = Screen(np.array(self._steps, np.int64) // 2, max_flows, idle, keep)
        self._watches: dict[int, dict[int, _Watch]] = {}

    def feed(self, packets: NDArray[np.void] = _NO_PACKETS, now: int | None = None) -> Iterator[Detected | FlowState]:
        """Takes packets in order of time, then lets time pass until `now`."""
        at, now = 0, -1 if now is None else now
        while notice := self.screen.run(packets, at, now):
            at = notice.resume
            if notice.kind == _END:
                watches = self._watches.pop(notice.flow)
                if not any(track.tags for watch in watches.values() for track in watch.tracks):
                    yield from (state for state in [self._state(watches)] if state.cause != "no_grid")
            else:
                yield from self._look(notice.flow, notice.lane, notice.kind == _PAUSE)

    def finish(self) -> Iterator[Detected | FlowState]:
        """Gives every flow its last look, and ends it."""
        return self.feed(now=2**63 - 1)

    def flows(self, limit: int) -> list[FlowState]:
        """Flows that have shown the grid, then the most recent others."""
        states = []
        for index in list(dict.fromkeys([*self._watches, *self.screen.recent(limit)]))[:limit]:
            offer = self.screen.describe(index, 0)
            if index in self._watches:
                states.append(self._state(self._watches[index], offer))
            else:
                states.append(FlowState(Flow.unpack(offer.name), offer.packets, offer.time, self._steps[0]))
        return states

    def census(self) -> dict[str, int]:
        decoded = sum(
            any(track.tags for watch in watches.values() for track in watch.tracks)
            for watches in self._watches.values()
        )
        watched = len(self._watches)
        return {"screening": self.screen.flows - watched, "searching": watched - decoded, "decoded": decoded}

    def _look(self, index: int, lane: int, paused: bool) -> Iterator[Detected]:
        offer = self.screen.describe(index, lane)
        watches = self._watches.setdefault(index, {})
        watch = watches.get(lane) or watches.setdefault(lane, _Watch(offer, self._terms[lane]))
        watch.credit = min(_CREDIT, watch.credit + max(0, offer.time - watch.offer.time) * _CREDIT_PER_SECOND / SECOND)
        watch.offer = offer
        history = partial(self._history, index, lane)

        for track in watch.tracks:
            if track.state is State.FOLLOWING:
                track.follow(offer, history)
        if not any(track.state is State.FOLLOWING for track in watch.tracks) and self._affords(watch):

            def charged(count: int) -> Trains:
                watch.credit -= count / len(watch.tracks)
                return history(count)

            watch.searched = offer.trains
            for track, terms in zip(watch.tracks, self._terms[lane], strict=True):
                if detection := track.look(offer, charged, paused):
                    watch.credit = _CREDIT
                    yield Detected(Flow.unpack(offer.name), terms.book.key_id, terms.book.step, detection)
        active = [track for track in watch.tracks if track.state is State.FOLLOWING] or watch.tracks
        self.screen.snooze(index, lane, min(track.patience(offer) for track in active))

    def _affords(self, watch: _Watch) -> bool:
        if watch.searched == watch.offer.trains and watch.offer.run <= ALWAYS_LONG:
            return False  # nothing new to see
        if watch.credit < 0:
            self.tally.shed["flow_credit"] += 1
        elif self.behind and watch.credit < _CREDIT - _URGENT_WORK:
            self.tally.shed["behind"] += 1
        else:
            return True
        return False

    def _history(self, index: int, lane: int, count: int) -> Trains:
        ticks, sizes = np.empty(count, np.int64), np.empty(count, np.uint8)
        self.screen.history(index, lane, ticks, sizes)
        first = ticks.searchsorted(ticks[-1] - _SPAN)
        return Trains(ticks[first:], sizes[first:])

    def _state(self, watches: dict[int, _Watch], offer: Offer | None = None) -> FlowState:
        """The flow as its most promising key and step see it."""
        lane, track = max(
            ((lane, track) for lane, watch in watches.items() for track in watch.tracks),
            key=lambda each: (
                each[1].state is State.FOLLOWING,
                bool(each[1].tags),
                each[1].standing.grid_seen,
                each[1].standing.evidence_bits,
            ),
        )
        offer = offer or watches[lane].offer
        return FlowState(
            Flow.unpack(offer.name),
            offer.packets,
            offer.time,
            self._steps[lane],
            track.tags[-1] if track.tags else None,
            None if track.tags else track.standing.cause if track.standing.grid_seen else "no_grid",
            track.standing.jitter,
            track.standing.evidence_bits,
            track.standing.needed_bits,
        )


def as_packets(times: ArrayLike) -> NDArray[np.void]:
    """One flow's times as packet records."""
    checked = as_times(times)
    packets = np.zeros(len(checked), PACKET)
    packets["time"] = checked
    return packets


def decode(
    times: ArrayLike,
    key: Key,
    step: int,
    *,
    false_alarm: float = FALSE_ALARM,
    window: int = WINDOW,
    first: bool = False,
) -> list[Detection]:
    """The tags that the detector reads from one flow's packet times. With `first`, it stops at one."""
    detections = []
    for finding in Decoder([(key, step)], false_alarm, window, max_flows=1).feed(as_packets(times), 2**63 - 1):
        if isinstance(finding, Detected):
            detections.append(finding.detection)
            if first:
                break
    return detections
