"""One flow under one key and step: searching for a tag, then following it.

A look's soft values depend only on the flow's timing and on pilots, and its share only on the screen's
count of offers. What earlier looks found decides which looks are *made* and where the search begins, and
nothing else: the bound covers every look that could be made, and every tag.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._code import TAG_BITS, bits_of
from .._rules import hard_decisions
from .align import RANKS, TICKS, Alignment, Trains, align, slots_needed
from .book import Book
from .evidence import Evidence, share_of_look
from .findings import Cause, Detection, Tally

STRIDE = 8  # trains between the screen's offers
SHORT = 256  # trains in a short look; a long one takes the whole run
_FOLLOW = 64  # trains between checks of a known tag: fewer than a new tag would need
_CONTEXT = 16  # earlier trains that such a check aligns with
_DOUBT = 8.0  # bits against a known tag that start a new search
_USABLE_RATIO = 7.2  # of step to jitter
_GRID_BITS = 16.0  # below this, a flow may have passed the screen by chance
_KEY_BITS = 15.0  # pilots that fit this well show that the key and the clock are right
_KNOWN_TAGS = 64


class Offer(NamedTuple):
    """The screen's view of a flow when it offers a look."""

    name: bytes
    packets: int
    first: int
    time: int
    trains: int
    run: int
    number: int


class Terms(NamedTuple):
    """What all tracks of one key and step share."""

    book: Book
    offsets: range
    false_alarm: float
    hypotheses: int  # keys and steps that divide the allowance
    tally: Tally


class Track:
    __slots__ = (
        *("_checked", "_key_fits", "_long_at", "_model", "_offset", "_since", "_terms", "cause", "evidence_bits"),
        *("following", "grid_seen", "jitter", "needed_bits", "tags"),
    )

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self.tags: tuple[int, ...] = ()  # reported so far, the latest last
        self.following = self.grid_seen = self._key_fits = False
        self.cause: Cause = "too_few_packets"
        self.jitter: int | None = None
        self.evidence_bits = self.needed_bits = 0.0
        self._long_at = self._checked = 0  # in trains
        self._since = self._offset = self._model = 0

    def patience(self, offer: Offer) -> int:
        """Trains that may pass before the next look."""
        if self.following:
            return _FOLLOW
        searched = offer.trains - self._checked if self.tags else offer.run
        wide = min(16, math.isqrt(len(self._terms.offsets) // 1024) or 1)
        return STRIDE * min(4, 1 + searched // SHORT) * wide

    def follow(self, offer: Offer, history: Callable[[int], Trains]) -> None:
        """Checks the known tag on the new trains, cheaply. This can never report a tag."""
        fresh = offer.trains - self._checked
        if fresh < STRIDE:
            return
        trains = history(min(fresh + _CONTEXT, SHORT, offer.run))
        offsets = self._terms.offsets
        near = range(max(self._offset - 8, offsets.start), min(self._offset + 8, offsets.stop))
        alignment = self._align(trains, near or offsets[:1], self._model)
        gains = self._evidence(alignment).gains(self.tags[-1]).cumsum()
        if not len(gains) or gains[-1] < max(1, gains.max() - _DOUBT):
            self.following = False
            self._since = int(alignment.symbols[gains.argmax()]) if len(gains) else 0
            return
        self._measure(offer, trains, alignment, 0, fresh)

    def look(self, offer: Offer, history: Callable[[int], Trains], last: bool) -> Detection | None:
        """Searches for a tag, and returns one that this flow has not shown before."""
        terms = self._terms
        terms.tally.looks += 1
        long = offer.run <= 2 * SHORT or offer.trains - self._long_at >= offer.run // (64 if last else 12)
        if long:
            self._long_at = offer.trains
        trains = history(offer.run if long else SHORT)
        share = share_of_look(offer.number) / terms.hypotheses / (2 if offer.run > 2 * SHORT else 1)
        needed = -math.log2(terms.false_alarm) - math.log2(share)

        alignment = self._align(trains, terms.offsets)
        if long:
            self._diagnose(alignment, needed)
        if not len(alignment.symbols):
            return None
        evidence = self._evidence(alignment)
        tag = self._search(evidence, needed, long)
        if tag is None:
            return None

        bits, first = evidence.bits(tag)
        new = tag not in self.tags
        self.tags = (*(known for known in self.tags[-_KNOWN_TAGS:] if known != tag), tag)
        self.following, self._model, self._since = True, alignment.model, 0
        self.evidence_bits, self.needed_bits = bits + TAG_BITS, needed + TAG_BITS
        fresh = len(trains.ticks) if new else offer.trains - self._checked
        start, symbols, errors = self._measure(offer, trains, alignment, first, fresh)
        slot = terms.book.step // 2
        detection = Detection(
            tag=tag,
            false_alarm=terms.false_alarm * 2 ** max(needed - bits, -512),
            packets=offer.packets,
            time=offer.time,
            start=start * slot // TICKS,
            symbols=symbols,
            symbol_errors=errors,
            jitter=self.jitter or 0,
            clock_offset=-self._offset * slot,
        )
        return detection if new else None

    def _align(self, trains: Trains, offsets: range, model: int = -1) -> Alignment:
        return align(trains, self._terms.book.pilots(*slots_needed(trains, offsets)), offsets, model)

    def _evidence(self, alignment: Alignment) -> Evidence:
        return Evidence(alignment, self._terms.book.words(alignment.symbols))

    def _search(self, evidence: Evidence, needed: float, long: bool) -> int | None:
        """A tag with enough bits: the known one if it still holds, else the best of the latest symbols."""
        if self.tags and evidence.bits(self.tags[-1])[0] >= needed:
            gains = evidence.gains(self.tags[-1]).cumsum()
            if gains[-1] > gains.max() - _DOUBT / 2:
                return self.tags[-1]
            self._since = int(evidence.symbols[gains.argmax()])
        if self._since > evidence.symbols[-1] + 2 * len(self._terms.offsets) * RANKS:
            self._since = 0  # the clock stepped back
        symbols = evidence.symbols[evidence.symbols.searchsorted(self._since) :]
        while len(symbols):
            mean, deviation = evidence.promise(symbols[0])
            if long:
                self.evidence_bits, long = mean + TAG_BITS, False
            if mean + 2 * deviation + TAG_BITS / 4 < needed:
                break
            tag = evidence.search(symbols[0], 4 + min(60, int(deviation * deviation) // 2), needed)
            if evidence.bits(tag)[0] >= needed and tag not in self.tags[-1:]:
                return tag
            symbols = symbols[len(symbols) // 3 + 1 :]  # perhaps the tag began later
        return None

    def _diagnose(self, alignment: Alignment, needed: float) -> None:
        step, trains = self._terms.book.step, len(alignment.path)
        self.needed_bits, self.evidence_bits = needed + TAG_BITS, 0.0
        self.grid_seen |= alignment.grid_bits + max(0, alignment.pilot_bits) > _GRID_BITS
        # Gaussian jitter of σ slots leaves the gaps a coherence of exp(-2π²σ²).
        spread = math.sqrt(-math.log(min(max(alignment.coherence, 0.01), 1)) / 2) / math.pi
        self.jitter = round(spread * step / 2)
        self._key_fits |= alignment.pilot_bits > _KEY_BITS
        noisy = spread > 2 / _USABLE_RATIO
        should_fit = not noisy and trains > 80 and trains * alignment.coherence**2 > 35
        if should_fit and alignment.pilot_bits < 5 and not self._key_fits:
            self.cause = "wrong_key_or_clock"
        elif trains > SHORT and (noisy or self._key_fits):
            self.cause = "too_much_jitter"
        else:
            self.cause = "too_few_packets"

    def _measure(
        self, offer: Offer, trains: Trains, alignment: Alignment, since: int, fresh: int
    ) -> tuple[int, int, int]:
        """Compares the paper's hard decisions with the tag's bits. Gives (first tick, symbols, errors)."""
        self._checked = offer.trains
        tally, slot = self._terms.tally, self._terms.book.step // 2
        path, ticks = alignment.path[-fresh - 1 :], trains.ticks[-fresh - 1 :]
        gaps = ticks[1:] - ticks[:-1]
        (at,) = ((path[:-1] >= since) & (gaps >= TICKS // 2)).nonzero()
        if not len(at):
            return int(ticks[0]), 0, 0
        sent = bits_of(self._terms.book.words(path[at]), self.tags[-1]).astype(np.int64)
        misses = np.abs((gaps[at] + (1 - sent) * TICKS) % (2 * TICKS) - TICKS)
        misses.sort()
        errors = int(np.count_nonzero(hard_decisions(gaps[at], 2 * TICKS) != sent))
        self.jitter = round(1.4826 * int(misses[len(at) // 2]) * slot / TICKS)  # a median: losses do not count
        self._offset = int(path[at[-1]]) // RANKS - int(ticks[at[-1]]) // TICKS
        tally.symbols += len(at)
        tally.symbol_errors += errors
        tally.jitters.append(self.jitter)
        tally.clock_offsets.append(-self._offset * slot)
        return int(ticks[at[0]]), len(at), errors
