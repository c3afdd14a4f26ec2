from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

class Fit(NamedTuple):
    onset: int  # a later train to begin from, or 0
    written: int  # soft values
    model: int  # -1 when the pilots fit at no offset
    pilot_bits: float
    grid_bits: float
    coherence: float  # of the gaps

def align(
    ticks: NDArray[np.int64],
    sizes: NDArray[np.uint8],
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
