"""A stretch of a flow, aligned in the view under which its pilots fit best."""

import math
from typing import NamedTuple

import numpy as np

from .align import NO_MODEL, Alignment, Trains, align, refit, slots_needed, worse_than
from .book import Book
from .evidence import Stretch
from .views import Run, View, views

_PLAINER_BITS = 1.0  # by which a view must beat a plainer one
_WORSE_SHARE = 0.25  # of a refit, for a worse path than was chosen: a few pilots often make one look too clean
_NEAR = 8  # slots around a known offset that are tried

# A reading is adrift if...
_POOR_COHERENCE = 0.6  # ...its gaps keep to the grid less than this,
_LOCKED_BITS = 12.0  # ...its pilots fit with fewer bits than this,
_LEAST_ADRIFT = 120  # ...and it has the trains that a tag needs on such a path.


class Reading(NamedTuple):
    run: Run
    view: View
    trains: Trains
    alignment: Alignment
    stretch: Stretch


def _read(book: Book, run: Run, view: View, trains: Trains, offsets: range, model: int) -> Reading:
    alignment = align(trains, book.pilots(*slots_needed(trains, offsets)), offsets, model)
    stretch = Stretch(alignment.symbols, view.trust * alignment.values, book.words(alignment.symbols))
    return Reading(run, view, trains, alignment, stretch)


def read(book: Book, run: Run, offsets: range) -> Reading:
    """Timing and pilots alone choose the view, so the choice costs the guarantee nothing."""
    best, *others = (_read(book, run, view, trains, offsets, NO_MODEL) for view, trains in views(run, book.slot))
    for other in others:
        if other.alignment.pilot_bits > best.alignment.pilot_bits + _PLAINER_BITS:
            best = other
    return best


def read_as(book: Book, run: Run, offsets: range, view: View, model: int) -> Reading:
    """For a path that is already known."""
    return _read(book, run, view, view.releases(run), offsets, model)


def near(offset: int, offsets: range) -> range:
    """Those of the offsets that are worth trying around a known one."""
    return range(max(offset - _NEAR, offsets.start), min(offset + _NEAR, offsets.stop)) or offsets[:1]


def refit_bits(book: Book, reading: Reading, tag: int) -> float:
    """The bits that a tag gets when its own symbols help to align the trains. It has no say in the model."""
    trains, band, model = reading.trains, reading.alignment.band, reading.alignment.model
    pilots, signs = book.with_tag(*slots_needed(trains, band), tag)
    chosen, worse = (refit(trains, pilots, signs, band, each).bits for each in (model, worse_than(model)))
    return float(np.logaddexp2(chosen + math.log2(1 - _WORSE_SHARE), worse + math.log2(_WORSE_SHARE)))


def is_adrift(reading: Reading) -> bool:
    """Whether the path is so poor that the pilots may have missed the clock's offset."""
    alignment = reading.alignment
    faint = alignment.coherence < _POOR_COHERENCE and alignment.pilot_bits < _LOCKED_BITS
    return faint and len(reading.trains.ticks) >= _LEAST_ADRIFT


def read_by_tag(book: Book, reading: Reading, offsets: range, tag: int, price: float) -> tuple[float, Reading] | None:
    """Searches the whole window with a tag's symbols. If they reach the price: their bits, and what lies there."""
    pilots, signs = book.with_tag(*slots_needed(reading.trains, offsets), tag)
    fit = refit(reading.trains, pilots, signs, offsets, NO_MODEL)
    if fit.bits < price:
        return None
    there = _read(book, reading.run, reading.view, reading.trains, near(offsets[fit.offset], offsets), fit.model)
    return (fit.bits, there) if len(there.stretch.symbols) else None
