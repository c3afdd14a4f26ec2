import numpy as np
from numpy.typing import NDArray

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
) -> tuple[int, int, int, float, float, float]:
    """Aligns trains whose first lies in one of `offsets` columns of `pilots`, from `column` on.

    A `model` of -1 searches for the offset and the model. Symbols are named column * ranks + rank.
    Returns (a later train to begin from or 0, soft values written, model or -1, bits for the pilots, bits for
    the grid, coherence of the gaps).
    """
