"""Sorts a file whose packets are too far out of order for memory, as when large files were joined in any order."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from .._files.source import Source
from .._flows.flow import PACKET
from .._text.errors import Error
from ._parser import Parser
from .order import HELD, Rows, as_rows, merged
from .parse import ENTRY

_SAMPLES = 256  # of a file, at most
_SAMPLE_BYTES = 1 << 16
_LEAST_STRIDE = 1 << 18  # bytes; fewer than HELD packets take
_TAILS = 1 << 16, 1 << 13, 1 << 10  # bytes before the end that are sampled too, for a last part that is small
_OPENING_BLOCKS = 4096  # as many as a section may have interfaces
_MERGED_AT_ONCE = 4 * HELD  # packets, of all runs together
_LEAST_READ = 64  # packets of one run


def seems_in_order(source: Source) -> bool:
    """By samples, which cost next to nothing. A pipe or a packed file has none to give."""
    size = source.size or 0
    if not source.regular or source.packing or size < 2 * _LEAST_STRIDE:
        return True
    stride = max(_LEAST_STRIDE, size // _SAMPLES)
    places = sorted([*range(0, size, stride), *(size - tail for tail in _TAILS)])
    parser = Parser()
    try:
        with open(source.path, "rb", buffering=0) as file:
            parser.entries(bytearray(file.read(_SAMPLE_BYTES)), np.empty(_OPENING_BLOCKS, ENTRY))
            times = [parser.time_in(os.pread(file.fileno(), _SAMPLE_BYTES, place)) for place in places]
    except OSError:  # the reading will say why
        return True
    found = [time for time in times if time >= 0]
    return found == sorted(found)


def sorted_on_disk(batches: Iterable[Rows], name: str) -> Iterator[Rows]:
    """Takes sorted batches in any order. They wait in a temporary file, as runs that are then merged."""
    try:
        with tempfile.TemporaryFile() as spool:
            runs: list[tuple[int, int]] = []  # the first time of each, and its place in packets
            count = latest = 0
            for rows in batches:
                if not runs or rows[0, 0] < latest:
                    runs.append((int(rows[0, 0]), count))
                spool.write(rows.data)
                count += len(rows)
                latest = int(rows[-1, 0])
            spool.flush()
            each = max(_LEAST_READ, _MERGED_AT_ONCE // max(len(runs), 1))
            spans = pairwise([*runs, (0, count)])
            files = [(first, _run(spool.fileno(), start, end, each)) for (first, start), (_, end) in spans]
            yield from merged(files, as_taps=False)
    except OSError as error:
        raise Error(
            f"{name} is out of time order, and cannot be sorted in {tempfile.gettempdir()}: {error.strerror}; "
            f"set TMPDIR to a folder with {PACKET.itemsize} bytes of room for each packet"
        ) from None


def _run(spool: int, start: int, end: int, each: int) -> Iterator[Rows]:
    for at in range(start, end, each):
        packets = np.empty(min(each, end - at), PACKET)
        os.preadv(spool, [as_rows(packets).data], at * PACKET.itemsize)
        yield as_rows(packets)
