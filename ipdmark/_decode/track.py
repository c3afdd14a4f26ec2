"""One flow under one key and step: searching for a tag, then following it.

| State     | At each offer                        | Goes to                                 |
|-----------|--------------------------------------|-----------------------------------------|
| SEARCHING | `look` searches for any tag          | FOLLOWING, once one has enough evidence |
| FOLLOWING | `follow` checks the known tag        | LOST, once that no longer fits          |
| LOST      | `look`, from where it stopped fitting | FOLLOWING, with that tag or another    |

A look's soft values depend only on the flow's timing and on pilots, and its share only on the screen's
count of offers. What earlier looks found decides which looks are *made* and where the search begins, and
nothing else: the bound covers every look that could be made, and every tag.
"""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from .._code import TAG_BITS
from ._screen import Offer
from .align import NO_MODEL, RANKS, TICKS, Alignment, Trains, align, slots_needed
from .book import Book
from .evidence import Evidence, share_of_look
from .findings import Detection, Tally
from .measure import Measurement, measure
from .standing import Standing

STRIDE = 8  # trains between the screen's offers
SHORT = 256  # trains in a short look; a long one takes the whole run
ALWAYS_LONG = 2 * SHORT  # trains in a run up to which every look is long
_LONG_GROWTH, _LAST_GROWTH = 12, 64  # beyond it, a run must grow by this part between long looks; less at a pause
_MAX_SLOWING = 4  # a search that drags on makes looks up to this much rarer,
_CHEAP_OFFSETS, _MAX_WIDE_SLOWING = 1024, 16  # and so does a wide window, by the root of its cost

_FOLLOW = 64  # trains between checks of a known tag: fewer than a new tag would need
_CONTEXT = 16  # earlier trains that such a check aligns with
_NEAR = 8  # slots around the known offset that it tries
_DOUBT = 8.0  # bits against a known tag that start a new search
_KNOWN_TAGS = 64

_LUCK_DEVIATIONS, _LUCK_BITS = 2, TAG_BITS / 4  # a tag is searched for once this much luck would bring it through
_LEAST_ATTEMPTS, _MORE_ATTEMPTS = 4, 60  # of the search; noisier values get more
_MOST_SURPLUS = 512  # bits, so that a reported bound never rounds to zero

History = Callable[[int], Trains]  # the latest trains, by their number


class State(Enum):
    SEARCHING = auto()
    FOLLOWING = auto()
    LOST = auto()


class Terms(NamedTuple):
    """What all tracks of one key and step share."""

    book: Book
    offsets: range
    false_alarm: float
    hypotheses: int  # keys and steps that divide the allowance
    tally: Tally


class Track:
    __slots__ = ("_checked", "_long_at", "_model", "_offset", "_since", "_terms", "standing", "state", "tags")

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self.state = State.SEARCHING
        self.standing = Standing()
        self.tags: tuple[int, ...] = ()  # reported so far, the latest last
        self._long_at = 0  # the train of the latest long look
        self._checked = 0  # the train up to which the known tag has been checked
        self._model = self._offset = 0  # FOLLOWING: the path's, and the clock's in slots
        self._since = 0  # LOST: the symbol at which the known tag stopped fitting

    def patience(self, offer: Offer) -> int:
        """Trains that may pass before the next look."""
        if self.state is State.FOLLOWING:
            return _FOLLOW
        searched = offer.trains - self._checked if self.state is State.LOST else offer.run
        wide = min(_MAX_WIDE_SLOWING, math.isqrt(len(self._terms.offsets) // _CHEAP_OFFSETS) or 1)
        return STRIDE * min(_MAX_SLOWING, 1 + searched // SHORT) * wide

    def follow(self, offer: Offer, history: History) -> None:
        """Checks the known tag on the new trains, cheaply. This can never report a tag."""
        fresh = offer.trains - self._checked
        if fresh < STRIDE:
            return
        trains = history(min(fresh + _CONTEXT, SHORT, offer.run))
        offsets = self._terms.offsets
        near = range(max(self._offset - _NEAR, offsets.start), min(self._offset + _NEAR, offsets.stop))
        alignment = self._align(trains, near or offsets[:1], self._model)
        gains = self._evidence(alignment).gains(self.tags[-1]).cumsum()
        if len(gains) and gains[-1] >= max(1, gains.max() - _DOUBT):
            self._measure(offer, trains, alignment, 0, fresh)
        else:
            self.state = State.LOST
            self._since = int(alignment.symbols[gains.argmax()]) if len(gains) else 0

    def look(self, offer: Offer, history: History, last: bool) -> Detection | None:
        """Searches for a tag, and returns one that this flow has not shown before."""
        terms = self._terms
        terms.tally.looks += 1
        growth = offer.run // (_LAST_GROWTH if last else _LONG_GROWTH)
        long = offer.run <= ALWAYS_LONG or offer.trains - self._long_at >= growth
        trains = history(offer.run if long else SHORT)
        lengths = 1 if offer.run <= ALWAYS_LONG else 2  # that this look could have had
        share = share_of_look(offer.number) / terms.hypotheses / lengths
        needed = -math.log2(terms.false_alarm) - math.log2(share)

        alignment = self._align(trains, terms.offsets)
        if long:
            self._long_at = offer.trains
            self.standing.diagnose(alignment, terms.book.step)
            self.standing.evidence_bits, self.standing.needed_bits = 0.0, needed + TAG_BITS
        if not len(alignment.symbols):
            return None
        evidence = self._evidence(alignment)
        tag = self._search(evidence, needed, long)
        if tag is None:
            return None

        weight = evidence.weigh(tag)
        new = tag not in self.tags
        self.tags = (*(known for known in self.tags[-_KNOWN_TAGS:] if known != tag), tag)
        self.state = State.FOLLOWING
        self._model, self._since = alignment.model, 0
        self.standing.evidence_bits, self.standing.needed_bits = weight.bits + TAG_BITS, needed + TAG_BITS
        fresh = len(trains.ticks) if new else offer.trains - self._checked
        measured = self._measure(offer, trains, alignment, weight.first, fresh)
        if not new:
            return None
        return Detection(
            tag=tag,
            false_alarm=terms.false_alarm * 2 ** max(needed - weight.bits, -_MOST_SURPLUS),
            packets=offer.packets,
            time=offer.time,
            start=measured.start * terms.book.slot // TICKS,
            symbols=measured.symbols,
            symbol_errors=measured.errors,
            jitter=measured.jitter,
            clock_offset=-measured.offset * terms.book.slot,
        )

    def _align(self, trains: Trains, offsets: range, model: int = NO_MODEL) -> Alignment:
        return align(trains, self._terms.book.pilots(*slots_needed(trains, offsets)), offsets, model)

    def _evidence(self, alignment: Alignment) -> Evidence:
        return Evidence(alignment, self._terms.book.words(alignment.symbols))

    def _search(self, evidence: Evidence, needed: float, long: bool) -> int | None:
        """A tag with enough bits: the known one if it still holds, else the best of the latest symbols."""
        if self.state is State.LOST and evidence.weigh(self.tags[-1]).bits >= needed:
            gains = evidence.gains(self.tags[-1]).cumsum()
            if gains[-1] > gains.max() - _DOUBT / 2:
                return self.tags[-1]
            self._since = int(evidence.symbols[gains.argmax()])
        if self._since > evidence.symbols[-1] + 2 * len(self._terms.offsets) * RANKS:
            self._since = 0  # the clock stepped back
        symbols = evidence.symbols[evidence.symbols.searchsorted(self._since) :]
        if long and len(symbols):
            self.standing.evidence_bits = evidence.promise(symbols[0]).mean + TAG_BITS
        while len(symbols):
            promise = evidence.promise(symbols[0])
            if promise.mean + _LUCK_DEVIATIONS * promise.deviation + _LUCK_BITS < needed:
                break
            attempts = _LEAST_ATTEMPTS + min(_MORE_ATTEMPTS, int(promise.deviation**2) // 2)
            tag = evidence.search(symbols[0], attempts, needed)
            if evidence.weigh(tag).bits >= needed and tag not in self.tags[-1:]:
                return tag
            symbols = symbols[len(symbols) // 3 + 1 :]  # perhaps the tag began later
        return None

    def _measure(self, offer: Offer, trains: Trains, alignment: Alignment, since: int, fresh: int) -> Measurement:
        """Measures the latest `fresh` gaps from the symbol `since` on, and adds them to the tally."""
        self._checked = offer.trains
        book, tally = self._terms.book, self._terms.tally
        ticks, path = trains.ticks[-fresh - 1 :], alignment.path[-fresh - 1 :]
        measured = measure(book, self.tags[-1], ticks, path, since)
        if measured is None:
            return Measurement(int(ticks[0]), 0, 0, self.standing.jitter or 0, self._offset)
        self.standing.jitter, self._offset = measured.jitter, measured.offset
        tally.symbols += measured.symbols
        tally.symbol_errors += measured.errors
        tally.jitters.append(measured.jitter)
        tally.clock_offsets.append(-measured.offset * book.slot)
        return measured
