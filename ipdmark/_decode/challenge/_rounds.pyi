from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

class Standing(NamedTuple):
    """Where one test of one subject stands."""

    slot: int  # the challenge's
    test: int
    name: bytes  # with its network; a group's has 0 for the client's port
    is_group: int
    wraps: int  # 1 if other flows have been found inside it
    known: int  # challenges by its birth
    live: int  # those that had not ended then
    opened_by: int
    bits: float
    start: int
    time: int
    packets: int
    gates: int
    delay: int
    sent_ports: bytes  # the latest last; each is a port and how often it was noted, in 16 bits each
    hit_ports: bytes
    sighted: int
    born: int  # the time of its first packet

class Rounds:
    """A reader of the flow table, which must have the same `max_flows`."""

    span: int  # that histories should reach back
    without_history: int
    without_pair: int
    without_trial: int
    def __init__(self, max_flows: int, clock_error: int, hastening: int, least_price: float, /) -> None: ...
    def reader(self) -> object: ...
    def add(self, start: int, guard: int, window: int, /) -> tuple[int, int] | None:
        """A new challenge's slot and serial number, unless there is no room."""
    def supply(self, slot: int, gates: NDArray[np.int64], /) -> None:
        """Its next gates, each a row as in challenge.h."""
    def remove(self, slot: int, /) -> None: ...
    def run(self, now: int, judge: Callable[[Standing], float], /) -> None:
        """Weighs every gate that is due. `judge` gives a test's price, and reports one that meets it."""
    def standings(self, test: int, /) -> list[Standing]:
        """Of this test in each open trial."""
