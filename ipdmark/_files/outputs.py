"""Files that commands write: never over an input or a key, and whole or not at all."""

import os
import secrets
import stat
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import IO

from .._mark.key import is_key_file
from .._text.errors import Error, UsageError

_STANDARD_INPUT, _STANDARD_OUTPUT = 0, 1


def _plain_file(path: str, standard: int) -> object:
    """What is the same for all of a file's names, even before it is made. None for a pipe or a device."""
    with suppress(OSError, ValueError):
        if path != "-" and not os.path.exists(path):
            return os.path.realpath(path)
        status = os.stat(standard if path == "-" else path)
        if stat.S_ISREG(status.st_mode):
            return status.st_dev, status.st_ino
    return None


def refuse_overwrite(path: str, inputs: Mapping[str, Iterable[str | None]]) -> None:
    """`inputs` are paths, by what to call them. "-" is standard output for `path`, and standard input for those."""
    if not (written := _plain_file(path, _STANDARD_OUTPUT)):
        return
    name = _name(path)
    for what, paths in inputs.items():
        if any(_plain_file(each, _STANDARD_INPUT) == written for each in paths if each):
            raise UsageError(f"writing to {name} would damage or overwrite {what}; choose another name")
    if is_key_file(f"/dev/fd/{_STANDARD_OUTPUT}" if path == "-" else path):
        raise UsageError(f"writing to {name} would damage or overwrite a key; choose another name")


def check_writable(path: str) -> None:
    """For an output that comes only after work which cannot be done again."""
    if path == "-":
        return
    is_special = os.path.exists(path) and not os.path.isfile(path)
    if os.path.isdir(path) or not os.path.basename(path):
        raise UsageError(f"cannot write {path!r}: it needs the name of a file")
    folder = os.path.dirname(os.path.realpath(path))
    if not os.access(path if is_special else folder, os.W_OK) or not os.path.isdir(folder):
        raise UsageError(f"cannot write {path}: {'no permission' if os.path.isdir(folder) else 'no such folder'}")


@contextmanager
def replacing(path: str, mode: int = 0o666) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is whole. One that was there hands on its mode."""
    target = os.path.realpath(path)
    draft = os.path.join(os.path.dirname(target), f".ipdmark-{secrets.token_hex(8)}")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            with suppress(FileNotFoundError):
                os.fchmod(file.fileno(), os.stat(target).st_mode & 0o777)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        with suppress(OSError):
            os.unlink(draft)


@contextmanager
def opened(path: str) -> Iterator[IO[bytes]]:
    """As `replacing`, but "-" is standard output, and a pipe or a device is not replaced by a file."""
    try:
        with _writer(path) as file:
            yield file
    except OSError as error:
        raise Error(f"cannot write {_name(path)}: {error.strerror}") from None


def _writer(path: str) -> AbstractContextManager[IO[bytes]]:
    if path == "-":
        return open(_STANDARD_OUTPUT, "wb", closefd=False)
    is_special = os.path.exists(path) and not os.path.isfile(path)
    if is_special or not os.path.basename(path):
        return open(path, "wb")
    return replacing(path)


def _name(path: str) -> str:
    return "standard output" if path == "-" else path
