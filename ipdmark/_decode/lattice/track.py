"""One flow under one key and step: searching for a tag, then following it.

| State     | At each offer                         | Goes to                                        |
|-----------|---------------------------------------|------------------------------------------------|
| SEARCHING | `look` searches for any tag           | FOLLOWING, once one has enough evidence        |
| FOLLOWING | `follow` checks the known tag         | LOST, once that no longer fits or the run ends |
| LOST      | `look`, from where it stopped fitting | FOLLOWING, with that tag or another            |

While it follows a tag, it gathers the signs of whether the flow is its carrier, until the ledger knows.

A look's soft values depend only on the flow's timing and on pilots, and its share only on the screen's
count of offers. What earlier looks found decides which looks are *made* and where the search begins, and
nothing else: the bound covers every look that could be made, and every tag.
"""

import math
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from ..allowance import Look
from ..findings import Detection
from ._screen import Offer
from .align import RANKS, TICKS, slots_needed
from .carrier import Signs, Verdict
from .evidence import ROUNDS, Evidence, Stretch
from .hunt import Found, Prices, hunt
from .ledger import Ledger
from .measure import Measurement, measure
from .reading import Reading, is_adrift, near, read, read_as, read_by_tag, refit_bits
from .standing import Standing
from .terms import Terms
from .views import STARTS, Run, View

STRIDE = 8  # trains between the screen's offers
SHORT = 256  # trains in a short look; a long one takes the whole run
ALWAYS_LONG = 2 * SHORT  # trains in a run up to which every look is long
_LONG_GROWTH = 12  # beyond it, a run must grow by this part between long looks,
_LAST_GROWTH = 64  # or by this part at a pause, which may be its end

_PATIENT_TRAINS = 320  # each so many trains of searching make looks rarer,
_MAX_SLOWING = 4  # up to this factor, which a look that finds next to nothing brings at once
_CHEAP_OFFSETS = 1024  # so does a window with more offsets, by the root of its cost,
_MAX_WIDE_SLOWING = 16  # up to this factor

_FOLLOW = 64  # releases between checks of a known tag: fewer than a new tag would need
_FOLLOW_UNDECIDED = 16  # the same, while a report waits for them
_CONTEXT = 16  # earlier releases that such a check aligns with
_DOUBT = 8.0  # bits against a known tag that start a new search
_RESUME_BITS = 20.0  # with which a known tag is followed again; that reports nothing, so it needs no bound

_FEW_CANDIDATES = 4  # are each worth a search of the whole window, where pilots are too few for it
_NO_RIVALS = 1 / 4  # stands for none, since the first takes over half of the blind search's share
_ROUND_PILOT_BITS = 3.0  # with which a run that has ended is worth adding to later ones

History = Callable[[int], Run]  # the latest trains, by their number


class State(Enum):
    SEARCHING = auto()
    FOLLOWING = auto()
    LOST = auto()


class Occasion(Enum):
    """Why a look is offered. The values are the screen's."""

    STRIDE = 0
    PAUSE = 1
    LEFT_GRID = 2


class _Lock(NamedTuple):
    """What following a tag needs to know of the path."""

    tag: int
    view: View
    model: int
    offset: int  # of the clocks, in slots
    spread: float  # trains for each release


class Track:
    __slots__ = ("_checked", "_lock", "_long_at", "_rounds", "_signs", "_since", "ledger", "standing", "state", "terms")

    def __init__(self, terms: Terms, ledger: Ledger) -> None:
        self.terms, self.ledger = terms, ledger
        self.state = State.SEARCHING
        self.standing = Standing()
        self._long_at = 0  # the train of the latest long look
        self._checked = 0  # the train up to which a known tag has been checked
        self._rounds: tuple[Stretch, ...] = ()  # runs that ended with too little evidence
        self._lock = _Lock(tag=0, view=STARTS, model=0, offset=0, spread=1)  # FOLLOWING and LOST
        self._since = 0  # LOST: the symbol at which the known tag stopped fitting
        self._signs = Signs()

    def patience(self, offer: Offer) -> int:
        """Trains that may pass before the next look."""
        if self.state is State.FOLLOWING:
            waiting = self.ledger.role(self._lock.tag) == "undecided"
            return round((_FOLLOW_UNDECIDED if waiting else _FOLLOW) * self._lock.spread)
        searched = offer.trains - self._checked if self.state is State.LOST else offer.run
        wide = min(_MAX_WIDE_SLOWING, math.isqrt(len(self.terms.offsets) // _CHEAP_OFFSETS) or 1)
        slowing = _MAX_SLOWING if self.standing.hollow else min(_MAX_SLOWING, 1 + searched // _PATIENT_TRAINS)
        return STRIDE * slowing * wide

    def follow(self, offer: Offer, history: History) -> Detection | None:
        """Checks the known tag on the new trains, cheaply. It returns a detection that had waited for a verdict."""
        lock = self._lock
        fresh = offer.trains - self._checked
        if fresh < STRIDE * lock.spread:
            return None
        run = history(min(fresh + round(_CONTEXT * lock.spread), round(SHORT * lock.spread), offer.run))
        reading = read_as(self.terms.book, run, near(lock.offset, self.terms.offsets), lock.view, lock.model)
        gains = Evidence(reading.stretch).gains(lock.tag).cumsum()
        if not len(gains) or gains[-1] < max(1, gains.max() - _DOUBT):
            self.state = State.LOST
            self._since = int(reading.stretch.symbols[gains.argmax()]) if len(gains) else 0
            return None
        self._measure(offer, reading, since=0, fresh=fresh)
        return self._settle(offer)

    def look(self, offer: Offer, history: History, occasion: Occasion) -> Detection | None:
        """Searches for a tag. It returns one that is to be reported now, in the role that the ledger has for it."""
        terms = self.terms
        terms.tally.looks += 1
        long = self._is_long(offer, occasion)
        reading = read(terms.book, history(offer.run if long else SHORT), terms.offsets)
        terms.tally.cells += len(reading.run.starts) * len(terms.offsets)
        first_slot, _ = slots_needed(reading.trains, terms.offsets)
        rivals = self._rivals(offer, first_slot)

        def discount(symbol: int) -> float:
            """More marks may have been on the air since an earlier round, so its part of the share is smaller."""
            return max(rivals, _NO_RIVALS) / max(self._rivals(offer, min(symbol // RANKS, first_slot)), _NO_RIVALS)

        evidence = Evidence(reading.stretch, self._rounds, discount)
        candidates = terms.expected.candidates(terms.book.key_id, terms.book.step, offer.time)
        guided = rivals > 0 and is_adrift(reading)
        lengths = 1 if offer.run <= ALWAYS_LONG else 2
        each = terms.allowance.of_look(Look(offer.number, lengths, rivals, guided, offer.born))
        prices = Prices(candidates, each.blind, each.expected)

        if long:
            self._long_at = offer.trains
            self.standing.diagnose(reading.trains, reading.alignment, terms.book.step)
            self.standing.estimate(evidence.promise(self._since), prices)
        if occasion is Occasion.LEFT_GRID and reading.alignment.pilot_bits > _ROUND_PILOT_BITS:
            self._rounds = (*self._rounds, reading.stretch)[-ROUNDS:]
        if found := self._find(reading, evidence, prices):
            return self._take_up(offer, reading, evidence, found, prices)
        if guided and len(candidates) <= _FEW_CANDIDATES and self.ledger.latest is None:
            return self._look_by_tags(offer, reading, Prices(candidates, math.inf, each.guided))
        return None

    def end_run(self, looked: bool) -> None:
        """The flow has left the grid. Unless it was `looked` at just then, later looks cannot add this run."""
        if not looked:
            self._rounds = ()  # nor any before it: a sum may leave out only the oldest runs, or else it could gain
        if self.state is State.FOLLOWING:
            self.state = State.LOST

    def _rivals(self, offer: Offer, first_slot: int) -> int:
        book = self.terms.book
        return self.terms.expected.rivals(book.key_id, book.step, offer.time, first_slot * book.slot)

    def _is_long(self, offer: Offer, occasion: Occasion) -> bool:
        """Whether this look takes the whole run."""
        if offer.run <= ALWAYS_LONG or occasion is Occasion.LEFT_GRID:
            return True
        growth = offer.run // (_LONG_GROWTH if occasion is Occasion.STRIDE else _LAST_GROWTH)
        return offer.trains - self._long_at >= growth

    def _find(self, reading: Reading, evidence: Evidence, prices: Prices) -> Found | None:
        """The known tag if it still fits, which has no bits to report, or else one with enough."""
        if not len(reading.stretch.symbols):
            return None
        known = self.ledger.latest
        if known is not None and self._still_fits(Evidence(reading.stretch), known):
            return Found(known, bits=0)
        if self._since > evidence.symbols[-1] + 2 * len(self.terms.offsets) * RANKS:
            self._since = 0  # the clock stepped back
        return hunt(evidence, partial(refit_bits, self.terms.book, reading), prices, self._since, known)

    def _look_by_tags(self, offer: Offer, reading: Reading, prices: Prices) -> Detection | None:
        """Lets each expected tag search the whole window in place of the pilots."""
        for tag in prices.candidates.tolist():
            if fit := read_by_tag(self.terms.book, reading, self.terms.offsets, tag, prices.lowest):
                bits, there = fit
                return self._take_up(offer, there, Evidence(there.stretch), Found(tag, bits), prices)
        return None

    def _still_fits(self, evidence: Evidence, tag: int) -> bool:
        if evidence.weigh(tag).bits < _RESUME_BITS:
            return False
        gains = evidence.gains(tag).cumsum()
        if gains[-1] > gains.max() - _DOUBT / 2:
            return True
        self._since = int(evidence.symbols[gains.argmax()])
        return False

    def _take_up(
        self, offer: Offer, reading: Reading, evidence: Evidence, found: Found, prices: Prices
    ) -> Detection | None:
        """Begins to follow a tag that is known or has had enough evidence."""
        tag = found.tag
        weight = evidence.weigh(tag)
        again = self.state is State.LOST and tag == self._lock.tag
        if not again:
            self._signs = Signs()
        spread = len(reading.run.starts) / len(reading.trains.ticks)
        self._lock = _Lock(tag, reading.view, reading.alignment.model, self._lock.offset, spread)
        self.state, self._since = State.FOLLOWING, 0
        fresh = offer.trains - self._checked if again else offer.trains
        measured = self._measure(offer, reading, weight.first, fresh)
        if found.bits >= prices.of(tag):
            self.ledger.enter(self._detection(offer, found, prices, measured), found.bits, prices.of(tag))
        return self._settle(offer)

    def _detection(self, offer: Offer, found: Found, prices: Prices, measured: Measurement) -> Detection:
        book = self.terms.book
        return Detection(
            tag=found.tag,
            false_alarm=self.terms.allowance.bound(found.bits, prices.of(found.tag)),
            packets=offer.packets,
            time=offer.time,
            start=measured.start * book.slot // TICKS,
            symbols=measured.symbols,
            symbol_errors=measured.errors,
            jitter=measured.jitter,
            clock_offset=-measured.offset * book.slot,
            step=book.step,
            expected=prices.expects(found.tag),
        )

    def _settle(self, offer: Offer) -> Detection | None:
        tag = self._lock.tag
        verdict = self._signs.verdict(doubted=self.ledger.role(tag) == "bystander")
        if verdict is Verdict.BYSTANDER:
            self._signs = Signs()  # it may yet be marked itself
        return self.ledger.settle(tag, verdict, offer.packets, offer.time)

    def _measure(self, offer: Offer, reading: Reading, since: int, fresh: int) -> Measurement:
        """Takes in the gaps of the latest `fresh` trains, from the symbol `since` on."""
        self._checked = offer.trains
        book, tally, tag = self.terms.book, self.terms.tally, self._lock.tag
        fresh_from = reading.run.starts[-fresh:][0]
        first = max(0, int(reading.trains.ticks.searchsorted(fresh_from)) - 1)  # where the first fresh gap begins
        ticks, path = reading.trains.ticks[first:], reading.alignment.path[first:]
        role = self.ledger.role(tag)
        if role != "carrier":
            counted = (reading.trains.ticks >= ticks[0]) & (reading.alignment.path >= since)
            self._signs.add(book, tag, reading, counted)
        measured = measure(book, tag, ticks, path, since)
        if measured is None:
            jitter = self.standing.jitter or 0
            return Measurement(start=int(ticks[0]), symbols=0, errors=0, jitter=jitter, offset=self._lock.offset)
        self.standing.jitter = self.standing.measured_jitter = measured.jitter
        self._lock = self._lock._replace(offset=measured.offset)
        if role != "bystander":  # whose errors say nothing of how well marks arrive
            tally.symbols += measured.symbols
            tally.symbol_errors += measured.errors
            tally.jitters.append(measured.jitter)
            tally.clock_offsets.append(-measured.offset * book.slot)
        return measured
