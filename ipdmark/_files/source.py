"""The bytes of a file, a pipe or standard input, unpacked if they are packed."""

import hashlib
import os
import select
import stat
import time
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from itertools import chain
from typing import Protocol

from .._text import checks
from .._text.errors import Error, Warn
from .unpack import CHUNK, MAGIC_BYTES, Damaged, packing_of, unpacked

TICK = 0.05  # seconds spent waiting on a pipe for each empty chunk
MAX_PACKINGS = 4  # one within another. Each may take a window's memory, and a file can be made to hold itself.

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


class Input(Protocol):
    """What a report rests on."""

    name: str
    damage: str | None  # why the chunks ended early
    position: int  # bytes so far, as they are stored

    def chunks(self) -> Generator[bytes, None, None]: ...
    def sha256(self) -> str:
        """Of those bytes."""


class Source:
    """One input, where "-" is standard input. Only a `regular` one can be read twice."""

    def __init__(self, path: str, hashed: bool = False) -> None:
        self.path = path
        self.name = "standard input" if path == "-" else path
        self._hashed, self._hash = hashed, hashlib.sha256()
        try:
            status = os.fstat(0) if path == "-" else os.stat(path)
        except OSError as error:
            raise self._unreadable(error) from None
        if stat.S_ISDIR(status.st_mode):
            raise Error(f"{self.name} is a directory; name the files in it")
        if path == "-" and os.isatty(0):
            raise Error("standard input is a terminal; pipe the data in, or name a file")
        self.inode = status.st_dev, status.st_ino
        self.regular = path != "-" and stat.S_ISREG(status.st_mode)
        self.size = status.st_size if stat.S_ISREG(status.st_mode) else None
        self.position = 0  # as `size`, before it is unpacked
        self.packing: str | None = None  # the outermost
        self.damage: str | None = None  # why the chunks ended early

    def chunks(self) -> Generator[bytes, None, None]:
        """The content as it comes. An empty chunk says that another TICK went by waiting for more."""
        self.position, self.damage, self._hash = 0, None, hashlib.sha256()
        with closing(self._read()) as stored:
            try:
                yield from self._unpacked(stored, 0)
            except Damaged as damage:
                self.damage = str(damage)

    def _unpacked(self, chunks: Iterator[bytes], depth: int) -> Iterator[bytes]:
        """A logrotate pattern that matches its own archives packs them again and again."""
        start = first_bytes(chunks, MAGIC_BYTES)
        whole = chain([start], chunks) if start else chunks
        packing = packing_of(start)
        if not depth:
            self.packing = packing
        if packing and depth == MAX_PACKINGS:
            raise Error(f"{self.name} is packed more than {MAX_PACKINGS} times over; unpack it first")
        yield from self._unpacked(unpacked(packing, whole, self.name), depth + 1) if packing else whole

    def sha256(self) -> str:
        """Of what has been read, if it is `hashed`. Damage can end the reading of a file, but not of its hash."""
        if self.regular and self.position < (self.size or 0):
            self.position, self._hash = 0, hashlib.sha256()
            deque(self._read(), maxlen=0)  # reads to the end, and keeps nothing
        return self._hash.hexdigest()

    def _read(self) -> Generator[bytes, None, None]:
        try:
            with open(0 if self.path == "-" else self.path, "rb", buffering=0, closefd=self.path != "-") as file:
                poll = select.poll()
                poll.register(file, select.POLLIN)
                patience = TICK  # what is left of this tick: short waits add up, so that a trickle has ticks too
                while True:
                    before = time.monotonic()
                    if not poll.poll(0) and not poll.poll(1000 * max(patience, 0)):
                        patience = TICK
                        yield b""
                        continue
                    if self.size is None:
                        patience -= time.monotonic() - before
                    if not (chunk := os.read(file.fileno(), CHUNK)):
                        return
                    self.position += len(chunk)
                    if self._hashed:
                        self._hash.update(chunk)
                    yield chunk
        except OSError as error:
            raise self._unreadable(error) from None

    def _unreadable(self, error: OSError) -> Error:
        return Error(f"cannot read {self.name}: {error.strerror}")


def first_bytes(chunks: Iterator[bytes], count: int) -> bytes:
    """Takes chunks until they hold `count` bytes or end."""
    start = b""
    while len(start) < count and (chunk := next(chunks, None)) is not None:
        start += chunk
    return start


def listed(paths: Paths) -> list[str]:
    is_one = isinstance(paths, str | bytes | os.PathLike)
    given = [paths] if is_one else checks.several("the files", paths, '["a", "b"]')
    return [checks.path("a file", each) for each in given]


def distinct_sources(paths: Iterable[str], warn: Warn, hashed: bool = False) -> list[Source]:
    sources: dict[tuple[int, int], Source] = {}
    for source in (Source(os.fspath(path), hashed) for path in paths):
        if sources.setdefault(source.inode, source) is not source:
            warn(f"{source.name} is named twice, and is read once")
    return list(sources.values())
