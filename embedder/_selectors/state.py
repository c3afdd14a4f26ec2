"""The file in which requested selectors outlast a restart. docs/commands.md has its format."""

import errno
import hashlib
import json
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ipdmark._config.schema import Embedder
from ipdmark._config.selector import Selector
from ipdmark._daemon.outlet import log
from ipdmark._daemon.status import LONGEST_REQUEST
from ipdmark._files.outputs import replacing
from ipdmark._text.errors import Error, UsageError
from ipdmark._text.saved import read_text
from ipdmark._text.times import parse_timestamp

from .requests import MAX_REQUESTS, Asker, Now, Request, Requests

_VERSION = 1
_MAX_BYTES = 64 << 20
_FULL = errno.ENOSPC, errno.EDQUOT


def state_path(settings: Embedder, config: str) -> str:
    """A default is never shared by two embedders, or one would mark what was asked of the other."""
    if settings.state_file:
        return settings.state_file
    if folder := os.environ.get("STATE_DIRECTORY"):  # from systemd
        return os.path.join(folder, f"selectors-{settings.queue}.json")
    if settings.status_socket:
        return f"{settings.status_socket}.selectors.json"
    digest = hashlib.sha256(os.fsencode(os.path.realpath(config))).hexdigest()[:12]
    return f"/var/lib/ipdmark/selectors-{digest}.json"


def _text(requests: Requests) -> bytes:
    selectors = [each.described for each in requests.by_name.values()]
    return json.dumps({"format_version": _VERSION, "selectors": selectors}).encode() + b"\n"


@contextmanager
def saving(path: str, requests: Requests) -> Iterator[None]:
    """The new file is written before the block, and takes the old one's place after it."""
    try:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with replacing(path, 0o600) as file:
            file.write(_text(requests))
            file.flush()
            os.fsync(file.fileno())  # at which some file systems first say that they are full
            yield
    except OSError as error:
        remedy = "free some space" if error.errno in _FULL else "set `state_file` to a place that it may write"
        raise Error(f"cannot write {path}: {error.strerror}; {remedy}") from None
    _sync_folder(path)


def save(path: str, requests: Requests) -> None:
    with saving(path, requests):
        pass


def save_fewer(path: str, requests: Requests) -> None:
    """For some of those that the file has. The others must not come back, even if the disk is full."""
    try:
        save(path, requests)
    except Error as error:
        if _overwrite(path, _text(requests)):
            return
        try:
            os.unlink(os.path.realpath(path))
        except FileNotFoundError:
            pass
        except OSError:
            raise Error(f"a restart would bring back selectors that have been removed: {error}") from None
        _sync_folder(path)
        raise Error(f"a restart would end the other selectors too: {error}") from None


def _overwrite(path: str, text: bytes) -> bool:
    """In place, which needs no new space unless the file system copies on write. JSON may end in blanks."""
    with suppress(OSError), open(path, "r+b", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size
        if len(text) <= size and file.write(text.ljust(size)) == size:
            os.fsync(file.fileno())
            return True
    return False


def _sync_folder(path: str) -> None:
    """Or a power cut could bring back the file that was replaced."""
    with suppress(OSError):
        folder = os.open(os.path.dirname(os.path.realpath(path)), os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def load(path: str, now: Now) -> Requests:
    """A file that cannot be used is set aside, and the config's selectors go on without it."""
    if not os.path.exists(path):
        return Requests()
    if not os.path.isfile(path):
        raise UsageError(f"{path} is not a plain file; change `state_file`")
    try:
        return _read(path, now)
    except (Error, OSError, ValueError, TypeError, LookupError, RecursionError) as error:
        cause = str(error) if isinstance(error, Error | OSError) else "it is damaged"
    aside = f"{path}.{now.wall}.unused"
    try:
        os.rename(path, aside)
    except OSError as error:
        raise Error(f"cannot use {path} ({cause}), nor move it: {error.strerror}; change `state_file`") from None
    log.error("the selectors in %s are not restored (%s); the file is now %s", path, cause, aside)
    return Requests()


def _read(path: str, now: Now) -> Requests:
    status = os.stat(path)
    if status.st_uid not in (0, os.geteuid()) or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise Error("another user can write to it")
    stored = json.loads(read_text(path, _MAX_BYTES))
    if stored["format_version"] != _VERSION:
        raise Error("another release wrote it")
    return Requests(_request(each, now) for each in stored["selectors"][:MAX_REQUESTS])


def _request(stored: dict[str, Any], now: Now) -> Request:
    selector = Selector.model_validate({**stored["select"], "name": stored["name"]})
    asked, expires = parse_timestamp(stored["asked"]), parse_timestamp(stored["expires"])
    left = min(expires - max(now.wall, asked), LONGEST_REQUEST)  # a router may boot with its clock in the past
    asker = Asker(*(stored[name] for name in Asker._fields))
    return Request(selector, asker, asked, expires, now.monotonic + left)
