"""The detector's copy of one code, split so that pilots can be handed out without the rest."""

import numpy as np
from numpy.typing import NDArray

from ..._mark.code import PAD, PILOT, Code, bits_of
from ..._mark.key import Key
from .align import RANKS, Pilots

_AHEAD = 2048  # slots, so that the table is rebuilt every few seconds and not for every look
_SLACK = 2**17  # slots that it keeps behind the ones asked for, since other flows will want them


class Book:
    def __init__(self, key: Key, step: int) -> None:
        self.key_id, self.step, self.slot = key.id, step, step // 2
        self._code = Code(key, step, RANKS)
        self._start = 0
        self._symbols = np.zeros((RANKS, 0), np.uint64)
        self._pilots = Pilots(0, np.zeros((RANKS, 0), np.int8))
        self._oldest_used = 0  # the earliest slot that was asked for since the table was built

    def pilots(self, first: int, last: int) -> Pilots:
        """The pilots of at least these slots."""
        self._oldest_used = min(self._oldest_used, first)
        end = self._start + self._symbols.shape[1]
        if first < self._start or last >= end:
            if first - _SLACK < end and self._start < last + _SLACK:  # near the old table, whose used part stays
                first = max(self._oldest_used, first - _SLACK)
                last = max(last, end - _AHEAD - 1)
            self._start, self._symbols = self._code.symbols(first, last + _AHEAD)
            signs = 1 - 2 * (self._symbols & np.uint64(PAD) != 0).astype(np.int8)
            self._pilots = Pilots(self._start, signs * (self._symbols & np.uint64(PILOT) != 0))
            self._oldest_used = last
        return self._pilots

    def with_tag(self, first: int, last: int, tag: int) -> tuple[Pilots, NDArray[np.int8]]:
        """The pilots of just these slots, and the same table with the tag's bit in every other symbol."""
        pilots = self.pilots(first, last)
        columns = slice(first - pilots.start, last + 1 - pilots.start)
        signs = 1 - 2 * bits_of(self._symbols[:, columns], tag).astype(np.int8)
        return Pilots(first, np.ascontiguousarray(pilots.signs[:, columns])), signs

    def words(self, symbols: NDArray[np.int64]) -> NDArray[np.uint64]:
        """Masks and pads of symbols that lie within the latest `pilots`."""
        slots, ranks = np.divmod(symbols, RANKS)
        words: NDArray[np.uint64] = self._symbols[ranks, slots - self._start]
        return words
