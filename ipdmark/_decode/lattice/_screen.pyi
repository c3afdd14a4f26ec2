from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

class Offer(NamedTuple):
    """The screen's view of one lane of a flow."""

    name: bytes  # with its network
    packets: int
    time: int  # of the latest
    trains: int  # so far
    run: int  # trains that a look at the whole run takes
    number: int  # of looks offered so far
    wraps: int  # 1 if other flows have been found inside it
    born: int  # the time of its first packet, down to a whole second

class Screen:
    """A reader of the flow table, which gives each flow one lane for each slot length."""

    def __init__(self, slots: NDArray[np.int64], coarse: int, /) -> None: ...
    def reader(self) -> object: ...
    def describe(self, index: int, lane: int, /) -> Offer: ...
    def history(self, index: int, lane: int, table: NDArray[np.int64], /) -> None:
        """Fills the rows of a `views.Run` with the latest trains."""
    def suggest(self, index: int, /) -> tuple[int, int]:
        """The slot that its latest gaps suggest, or 0; and the trains that its first lane holds."""
    def snooze(self, index: int, lane: int, trains: int, /) -> None:
        """Offers are counted but not announced until this many more trains have come."""
