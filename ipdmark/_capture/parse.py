"""One capture's bytes as arrays, in file order. `_parser.c` has the same layouts and numbers."""

import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._files.source import Source, first_bytes
from .._flows.flow import NAMED, PACKET
from .._text.errors import Error, Warn
from . import skips
from ._parser import Parser
from .dissector import Dissector

PCAPNG = b"\x0a\x0d\x0d\x0a"
PCAP_MICRO, PCAP_NANO, PCAP_MODIFIED = 0xA1B2C3D4, 0xA1B23C4D, 0xA1B2CD34
_MAGICS = {struct.pack(f"{endian}I", magic) for magic in (PCAP_MICRO, PCAP_NANO, PCAP_MODIFIED) for endian in "<>"}
_MAGICS.add(PCAPNG)
_MAGIC_BYTES = len(PCAPNG)

# What a block holds.
NOT_A_PACKET, WHOLE, FIRST_FRAGMENT, LATER_FRAGMENT = range(-1, 3)

NO_TIME, BAD_TIME = -1, -2  # in place of an entry's time
ENTRY = np.dtype(
    [
        *NAMED.descr,
        ("size", "u4"),
        ("type", "u4"),
        ("datagram", "u4"),  # tells which fragments belong together
        ("kind", "i4"),  # what it holds, or one of the kinds in `skips`
        ("stamp_at", "u4"),  # where in the block NFLOG's own time stands, or 0
        ("unused", "u4"),
    ]
)

_ROOM = 8192  # records that one call of the parser may fill
_Batch = TypeVar("_Batch")


class EmptyCapture(Error):
    """It ends before its header does, as a rotated file may that was only just opened."""


class Parsed(NamedTuple):
    """Some frames. The arrays are valid until the next are taken."""

    frames: int
    packets: NDArray[np.void]
    skipped: NDArray[np.int32]  # kinds
    ends_file: bool  # another has been joined to it here


def unmarkable(blocks: NDArray[np.void]) -> dict[str, int]:
    """How many of these entries a reader would skip, by reason."""
    times, kinds = blocks["time"], blocks["kind"].copy()
    kinds[(times == NO_TIME) & (kinds != NOT_A_PACKET)] = skips.NO_TIME
    kinds[times == BAD_TIME] = skips.BAD_TIME
    found = skips.Skips()
    found.add(kinds[kinds > FIRST_FRAGMENT])
    return found.reasons


def is_capture(path: str) -> bool:
    """Whether the file starts as a capture does, packed or not. A pipe is taken on trust and left unread."""
    try:
        source = Source(path)
        if not source.regular:
            return True
        with closing(source.chunks()) as chunks:
            return first_bytes(chunks, _MAGIC_BYTES)[:_MAGIC_BYTES] in _MAGICS
    except Error:
        return False


class _Gathering:
    """The frames of several chunks. Each batch costs Python the same, and a chunk of large packets holds few."""

    def __init__(self, parser: Parser, dissector: Dissector) -> None:
        self._parser, self._memory = parser, dissector.memory
        self._kept, self._skipped = np.empty(2 * _ROOM, PACKET), np.empty(2 * _ROOM, np.int32)
        self.frames = self._keeps = self._problems = 0

    def take(self, data: bytearray) -> tuple[int, bool]:
        """The bytes used, and whether they end a file."""
        room = self._kept[self._keeps :][:_ROOM], self._skipped[self._problems :][:_ROOM]
        used, frames, keeps, problems, ends_file = self._parser.packets(self._memory, data, *room)
        self.frames += frames
        self._keeps += keeps
        self._problems += problems
        return used, ends_file

    @property
    def is_full(self) -> bool:
        return max(self._keeps, self._problems) >= _ROOM

    def handed_over(self, ends_file: bool = False) -> Parsed:
        batch = Parsed(self.frames, self._kept[: self._keeps], self._skipped[: self._problems], ends_file)
        self.frames = self._keeps = self._problems = 0
        return batch


def packets(source: Source, dissector: Dissector, warn: Warn, at_once: bool = False) -> Iterator[Parsed | None]:
    """None is a tick of waiting. Unless they are wanted `at_once`, packets gather until then or until they are many."""
    parser = Parser()
    gathering = _Gathering(parser, dissector)
    with closing(source.chunks()) as chunks:
        for ends_file in _feed(source, chunks, parser, gathering.take, warn):
            is_tick = ends_file is None
            if ends_file or gathering.is_full or (gathering.frames and (is_tick or at_once)):
                yield gathering.handed_over(bool(ends_file))
            if is_tick:
                yield None
    if gathering.frames:
        yield gathering.handed_over()


def entries(source: Source, chunks: Iterable[bytes], warn: Warn) -> NDArray[np.void]:
    """An ENTRY for every block in the source's chunks. The blocks lie end to end from byte 0."""
    parser = Parser()
    out = np.empty(_ROOM, ENTRY)

    def take(data: bytearray) -> tuple[int, bytes]:
        used, count = parser.entries(data, out)
        return used, out[:count].tobytes()

    found = bytearray()
    for batch in _feed(source, chunks, parser, take, warn):
        found += batch or b""
    return np.frombuffer(found, ENTRY)


def _feed(
    source: Source,
    chunks: Iterable[bytes],
    parser: Parser,
    take: Callable[[bytearray], tuple[int, _Batch]],
    warn: Warn,
) -> Iterator[_Batch | None]:
    """Feeds the parser until the chunks end or it meets damage, and reports how the file ended."""
    data, position = bytearray(), 0
    for chunk in chunks:
        if not chunk:
            yield None
        data += chunk
        while data and not parser.damage:
            used, batch = take(data)
            if not used:
                break
            del data[:used]
            position += used
            yield batch
        if parser.damage:
            break

    if not position:
        raise _no_capture(source, bytes(data[:_MAGIC_BYTES]), parser.damage)
    if parser.damage:
        warn(f"{source.name} is damaged at byte {position:,} ({parser.damage}); the rest is not read")
    elif source.damage:
        warn(f"{source.name}: {source.damage}; the packets up to there are read")
    elif data:
        warn(f"{source.name} is cut off inside the record at byte {position:,}; the packets before it are read")


def _no_capture(source: Source, start: bytes, damage: str | None) -> Error:
    if start in _MAGICS and damage:
        return Error(f"{source.name} cannot be read as a capture: it has {damage}")
    if not any(magic.startswith(start) for magic in _MAGICS):
        return Error(f"{source.name} is not a pcap or pcapng capture")
    if source.damage:
        return EmptyCapture(f"{source.name} holds no packets: {source.damage}")
    return EmptyCapture(f"{source.name} is {'cut off inside its header' if start else 'empty'}")
