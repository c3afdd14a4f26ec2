"""The far end of SSH: joins standard input and output to a local daemon, as a link and as nothing else.

The first line decides what a daemon takes a client for, and the agent writes that line itself. So even as root it
passes on no command and no request for flows. It needs no library, so that it starts quickly.
"""

import json
import os
import select
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from ..._daemon.status import EXCHANGE_SECONDS, LONGEST_LINE, ask, connect
from ..._link.lines import CHUNK, Lines
from ..._link.terms import GREETING_PATIENCE, LONGEST_ANSWER, PROTOCOL, Daemon, Refused
from .sockets import every_socket

_INPUT, _OUTPUT = 0, 1
_PASSED_ON = "protocol", "daemon", "case", "reason"
# Of several sockets' refusals, the console gets the one that comes last here. Any other kind comes later still.
_LEAST_TELLING = "no_daemon", "other_daemon", "permission"


class _RefusedError(Exception):
    def __init__(self, refused: Refused, detail: str) -> None:
        self.refused, self.detail = refused, detail

    @property
    def rank(self) -> int:
        return _LEAST_TELLING.index(self.refused) if self.refused in _LEAST_TELLING else len(_LEAST_TELLING)


def serve(sockets: Sequence[str]) -> bool:
    """Until either end closes. False says that there was no link, and that the console has been told why."""
    console = Lines(_INPUT)
    try:
        hello = _hello(console)
        daemon, greeting = _find(hello, sockets or every_socket(hello["daemon"]))
    except _RefusedError as error:
        with suppress(OSError):
            _write(json.dumps({"refused": error.refused, "detail": error.detail}).encode() + b"\n")
        return False
    with daemon, suppress(OSError):
        _write(greeting)
        daemon.sendall(console.unread)
        _relay(daemon)
    return True


def _hello(console: Lines) -> dict[str, Any]:
    try:
        fields = json.loads(console.read(LONGEST_LINE, time.monotonic_ns() + GREETING_PATIENCE))
    except (OSError, ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict) or fields.get("daemon") not in ("embedder", "detector"):
        raise _RefusedError("request", "the agent serves only `ipdmark investigate` and `ipdmark status --router`")
    origin = os.environ.get("SSH_CONNECTION", "").partition(" ")[0]
    vouched = {"origin": origin or None, "sudo_user": os.environ.get("SUDO_USER") or None}
    return {"protocol": PROTOCOL} | {key: fields[key] for key in _PASSED_ON if key in fields} | vouched


def _find(hello: dict[str, Any], paths: Sequence[str]) -> tuple[socket.socket, bytes]:
    """The first daemon that greets, and its greeting."""
    refusals = [_RefusedError("no_daemon", f"no {hello['daemon']} is running")]
    for path in paths:
        daemon = socket.socket(socket.AF_UNIX)
        try:
            return daemon, _greeting(daemon, path, hello)
        except _RefusedError as error:
            daemon.close()
            refusals.append(error)
    raise max(refusals, key=lambda each: each.rank)


def _greeting(daemon: socket.socket, path: str, hello: dict[str, Any]) -> bytes:
    lines = Lines(daemon.fileno())
    try:
        connect(daemon, path, EXCHANGE_SECONDS)
        with suppress(ConnectionError):  # it may have refused already
            daemon.sendall(json.dumps(hello).encode() + b"\n")
        line = lines.read(LONGEST_ANSWER, time.monotonic_ns() + GREETING_PATIENCE)
        answer = json.loads(line) if line.endswith(b"\n") else None
    except PermissionError:
        raise _RefusedError("permission", f"this user may not open {path}") from None
    except (TimeoutError, BlockingIOError):
        raise _RefusedError("busy", f"{path} does not answer") from None
    except (OSError, ValueError):
        raise _RefusedError("no_daemon", f"no daemon listens on {path}") from None
    if not isinstance(answer, dict):
        raise _without_links(path, hello["daemon"])
    if "refused" in answer:
        raise _RefusedError(answer["refused"], answer.get("detail", ""))
    return line + lines.unread


def _without_links(path: str, wanted: Daemon) -> _RefusedError:
    """An older release hangs up on a Hello, or takes it for a bad command. Its status tells which daemon it is."""
    try:
        kind = ask(path, 0)["daemon"]
    except (OSError, ValueError, KeyError, TypeError):
        return _RefusedError("no_daemon", f"no daemon answers on {path}")
    if kind != wanted:
        return _RefusedError("other_daemon", f"the daemon there is the {kind}")
    return _RefusedError("older_daemon", f"the {kind} is of an older release")


def _relay(daemon: socket.socket) -> None:
    """The daemon keeps the lease, so it hangs up on a console that stalls this."""
    sources = [_INPUT, daemon.fileno()]
    while True:
        readable, _, _ = select.select(sources, [], [])
        if daemon.fileno() in readable:
            if not (answer := daemon.recv(CHUNK)):
                return
            _write(answer)
        elif request := os.read(_INPUT, CHUNK):
            with suppress(ConnectionError):  # its last words may be waiting
                daemon.sendall(request)
        else:
            sources.remove(_INPUT)
            daemon.shutdown(socket.SHUT_WR)


def _write(data: bytes) -> None:
    while data:
        select.select([], [_OUTPUT], [])
        data = data[os.write(_OUTPUT, data) :]
