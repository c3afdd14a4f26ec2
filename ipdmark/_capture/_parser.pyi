import numpy as np
from numpy.typing import NDArray

class Parser:
    """One file's parser. A call reads whole blocks from the start of `data` until an array is full."""

    def packets(self, data: bytearray, kept: NDArray[np.void], skipped: NDArray[np.int32], /) -> tuple[int, int, int]:
        """Fills `kept` with packets and `skipped` with the kinds of the rest: (bytes used, kept, skipped)."""

    def entries(self, data: bytearray, out: NDArray[np.void], /) -> tuple[int, int]:
        """Fills `out` with an entry for every block, packet or not: (bytes used, entries)."""

    @property
    def damage(self) -> str | None:
        """What stands in the way of the next block."""
