from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

class Fit(NamedTuple):
    written: int  # soft values
    model: int  # -1 when the pilots fit at no offset
    pilot_bits: float
    grid_bits: float
    coherence: float  # of the gaps
    lowest: int  # of the offsets that were read
    width: int

def align(
    ticks: NDArray[np.int64],
    sizes: NDArray[np.uint8],
    spills: NDArray[np.float32],
    pilots: NDArray[np.int8],
    column: int,
    offsets: int,
    model: int,
    symbols: NDArray[np.int32],
    values: NDArray[np.float32],
    path: NDArray[np.int32],
    /,
) -> Fit:
    """Aligns trains whose first lies in one of `offsets` columns of `pilots`, from `column` on.

    A `model` of -1 searches for the offset and the model. Symbols are named column * ranks + rank.
    """

class Refit(NamedTuple):
    bits: float  # log2 of how much likelier the trains are with all the signs than with the pilots alone
    model: int
    offset: int  # where the signs fit best, if the model was not given

def refit(
    ticks: NDArray[np.int64],
    sizes: NDArray[np.uint8],
    spills: NDArray[np.float32],
    pilots: NDArray[np.int8],
    signs: NDArray[np.int8],
    column: int,
    offsets: int,
    model: int,
    /,
) -> Refit:
    """`signs` is a table like `pilots`, with a tag's bit in every other symbol. A `model` of -1 is guessed."""
