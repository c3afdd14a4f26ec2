import numpy as np
from numpy.typing import NDArray

def outline(lines: bytes, first: bytes, last: bytes, rows: NDArray[np.void], /) -> int:
    """Fills in a row for each line that is not empty, and returns how many.

    A row is `named` if it has an address from `first` to `last`, or if those are empty.
    """
