import numpy as np
from numpy.typing import NDArray

def best_tag(masks: NDArray[np.uint32], values: NDArray[np.float64], attempts: int, enough: float, /) -> int:
    """The best tag found. Values come most reliable first, and are positive for an even parity.

    The search ends early once a tag's product reaches `enough` bits.
    """
