"""One flow that has shown the grid: its tracks for every key and step, and the work that it may cost."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..._flows.flow import Namer
from ..._text.units import SECOND
from ..findings import Bystander, Detected, Detection, FlowState, LatticeFinding
from ._screen import Offer, Screen
from .advice import Adviser
from .align import TICKS
from .causes import Facts, cause_of, is_gapless
from .ledger import Ledger
from .terms import Terms
from .track import ALWAYS_LONG, SHORT, Occasion, State, Track
from .views import Run

_SPAN = 2**17 * TICKS  # a look reaches back at most this far: 13 minutes at a step of 12 ms

# Work is counted in trains aligned. Each lane of a flow starts with enough to decode on a poor path,
# and then earns more with the passing of time, however many packets it sends.
_CREDIT = 100_000
_CREDIT_PER_SECOND = 500
_URGENT_WORK = 16 * SHORT  # that a flow gets even while packets are waiting: enough on a good path
_ADVICE_GROWTH = 2  # of a flow's packets, between tries of another step
_DENSE = 4  # packets in a train, on average, from which a flow may have no gaps
_RECENT = 48  # trains that tell whether it has


class _Lane:
    """The flow at one step."""

    __slots__ = ("credit", "offer", "searched", "tracks")

    def __init__(self, offer: Offer, tracks: list[Track]) -> None:
        self.offer, self.tracks = offer, tracks
        self.credit = float(_CREDIT)
        self.searched = 0  # the train of the latest search

    @property
    def following(self) -> list[Track]:
        return [track for track in self.tracks if track.state is State.FOLLOWING]

    def advance(self, offer: Offer) -> None:
        """Takes a new offer, and the credit that the time since the last has earned."""
        elapsed = max(0, offer.time - self.offer.time)
        self.credit = min(_CREDIT, self.credit + elapsed * _CREDIT_PER_SECOND / SECOND)
        self.offer = offer

    def affords(self, occasion: Occasion, behind: bool) -> bool:
        """Whether to search now. A look that is refused for its cost is counted."""
        shed = self.tracks[0].terms.tally.shed
        if self.searched == self.offer.trains and self.offer.run <= ALWAYS_LONG and occasion is not Occasion.LEFT_GRID:
            return False  # nothing new to see
        if self.credit < 0:
            shed["flow_credit"] += 1
            return False
        if behind and self.credit < _CREDIT - _URGENT_WORK:
            shed["behind"] += 1
            return False
        return True


def _progress(track: Track) -> tuple[bool, bool, bool, bool, bool, float]:
    """Greater for a track that has come further."""
    standing = track.standing
    following, decoded = track.state is State.FOLLOWING, track.state is not State.SEARCHING
    return following, decoded, standing.key_fits, standing.misfit, standing.grid_seen, standing.evidence_bits


class Watch:
    __slots__ = (
        "_advised_at",
        "_adviser",
        "_confirmed",
        "_facts",
        "_index",
        "_lanes",
        "_ledgers",
        "_screen",
        "_suggested",
        "_was_bystander",
        "flow",
        "last",
    )

    def __init__(self, screen: Screen, index: int, namer: Namer, adviser: Adviser) -> None:
        self._screen, self._index, self._adviser = screen, index, adviser
        self.last = screen.describe(index, 0)  # the latest offer on any lane
        self.flow = namer(self.last.name)
        self._lanes: dict[int, _Lane] = {}
        self._ledgers: dict[int, Ledger] = {}  # by the number of the key and ladder
        self._suggested: int | None = None  # a step that is not looked for
        self._confirmed = False  # by pilots, and not only by its gaps
        self._advised_at = 0  # its packets at the latest try of that
        self._was_bystander = False  # to any tag
        self._facts = Facts(self.last.trains)  # as of its latest pause, since a flow that has ended cannot be asked

    @property
    def decoded(self) -> bool:
        return any(ledger.latest is not None for ledger in self._ledgers.values())

    def knows(self, tag: int) -> bool:
        return any(ledger.role(tag) for ledger in self._ledgers.values())

    def starts(self, number: int, most: int) -> NDArray[np.int64]:
        """Of its latest trains on one lane."""
        count = min(most, self._screen.describe(self._index, number).run)
        return self._history(number, count).starts if count else np.empty(0, np.int64)

    def attend(
        self, number: int, terms: Sequence[Terms], occasion: Occasion, behind: bool
    ) -> Iterator[Detected | Bystander]:
        """Takes up the offer of a look at one lane. `behind` says that packets are waiting."""
        offer = self.last = self._screen.describe(self._index, number)
        if number not in self._lanes:
            tracks = [Track(each, self._ledgers.setdefault(each.mark, Ledger())) for each in terms]
            self._lanes[number] = _Lane(offer, tracks)
        lane = self._lanes[number]
        lane.advance(offer)

        def history(count: int) -> Run:
            return self._history(number, count)

        def charged(count: int) -> Run:
            lane.credit -= count / len(lane.tracks)
            return history(count)

        for track in lane.following:
            if detection := track.follow(offer, history):
                yield self._finding(track, detection)
        looking = not lane.following and not self._busy_elsewhere(lane) and lane.affords(occasion, behind)
        if looking:
            lane.searched = offer.trains
            for track in lane.tracks:
                if detection := track.look(offer, charged, occasion):
                    lane.credit = _CREDIT
                    yield self._finding(track, detection)
            if offer.packets >= _ADVICE_GROWTH * self._advised_at and not behind:
                self._try_other_step()
        if occasion is not Occasion.STRIDE and not self.decoded:
            self._facts = self._present_facts()
        if occasion is Occasion.LEFT_GRID:
            for track in lane.tracks:
                track.end_run(looking)
        else:
            patience = min(track.patience(offer) for track in lane.following or lane.tracks)
            self._screen.snooze(self._index, number, patience)

    def _try_other_step(self) -> None:
        if self._confirmed or self.decoded:
            return
        slot, trains = self._screen.suggest(self._index)
        if not slot:
            return
        self._suggested = self._adviser.other_step(slot)
        if self._suggested:
            self._advised_at = self.last.packets
            if step := self._adviser.confirmed_step(slot, self._history(0, min(trains, SHORT))):
                self._suggested, self._confirmed = step, True

    def last_try(self) -> None:
        """For a flow that is about to end, and whose gaps fit some grid."""
        self.last = self._screen.describe(self._index, 0)
        self._facts = self._present_facts()
        self._try_other_step()

    def end(self) -> Iterator[LatticeFinding]:
        """What is left to say of a flow that is over."""
        for lane in self._lanes.values():
            for track in lane.tracks:
                yield from (self._finding(track, detection) for detection in track.ledger.close())
        if not self.decoded and (self._confirmed or any(track.standing.grid_seen for track in self._tracks())):
            yield self._state(self.last, self._facts._replace(other_grid=bool(self._suggested), ended=True))

    def present_state(self) -> FlowState:
        """For a flow that goes on."""
        state = self._state(self._screen.describe(self._index, 0), self._present_facts())
        if state.cause == "no_grid":
            slot, _ = self._screen.suggest(self._index)
            if step := self._adviser.other_step(slot):
                return replace(state, suggested_step=step)
        return state

    def _present_facts(self) -> Facts:
        offer, slot = self._screen.describe(self._index, 0), self._adviser.first_step // 2
        is_dense = offer.run > 0 and offer.packets >= _DENSE * offer.trains
        gapless = is_dense and is_gapless(self._history(0, min(offer.run, _RECENT)), slot, offer.time)
        return Facts(offer.trains, gapless, bool(self._suggested))

    def _tracks(self) -> list[Track]:
        return [track for lane in self._lanes.values() for track in lane.tracks]

    def _state(self, offer: Offer, facts: Facts) -> FlowState:
        """The flow as its most promising key and step see it."""
        state, tracks = FlowState(self.flow, offer.packets, offer.time, self._adviser.first_step), self._tracks()
        if self._confirmed and not self.decoded:
            return replace(state, cause="other_step", suggested_step=self._suggested)
        state = replace(state, cause=cause_of([track.standing for track in tracks], facts))
        if not tracks:
            return state
        track = max(tracks, key=_progress)
        standing, ledger, state = track.standing, track.ledger, replace(state, step=track.terms.book.step)
        if (tag := ledger.latest) is not None:
            bits, needed = ledger.bits(tag)
            state = replace(state, tag=tag, role=ledger.role(tag), cause=None, jitter=standing.measured_jitter)
            return replace(state, evidence_bits=bits, needed_bits=needed)
        return replace(
            state,
            jitter=standing.jitter if standing.grid_seen else None,
            evidence_bits=standing.evidence_bits,
            needed_bits=standing.needed_bits,
            suggested_step=None if standing.key_fits else self._suggested,
        )

    def _busy_elsewhere(self, lane: _Lane) -> bool:
        """A flow is on one rung at a time. While it is known to carry a tag on another, this one has nothing."""
        carried = {
            track.ledger
            for other in self._lanes.values()
            for track in other.following
            if track.ledger.latest is not None and track.ledger.role(track.ledger.latest) == "carrier"
        }
        return all(track.ledger in carried for track in lane.tracks)

    def _history(self, number: int, count: int) -> Run:
        table = np.empty((len(Run._fields), count), np.int64)
        self._screen.history(self._index, number, table)
        starts = table[0]
        first = starts.searchsorted(starts[-1] - _SPAN)
        return Run(*table[:, first:])

    def _finding(self, track: Track, detection: Detection) -> Detected | Bystander:
        key_id = track.terms.book.key_id
        if track.ledger.role(detection.tag) != "carrier":
            self._was_bystander = True
            return Bystander(self.flow, key_id, detection)
        if self._was_bystander:
            detection = replace(detection, cautions=(*detection.cautions, "once_bystander"))
        return Detected(self.flow, key_id, detection)
