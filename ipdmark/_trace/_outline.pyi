import numpy as np
from numpy.typing import NDArray

def outline(lines: bytes, first: bytes, last: bytes, port: int, community_id: bytes, rows: NDArray[np.void], /) -> int:
    """Fills in a row for each line that is not empty, and returns how many.

    Its `named` says whether it has an address from `first` to `last`, the port, and the Community ID, which is given
    in quotes. What is empty or negative is not asked, and is always met.
    """
