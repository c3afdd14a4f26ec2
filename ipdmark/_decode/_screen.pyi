import numpy as np
from numpy.typing import NDArray

class Screen:
    """A table of flows, each with one lane for each slot length."""

    flows: int
    started: int
    evicted: int
    refused: int
    def __init__(self, slots: NDArray[np.int64], max_flows: int, idle: int, keep: int, /) -> None: ...
    def run(self, packets: NDArray[np.void], at: int, now: int, /) -> tuple[int, int, int, int] | None:
        """Takes packets from `at` on, then lets time pass until `now`, unless that is negative.

        It stops early with (where to resume, kind of notice, flow index, lane).
        """
    def describe(self, index: int, lane: int, /) -> tuple[bytes, int, int, int, int, int, int]:
        """(name, packets, first time, last time, trains, trains in the run, looks offered)."""
    def history(self, index: int, lane: int, ticks: NDArray[np.int64], sizes: NDArray[np.uint8], /) -> None:
        """Fills the arrays with the latest trains."""
    def snooze(self, index: int, lane: int, trains: int, /) -> None:
        """Offers are counted but not announced until this many more trains have come."""
    def recent(self, limit: int, /) -> list[int]: ...
