"""What an application experiences on each rung: its round trips, and how much is delivered."""

import threading
import time
from dataclasses import dataclass, field

_WARM_UP, _MEASURED = 1.0, 3.0  # seconds
_SETTLING = 12  # steps more for each, since a large step gives few samples and TCP's estimate follows them slowly


@dataclass
class Cost:
    """What the application experienced on one rung."""

    seconds: float
    round_trips: list[float] = field(default_factory=list)  # seconds
    delivered: int = 0  # bytes

    @property
    def bits_per_second(self) -> float:
        return 8 * self.delivered / self.seconds


class Meter:
    """Counts over the same stretch of each rung, from its first delivery, so that runs of any length compare."""

    def __init__(self) -> None:
        self.costs: dict[float, Cost] = {}  # by step in seconds, or 0 while unmarked; only whole stretches
        self.flowing = False  # something has been delivered
        self._lock = threading.Lock()
        self._step: float | None = None
        self._begins: float | None = None
        self._cost = Cost(0)

    def enter(self, step: float) -> None:
        """Says which step the flow is on."""
        with self._lock:
            if step != self._step:
                self._step, self._begins, self._cost = step, None, Cost(_MEASURED + _SETTLING * step)

    @property
    def measuring(self) -> bool:
        return self._begins is not None and 0 <= time.monotonic() - self._begins < self._cost.seconds

    def delivered(self, size: int) -> None:
        self.flowing = True
        with self._lock:
            if self._step is None:
                return
            if self._begins is None:
                self._begins = time.monotonic() + _WARM_UP + _SETTLING * self._step
            if self.measuring:
                self._cost.delivered += size
            elif time.monotonic() > self._begins:
                self.costs.setdefault(self._step, self._cost)

    def answered(self, seconds: float) -> None:
        if self.measuring:
            self._cost.round_trips.append(seconds)
