import numpy as np
from numpy.typing import NDArray

def best_tag(masks: NDArray[np.uint32], values: NDArray[np.float64], attempts: int, enough: float, /) -> int:
    """The best tag found. Values come most reliable first, and are positive for an even parity.

    The search ends early once a tag's product reaches `enough` bits.
    """

def score_tags(
    masks: NDArray[np.uint32], gains: NDArray[np.float32], tags: NDArray[np.uint32], scores: NDArray[np.float32], /
) -> None:
    """Fills in the most bits that each tag gets from any symbol to the last.

    `gains` has two rows: each symbol's bits for an even parity, and for an odd one.
    """
