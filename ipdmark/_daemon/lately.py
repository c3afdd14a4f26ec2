"""How many packets a daemon has seen in the last minute."""

from collections import deque
from collections.abc import Callable

from .._text.units import MINUTE, SECOND


class Lately:
    def __init__(self, count: Callable[[], int]) -> None:
        self.figures = 0, 0  # packets, and the time in which they came; one value, since other threads read it
        self._count = count
        self._samples = deque[tuple[int, int]]()

    def sample(self, now: int) -> None:
        """Does nothing until a second has passed."""
        if self._samples and now - self._samples[-1][0] < SECOND:
            return
        self._samples.append((now, count := self._count()))
        while now - self._samples[0][0] > MINUTE:
            self._samples.popleft()
        since, earlier = self._samples[0]
        self.figures = max(count - earlier, 0), now - since
