"""What does not fit in memory waits in a temporary file."""

import heapq
import marshal
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from operator import itemgetter
from typing import IO

from .._text.errors import Error

Order = tuple[int, ...]
Entry = tuple[Order, str]

_IN_MEMORY = 4 << 20  # bytes or characters, up to which nothing is written
_BLOCK = 16  # entries of each sorted run that are in memory while the runs are merged
_LENGTH = 8  # bytes that give a block's size


class Spool:
    def __init__(self) -> None:
        self._kept = bytearray()
        self._file: IO[bytes] | None = None
        self.size = 0

    def append(self, data: bytes) -> int:
        """Returns its place."""
        place, self.size = self.size, self.size + len(data)
        if self.size <= _IN_MEMORY:
            self._kept += data
            return place
        try:
            self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            for part in (bytes(self._kept), data):
                while part:
                    part = part[self._file.write(part) :]
        except OSError as error:
            raise Error(f"cannot write in {tempfile.tempdir or 'TMPDIR'}: {error.strerror}; set TMPDIR") from None
        self._kept.clear()
        return place

    def read(self, place: int, size: int) -> bytes:
        return os.pread(self._file.fileno(), size, place) if self._file else bytes(self._kept[place : place + size])

    def reader(self) -> Callable[[int, int], bytes]:
        """Takes a size and a place, and is quicker for many small pieces."""
        return partial(os.pread, self._file.fileno()) if self._file else lambda size, place: self.read(place, size)

    def close(self) -> None:
        if self._file:
            self._file.close()


class Sorter:
    """Puts any number of texts in order. Those of equal order stay as they are, if they are added together."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._runs: list[Iterator[Entry]] = []
        self._entries: list[Entry] = []
        self._size = 0

    def add(self, entries: list[Entry]) -> None:
        self._entries += entries
        self._size += sum(map(len, map(itemgetter(1), entries)))
        if self._size > _IN_MEMORY:
            self._runs.append(self._stored(sorted(self._entries, key=itemgetter(0))))
            self._entries, self._size = [], 0

    def texts(self) -> Iterable[str]:
        """Once only."""
        return map(itemgetter(1), heapq.merge(*self._runs, sorted(self._entries, key=itemgetter(0))))

    def _stored(self, run: list[Entry]) -> Iterator[Entry]:
        blocks = (marshal.dumps(run[at : at + _BLOCK]) for at in range(0, len(run), _BLOCK))
        start = self._spool.append(b"".join(len(block).to_bytes(_LENGTH) + block for block in blocks))
        return self._loaded(start, self._spool.size)

    def _loaded(self, place: int, end: int) -> Iterator[Entry]:
        while place < end:
            size = int.from_bytes(self._spool.read(place, _LENGTH))
            yield from marshal.loads(self._spool.read(place + _LENGTH, size))
            place += _LENGTH + size
