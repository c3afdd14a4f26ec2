"""Writes a file so that it appears whole or not at all."""

import os
import secrets
import stat
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import IO

from .._errors import Error, UsageError


def refuse_overwrite(path: str, inode: tuple[int, int], what: str) -> None:
    with suppress(OSError):
        status = os.fstat(1) if path == "-" else os.stat(path)
        if stat.S_ISREG(status.st_mode) and (status.st_dev, status.st_ino) == inode:
            raise UsageError(f"the output would overwrite {what}; choose another name")


@contextmanager
def output(path: str) -> Iterator[Callable[[Iterable[bytes]], None]]:
    """Opens at once, so that a bad path fails before the work, and gives the function that writes.

    "-" is standard output. A name that ends in .gz is gzipped.
    """
    try:
        with _opened(path) as file:
            yield lambda pieces: file.writelines(_gzipped(pieces) if path.endswith(".gz") else pieces)
    except OSError as error:
        raise Error(f"cannot write {'standard output' if path == '-' else path}: {error.strerror}") from None


def _gzipped(pieces: Iterable[bytes]) -> Iterator[bytes]:
    deflater = zlib.compressobj(wbits=31)
    yield from map(deflater.compress, pieces)
    yield deflater.flush()


@contextmanager
def _opened(path: str) -> Iterator[IO[bytes]]:
    in_place = not os.path.basename(path) or (os.path.exists(path) and not os.path.isfile(path))
    if path == "-" or in_place:  # a pipe or a device must not be replaced by a file
        with open(1 if path == "-" else path, "wb", closefd=path != "-") as file:
            if file.isatty():
                raise UsageError("a capture is not written to a terminal; name a file, or pipe it")
            yield file
        return

    target = os.path.realpath(path)
    draft = os.path.join(os.path.dirname(target), f".ipdmark-{secrets.token_hex(8)}")
    try:
        with open(draft, "xb") as file:
            with suppress(FileNotFoundError):
                os.fchmod(file.fileno(), os.stat(target).st_mode & 0o777)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        with suppress(OSError):
            os.unlink(draft)
