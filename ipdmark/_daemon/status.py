"""A daemon's Unix socket: where it is, and how `ipdmark status` and `ipdmark select` ask it.

A client sends one line, and gets JSON. The line is how many flows it wants listed, or else a command as a JSON object.
An object with a `protocol` is a Hello, and begins a link.
"""

import errno
import glob
import json
import os
import socket
import stat
import struct
from contextlib import suppress
from typing import Any

from .._text.errors import Error, UsageError
from .._text.units import SECOND

MAX_FLOWS = 100_000
LONGEST_REQUEST = 86_400 * SECOND  # of `ipdmark select add`
COMMAND_SECONDS = 60  # a change of the firewall waits for whoever else is making one
EXCHANGE_SECONDS = 5  # for any other exchange
LONGEST_LINE = 16_384  # bytes in a client's first

Report = dict[str, Any]


def _own_folder() -> str:
    return os.path.join("/run" if os.geteuid() == 0 else os.environ.get("XDG_RUNTIME_DIR", "/run"), "ipdmark")


def default_socket(daemon: str) -> str:
    if folder := os.environ.get("RUNTIME_DIRECTORY"):  # from systemd
        return os.path.join(folder, "status.sock")
    for path in glob.glob(os.path.join(_own_folder(), f"{daemon}-*.sock")):
        with suppress(OSError):
            remove_if_stale(path)
    return os.path.join(_own_folder(), f"{daemon}-{os.getpid()}.sock")


def default_sockets() -> list[str]:
    """Where daemons with no `status_socket` may be listening."""
    units = [os.path.join(folder, "status.sock") for folder in glob.glob("/run/ipdmark-*")]
    return sorted({*units, *glob.glob("/run/ipdmark/*.sock"), *glob.glob(os.path.join(_own_folder(), "*.sock"))})


def connect(client: socket.socket, path: str, seconds: int) -> None:
    """With Python's own timeout, connecting would fail at once while many other clients wait."""
    client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, struct.pack("ll", seconds, 0))
    client.connect(path)


def _exchange(path: str, line: bytes, seconds: int) -> Report:
    with socket.socket(socket.AF_UNIX) as client:
        connect(client, path, seconds)
        client.settimeout(seconds)
        with suppress(BrokenPipeError):  # it may have refused already
            client.sendall(line + b"\n")
        with client.makefile("rb") as answer:
            report: Report = json.loads(answer.readline())
    return report


def ask(path: str, limit: int) -> Report:
    report = _exchange(path, b"%d" % limit, EXCHANGE_SECONDS)
    if "error" in report:
        raise OSError(errno.EBUSY, report["error"])
    return report


def command(path: str, fields: dict[str, object]) -> Report:
    """Raises what the daemon raised."""
    if len(line := json.dumps(fields).encode()) >= LONGEST_LINE:
        raise UsageError(f"a command may have at most {LONGEST_LINE:,} bytes; divide it among several selectors")
    try:
        answer = _exchange(path, line, COMMAND_SECONDS)
    except PermissionError:
        raise Error(f"no permission to open {path}; run as root") from None
    except (ValueError, ConnectionResetError):
        raise Error(f"no answer from {path}; if the daemon has run since before an upgrade, restart it") from None
    except OSError as error:
        raise Error(f"no answer from {path}: {error.strerror or error}") from None
    if "error" in answer:
        raise (UsageError if answer["usage"] else Error)(answer["error"])
    return answer


def is_listening(path: str) -> bool:
    """True also where this user may not find out."""
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        return probe.connect_ex(path) not in (errno.ENOENT, errno.ECONNREFUSED)


def remove_if_stale(path: str) -> None:
    """A killed daemon leaves its socket behind."""
    with suppress(FileNotFoundError):
        if stat.S_ISSOCK(os.lstat(path).st_mode) and not is_listening(path):
            os.unlink(path)
