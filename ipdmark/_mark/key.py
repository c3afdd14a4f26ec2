"""The secret that an embedder and its detectors share, and its file."""

import hashlib
import os
import re
import secrets
import stat
from typing import Self

from .._text import checks
from .._text.errors import Error, UsageError
from .._text.saved import read_text

_PREFIX = "ipdmark-key-v1:"
_SIZE = 32
_MAX_FILE = 4096  # bytes: room for a key in any encoding, with the blanks that an editor adds


class Key:
    """32 secret bytes. Printing a key shows only its `id`."""

    def __init__(self, secret: bytes) -> None:
        if isinstance(secret, str | int):
            raise UsageError(f"a key is made of {_SIZE} bytes; for a file, use Key.load")
        try:
            secret = bytes(secret)
        except (TypeError, ValueError):
            raise UsageError(f"a key is made of {_SIZE} bytes, not of a {type(secret).__name__}") from None
        if len(secret) != _SIZE:
            raise UsageError(f"a key has {_SIZE} bytes, not {len(secret)}")
        self._secret = secret

    @classmethod
    def generate(cls) -> Self:
        return cls(secrets.token_bytes(_SIZE))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Reads a key file, and refuses one that every user may read or write."""
        path = checks.path("the key file", path)
        try:
            mode = os.stat(path).st_mode
        except FileNotFoundError:
            raise UsageError(f"no key file at {path}; copy yours there or run: ipdmark keygen {path}") from None
        except OSError as error:
            raise UsageError(f"cannot read the key file {path}: {error.strerror}") from None
        if is_open_to_all(mode):
            raise UsageError(f"the key file {path} is world-readable or -writable; run: chmod 600 {path}")
        match = re.fullmatch(_PREFIX + "([0-9a-f]{64})", _content(path))
        if not match:
            raise UsageError(f"{path} is not an ipdmark key file; make one with: ipdmark keygen FILE")
        return cls(bytes.fromhex(match[1]))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a new file with mode 0600. It never overwrites."""
        path = checks.path("the key file", path)
        try:
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(f"{_PREFIX}{self._secret.hex()}\n")
        except FileExistsError:
            raise Error(f"{path} exists, and a key is never overwritten; choose another name") from None
        except OSError as error:
            raise Error(f"cannot write {path}: {error.strerror}") from None

    @property
    def id(self) -> str:
        """Eight hex digits that name the key in events and logs without giving it away."""
        return derive(self, b"id", b"", 4).hex()

    def __repr__(self) -> str:
        return f"<Key {self.id}>"


def is_open_to_all(mode: int) -> bool:
    """Whether a file of this mode is unfit for a secret. A pipe's mode says nothing."""
    return stat.S_ISREG(mode) and bool(mode & (stat.S_IROTH | stat.S_IWOTH))


def _content(path: str) -> str:
    return read_text(path, _MAX_FILE, "replace").strip().lower()


def is_key_file(path: str) -> bool:
    """Whether it looks like one, though it may be damaged or open to everyone."""
    try:
        return os.path.isfile(path) and _content(path).startswith(_PREFIX)
    except UsageError:
        return False


def derive(key: Key, purpose: bytes, message: bytes, size: int, version: int = 1) -> bytes:
    """The one keyed function of the formats. Different purposes give independent output."""
    return hashlib.shake_256(key._secret + b"ipdmark/%d/%b\0" % (version, purpose) + message).digest(size)
