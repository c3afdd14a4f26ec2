from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

# Kinds of notice.
ENDED: int  # a flow that has had some other notice is forgotten
DUE: int

class Notice(NamedTuple):
    resume: int  # the packet to go on from
    kind: int
    flow: int
    lane: int

class _Reader(Protocol):
    def reader(self) -> object:
        """A capsule with the `Reader` of flows.h."""

class Table:
    flows: int
    started: int
    evicted: int
    refused: int
    longest: int  # the most packets that a flow has had
    def __init__(self, readers: tuple[_Reader, ...], max_flows: int, idle: int, keep: int, /) -> None: ...
    def run(self, packets: NDArray[np.void], at: int, now: int, span: tuple[int, int], /) -> Notice | None:
        """Takes packets from `at` on, then lets time pass until `now`, unless that is negative.

        It stops early when a flow needs attention, and with DUE before a packet outside `span` or a `now` beyond it.
        """
    def recent(self, limit: int, /) -> list[int]: ...
