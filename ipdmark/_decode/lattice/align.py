"""From a flow's trains to soft values. `align` is given pilots, never masks or pads."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import _align

if TYPE_CHECKING:
    from ._align import Refit

RANKS = 6  # the higher ones are too rare to be worth reading
TICKS = 256  # in a slot
MAX_TRAINS = 4096  # in one alignment, as in grid.h
_TRUST = 0.985  # no one symbol is ever certain
_PARTS = 16  # soft values that a train may give, on average, before those of one symbol are summed
_DAMAGES = 4  # as in trellis.h
NO_MODEL = NO_SYMBOL = -1


class Trains(NamedTuple):
    """Runs of packets that followed each other closely: the tick of each run's first, and how many.

    `spills` is empty, or has for each train the odds that it is only the rest of the release before it.
    """

    ticks: NDArray[np.int64]
    sizes: NDArray[np.uint8]
    spills: NDArray[np.float32] = np.zeros(0, np.float32)


class Pilots(NamedTuple):
    """By [rank, slot - start]: +1 for a pilot that carries 0, -1 for one that carries 1, else 0."""

    start: int
    signs: NDArray[np.int8]


class Alignment(NamedTuple):
    """Symbols are named slot * RANKS + rank."""

    symbols: NDArray[np.int64]  # ascending, each once
    values: NDArray[np.float64]  # within (-1, 1), and positive where the timing says 0
    path: NDArray[np.int64]  # per train, the symbol that the gap after it most likely carries, or NO_SYMBOL
    model: int  # NO_MODEL when the pilots fit at no offset
    pilot_bits: float
    grid_bits: float
    coherence: float
    band: range = range(0)  # the offsets that were read


def damage_of(model: int) -> int:
    """Its level of loss and extra trains, from 0."""
    return model % _DAMAGES


def worse_than(model: int) -> int:
    """The same kind of path with more damage, if there is one."""
    is_worst = damage_of(model) == _DAMAGES - 1
    return model if is_worst else model + 1


def slots_needed(trains: Trains, offsets: range) -> tuple[int, int]:
    """The first and last slot whose pilots `align` may read."""
    margin = len(trains.ticks) // 2 + 4  # tracking the phase moves a train by at most half a slot per train
    first, last = int(trains.ticks[0]) // TICKS, int(trains.ticks[-1]) // TICKS
    return first + offsets.start - margin, last + offsets.stop + margin


def _first_column(trains: Trains, pilots: Pilots, offsets: range) -> int:
    """Where in the table of pilots the first train lies, at the first offset."""
    return int(trains.ticks[0]) // TICKS + offsets.start - pilots.start


def align(trains: Trains, pilots: Pilots, offsets: range, model: int = NO_MODEL) -> Alignment:
    """Tries each offset, in slots, that could turn our clock into the embedder's."""
    count = len(trains.ticks)
    if count < 2:
        no_path = np.full(count, NO_SYMBOL)
        return Alignment(trains.ticks[:0], np.empty(0), no_path, NO_MODEL, pilot_bits=0, grid_bits=0, coherence=0)
    found, parts = np.empty(_PARTS * count, np.int32), np.empty(_PARTS * count, np.float32)
    path = np.empty(count, np.int32)
    column = _first_column(trains, pilots, offsets)
    fit = _align.align(*trains, pilots.signs, column, len(offsets), model, found, parts, path)
    # The guarantee's condition B: however many paths touch a symbol, it gets one value.
    symbols, which = np.unique(found[: fit.written], return_inverse=True)
    values = np.bincount(which, parts[: fit.written], len(symbols)).clip(-_TRUST, _TRUST)
    base = np.int64(pilots.start * RANKS)
    return Alignment(
        symbols=symbols + base,
        values=values,
        path=np.where(path == NO_SYMBOL, NO_SYMBOL, path + base),
        model=fit.model,
        pilot_bits=fit.pilot_bits,
        grid_bits=fit.grid_bits,
        coherence=fit.coherence,
        band=offsets[fit.lowest : fit.lowest + fit.width],
    )


def refit(trains: Trains, pilots: Pilots, signs: NDArray[np.int8], offsets: range, model: int) -> "Refit":
    """How much better the trains fit `signs`, a table like the pilots' with a tag's bit in every symbol."""
    column = _first_column(trains, pilots, offsets)
    return _align.refit(*trains, pilots.signs, signs, column, len(offsets), model)
