from typing import Any

from numpy.typing import NDArray

class Sieve:
    """Leaves out the copies in one stream of PACKET records, which must be in order of time."""

    dropped: int  # frames so far

    def sift(self, packets: NDArray[Any], /) -> int:
        """Moves the packets that are no copies to the front, and returns how many they are."""
