"""A set of times, as stretches that lie apart."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator

from .._text.units import MILLISECOND

Stretch = tuple[int, int]

CUT = MILLISECOND  # what a log store may have taken from a time; stretches that near each other are one


class Stretches:
    def __init__(self, stretches: Iterable[Stretch] = ()) -> None:
        self._firsts: list[int] = []
        self._lasts: list[int] = []
        for stretch in stretches:
            self.add(*stretch)

    def __iter__(self) -> Iterator[Stretch]:
        return zip(self._firsts, self._lasts, strict=True)

    def __bool__(self) -> bool:
        return bool(self._firsts)

    def add(self, first: int, last: int) -> None:
        low, high = bisect_left(self._lasts, first - CUT), bisect_right(self._firsts, last + CUT)
        if low < high:
            first, last = min(first, self._firsts[low]), max(last, self._lasts[high - 1])
        self._firsts[low:high], self._lasts[low:high] = [first], [last]

    def within(self, since: int, until: int) -> list[Stretch]:
        low, high = bisect_left(self._lasts, since), bisect_right(self._firsts, until)
        return [(max(self._firsts[at], since), min(self._lasts[at], until)) for at in range(low, high)]


def length(stretches: Iterable[Stretch]) -> int:
    return sum(last - first for first, last in stretches)
