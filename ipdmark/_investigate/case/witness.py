"""What one detector has told, in the form in which it is weighed."""

import numpy as np
from numpy.typing import NDArray

from ..._flows.flow import Flow
from ..._link.values import SEEN
from .clock import Clock
from .record import Detector, Health, Recording

Seen = NDArray[np.void]  # of SEEN

_FIRST_ROOM = 1024  # packets


class Witness:
    """It only grows. Within an era of the clock, its packets are in order of time."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.health: list[Health] = []
        self.flows: list[Flow] = []
        self._room = np.empty(_FIRST_ROOM, SEEN)
        self._count = 0

    @classmethod
    def of(cls, detector: Detector) -> "Witness":
        witness = cls(Clock(detector.readings))
        witness.health = detector.health
        witness.flows = [leg.flow for leg in detector.flows]
        packets = np.empty(len(detector.packets.time), SEEN)
        for column, values in detector.packets:
            packets[column] = values
        witness.add(packets)
        return witness

    @property
    def packets(self) -> Seen:
        return self._room[: self._count]

    def add(self, packets: Seen) -> None:
        end = self._count + len(packets)
        if end > len(self._room):
            self._room = np.resize(self._room, 2 * end)
        self._room[self._count : end] = packets
        self._count = end

    def era_of(self, health: int) -> int:
        return self.clock.eras[self.health[health].reading]

    def floor_after(self, health: int, reading: int) -> int:
        """The earliest time of a packet that is told at this reading, which is the next after this health, if any."""
        if health < 0 or self.era_of(health) != self.clock.eras[reading]:
            return 0
        return self.health[health].through

    def recording(self) -> Recording:
        return Recording.model_construct(**{column: self.packets[column].tolist() for column in Recording.model_fields})
