"""The Unix socket that `ipdmark status` asks. A client sends how many flows it wants, and gets JSON."""

import glob
import json
import os
import socket
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Thread
from typing import Any

from .._errors import Error

MAX_FLOWS = 100_000
_SECONDS = 5

Report = dict[str, Any]


def _own_folder() -> str:
    return os.path.join("/run" if os.geteuid() == 0 else os.environ.get("XDG_RUNTIME_DIR", "/run"), "ipdmark")


def default_socket(daemon: str) -> str:
    if folder := os.environ.get("RUNTIME_DIRECTORY"):  # from systemd
        return os.path.join(folder, "status.sock")
    for path in glob.glob(os.path.join(_own_folder(), f"{daemon}-*.sock")):
        with suppress(OSError):
            _remove_if_stale(path)
    return os.path.join(_own_folder(), f"{daemon}-{os.getpid()}.sock")


def default_sockets() -> list[str]:
    """Where daemons with no `status_socket` may be listening."""
    units = [os.path.join(folder, "status.sock") for folder in glob.glob("/run/ipdmark-*")]
    return sorted({*units, *glob.glob("/run/ipdmark/*.sock"), *glob.glob(os.path.join(_own_folder(), "*.sock"))})


def ask(path: str, limit: int) -> Report:
    with socket.socket(socket.AF_UNIX) as client:
        client.settimeout(_SECONDS)
        client.connect(path)
        client.sendall(b"%d\n" % limit)
        with client.makefile("rb") as answer:
            report: Report = json.load(answer)
    return report


def _remove_if_stale(path: str) -> None:
    """A killed daemon leaves its socket behind."""
    with socket.socket(socket.AF_UNIX) as probe, suppress(FileNotFoundError, BlockingIOError):
        probe.setblocking(False)
        try:
            probe.connect(path)
        except ConnectionRefusedError:
            if stat.S_ISSOCK(os.lstat(path).st_mode):
                os.unlink(path)


def _answer(server: socket.socket, report: Callable[[int], Report]) -> None:
    while True:
        try:
            client, _ = server.accept()
        except OSError:
            return
        with client, suppress(OSError, ValueError):
            client.settimeout(_SECONDS)
            client.sendall(json.dumps(report(max(0, min(int(client.recv(32)), MAX_FLOWS)))).encode())


@contextmanager
def serve_status(path: str, report: Callable[[int], Report]) -> Iterator[None]:
    with socket.socket(socket.AF_UNIX) as server:
        try:
            os.makedirs(os.path.dirname(path), exist_ok=True)
            _remove_if_stale(path)
            os.fchmod(server.fileno(), 0o600)  # Linux gives the file the socket's mode, with no moment more open
            server.bind(path)
        except OSError as error:
            raise Error(
                f"cannot listen on {path}: {error.strerror or error}; set `status_socket` to another path"
            ) from None
        server.listen()
        Thread(target=_answer, args=[server, report], name="status", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown(socket.SHUT_RDWR)
            with suppress(OSError):
                os.unlink(path)
