"""The daemon's end of its Unix socket. Each client has a thread, so none waits for another."""

import json
import os
import socket
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Event, Lock, Thread
from typing import Any

from .._link.lines import Lines
from .._link.terms import GROUP
from .._text.errors import Error, UsageError
from .._text.units import SECOND
from .access import Peer, Role, analysts_group, open_to, peer_of
from .status import EXCHANGE_SECONDS, LONGEST_LINE, MAX_FLOWS, Report, remove_if_stale

# Clients at once. Each role has its own room, so nobody can crowd out root, nor one analyst the others.
ROOM = {Role.OPERATOR: 256, Role.ANALYST: 128, Role.ONLOOKER: 16}
ROOM_OF_AN_ANALYST = 64
_PAUSE = 0.05  # seconds after a failed accept, in which descriptors or memory may come free
_OPERATORS_ONLY = "only root and the daemon's own user may do that"

Obey = Callable[[object, int], Report]  # takes a command and its sender's uid
Converse = Callable[[socket.socket, Lines, dict[str, Any], Peer], None]  # serves a link, from its Hello


def _refusal(refused: str, detail: str, error: str) -> bytes:
    """For a request that has not been looked at, so in the words of both a link and a command."""
    return json.dumps({"refused": refused, "detail": detail, "error": error, "usage": False}).encode() + b"\n"


_BUSY = _refusal("busy", "it has too many clients", "the daemon has too many clients; try again")
_FORBIDDEN = _refusal("permission", f"this user is not in the group {GROUP}", _OPERATORS_ONLY)


class Server:
    """`report` is called by one thread at a time, and `obey` by many."""

    def __init__(self, report: Callable[[int], Report], obey: Obey, converse: Converse) -> None:
        self._report, self._obey, self._converse = report, obey, converse
        self._reporting, self._counting = Lock(), Lock()
        self._clients = Counter[Peer]()
        self._group = analysts_group()
        self._closed = Event()

    @contextmanager
    def listening(self, path: str) -> Iterator[None]:
        with socket.socket(socket.AF_UNIX) as listener:
            _bind(listener, path)
            if self._group is not None:
                open_to(self._group, path)
            listener.listen(socket.SOMAXCONN)
            Thread(target=self._accept, args=[listener], name="status", daemon=True).start()
            try:
                yield
            finally:
                self._closed.set()
                listener.shutdown(socket.SHUT_RDWR)
                with suppress(OSError):
                    os.unlink(path)

    def _accept(self, listener: socket.socket) -> None:
        while not self._closed.is_set():
            try:
                self._admit(listener.accept()[0])
            except (OSError, RuntimeError, MemoryError):  # the second is for a thread that cannot start
                self._closed.wait(_PAUSE)

    def _admit(self, client: socket.socket) -> None:
        try:
            peer = peer_of(client, self._group)
            with self._counting:
                if self._has_room(peer):
                    Thread(target=self._serve, args=[client, peer], name="client", daemon=True).start()
                    self._clients[peer] += 1
                    return
        except BaseException:
            client.close()
            raise
        with client, suppress(OSError):
            client.send(_BUSY, socket.MSG_DONTWAIT)

    def _has_room(self, peer: Peer) -> bool:
        if peer.role is Role.ANALYST and self._clients[peer] >= ROOM_OF_AN_ANALYST:
            return False
        return sum(count for other, count in self._clients.items() if other.role is peer.role) < ROOM[peer.role]

    def _serve(self, client: socket.socket, peer: Peer) -> None:
        try:
            with client, suppress(OSError, ValueError, RecursionError):
                self._answer(client, peer)
        finally:
            with self._counting:
                self._clients -= Counter([peer])

    def _answer(self, client: socket.socket, peer: Peer) -> None:
        client.settimeout(EXCHANGE_SECONDS)  # for the whole of a `sendall`
        lines = Lines(client.fileno())
        line = lines.read(LONGEST_LINE, time.monotonic_ns() + EXCHANGE_SECONDS * SECOND)
        if not line.startswith(b"{"):
            client.sendall(self._listing(max(0, min(int(line), MAX_FLOWS))))
        elif peer.role is Role.ONLOOKER:
            client.sendall(_FORBIDDEN)
        elif "protocol" in (fields := json.loads(line)):
            self._converse(client, lines, fields, peer)
        else:
            client.sendall(json.dumps(self._outcome(fields, peer)).encode())

    def _listing(self, limit: int) -> bytes:
        if not self._reporting.acquire(timeout=EXCHANGE_SECONDS):  # by when the client has given up
            raise TimeoutError
        try:
            return json.dumps(self._report(limit)).encode()
        finally:
            self._reporting.release()

    def _outcome(self, command: object, peer: Peer) -> Report:
        try:
            if peer.role is not Role.OPERATOR:
                raise Error(_OPERATORS_ONLY)
            return self._obey(command, peer.uid)
        except Error as error:
            return {"error": str(error), "usage": isinstance(error, UsageError)}


def _bind(listener: socket.socket, path: str) -> None:
    try:
        with suppress(FileExistsError):
            os.makedirs(os.path.dirname(path))
            os.chmod(os.path.dirname(path), 0o755)  # whatever the umask, since the socket guards itself
        remove_if_stale(path)
        os.fchmod(listener.fileno(), 0o600)  # Linux gives the file the socket's mode, with no moment more open
        listener.bind(path)
    except OSError as error:
        reason = error.strerror or error
        raise Error(f"cannot listen on {path}: {reason}; set `status_socket` to another path") from None
