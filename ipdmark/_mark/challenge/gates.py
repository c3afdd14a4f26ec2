"""A challenge's gates: instants on the wall clock that follow from the key, the tag and the hold."""

import struct

import numpy as np
from numpy.typing import NDArray

from ..key import Key, derive
from .terms import guard_of, window_of

BLOCK_HOLDS = 256  # each block of time begins with a forced gate, so that any moment's gates are quickly found
_DRAWS = 4 * BLOCK_HOLDS  # more than a block can use, since its gates lie a third of a hold apart or more
_KEPT_BLOCKS = 4

Times = NDArray[np.int64]


class Gates:
    """Any two in a row lie between a guard and a hold apart."""

    def __init__(self, key: Key, tag: int, hold: int) -> None:
        self.hold = hold
        self._key, self._tag = key, tag
        self._length = BLOCK_HOLDS * hold  # of a block
        self._blocks: dict[int, Times] = {}  # the latest used last

    def around(self, first: int, last: int) -> Times:
        """In order, from the last one before `first` to the first one at or after `last`."""
        numbers = range((first - 1) // self._length, (last + self.hold) // self._length + 1)
        gates = np.concatenate([self._block(number) for number in numbers])
        return gates[gates.searchsorted(first) - 1 : gates.searchsorted(last) + 1]

    def are_drawn(self, gates: Times) -> NDArray[np.bool_]:
        """Which of these gates in a row could have lain anywhere in their window. Only those are fit for a bet.

        That follows from the gate before, so the first is never one.
        """
        left_of_block = self._length - gates[:-1] % self._length
        return np.concatenate([[False], left_of_block >= self.hold + guard_of(self.hold)])

    def _block(self, number: int) -> Times:
        block = self._blocks[number] = self._blocks.pop(number) if number in self._blocks else self._drawn(number)
        if len(self._blocks) > _KEPT_BLOCKS:
            del self._blocks[next(iter(self._blocks))]
        return block

    def _drawn(self, number: int) -> Times:
        guard, window = guard_of(self.hold), window_of(self.hold)
        message = struct.pack("<qqI", self.hold, number, self._tag)
        draws = np.frombuffer(derive(self._key, b"gates", message, 8 * _DRAWS, version=2), "<u8")
        periods = guard + (draws % np.uint64(window)).astype(np.int64)
        offsets = np.concatenate([[0], periods.cumsum()])
        last = int(offsets.searchsorted(self._length - self.hold))  # the first within a hold of the next block
        offsets[last] = min(offsets[last], self._length - guard)
        gates: Times = number * self._length + offsets[: last + 1]
        return gates
