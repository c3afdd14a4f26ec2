import numpy as np
from numpy.typing import NDArray

SEEN_BYTES: int

def read_block(
    block: memoryview, ethernet: bool, seen: bytearray, packets: NDArray[np.void], kinds: NDArray[np.int64], /
) -> int:
    """Fills in the block's packets, hands it back to the kernel, and returns how many; -1 if it is not ready.

    `kinds` counts frames by the codes of `links.h`, and then copies. `seen` is empty, or SEEN_BYTES that
    begin as random bytes, for telling the copies of a packet that several devices show.
    """
