from mmap import mmap

import numpy as np
from numpy.typing import NDArray

from ._live.share import Share

MAX_PACKETS_IN_FRAME: int

def read_block(
    block: memoryview, dissector: mmap, share: Share, kept: NDArray[np.void], skipped: NDArray[np.int32], /
) -> tuple[int, int, int, int] | None:
    """Fills `kept` with this share's packets and `skipped` with the kinds of the rest.

    Gives (frames, kept, skipped, the time of the last frame or 0), or None if the block is not ready. It goes back to
    the kernel.
    """

def is_empty(block: memoryview, /) -> bool:
    """Whether it is the kernel's, and has no frame yet. One that has not been opened anew still counts its old ones."""
