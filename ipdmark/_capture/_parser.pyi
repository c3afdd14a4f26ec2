from mmap import mmap

import numpy as np
from numpy.typing import NDArray

DISSECTOR_BYTES: int
PORTS_AT: int  # in those; random bytes come before

def network(dissector: mmap, id: int, /) -> bytes | None:
    """The Network of `networks.h` that has this id, unless it has been forgotten."""

class Parser:
    """One file's parser. A call reads whole blocks from the start of `data` until an array is full."""

    def packets(
        self, dissector: mmap, data: bytearray, kept: NDArray[np.void], skipped: NDArray[np.int32], /
    ) -> tuple[int, int, int, int, bool]:
        """Fills `kept` with packets and `skipped` with the kinds of the rest: (bytes used, frames, kept, skipped,
        whether it stopped because another file begins)."""

    def time_in(self, sample: bytes, /) -> int:
        """A guess at the time of some bytes from the middle of the file, or a negative number."""

    def entries(self, data: bytearray, out: NDArray[np.void], /) -> tuple[int, int]:
        """Fills `out` with an entry for every block, packet or not: (bytes used, entries)."""

    @property
    def damage(self) -> str | None:
        """What stands in the way of the next block."""
