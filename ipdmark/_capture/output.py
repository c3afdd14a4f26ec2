"""Writes a capture, gzipped if its name says so."""

import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from .._errors import Error, UsageError
from .._outputs import opened


@contextmanager
def output(path: str) -> Iterator[Callable[[Iterable[bytes]], None]]:
    """Opens at once, so that a bad path fails before the work, and gives the function that writes.

    "-" is standard output. A name that ends in .gz is gzipped.
    """
    try:
        with opened(path) as file:
            if file.isatty():
                raise UsageError("a capture is not written to a terminal; name a file, or pipe it")
            yield lambda pieces: file.writelines(_gzipped(pieces) if path.endswith(".gz") else pieces)
    except OSError as error:
        raise Error(f"cannot write {'standard output' if path == '-' else path}: {error.strerror}") from None


def _gzipped(pieces: Iterable[bytes]) -> Iterator[bytes]:
    deflater = zlib.compressobj(wbits=31)
    yield from map(deflater.compress, pieces)
    yield deflater.flush()
