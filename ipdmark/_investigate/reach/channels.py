"""The two ways to a daemon: its Unix socket, and `ssh` with the agent at the far end. Neither blocks."""

import os
import re
import shlex
import signal
import socket
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from ..._link.lines import CHUNK
from ..._link.terms import Daemon
from ..._text.errors import UsageError
from ..case.record import Fault
from . import faults

# No word of it may pass for an option, and a shell finds nothing to do in it.
_DESTINATION = re.compile(r"(ssh://)?(\w[\w.+-]*@){0,2}[\w:][\w.:%+-]*", re.ASCII)
_LONGEST_DESTINATION = 300  # characters: a user and a domain name
_LONGEST_PATH = 107  # bytes, of a Unix socket
_KEPT_COMPLAINTS = 4096  # bytes, from the end of what ssh writes to standard error
_GRACE = 0.1  # seconds in which ssh may put the terminal right, before it is killed


class Channel(Protocol):
    reader: int  # these are descriptors
    writer: int
    complaints: int | None  # one more to watch, for as long as it is open

    def hear_complaints(self) -> None: ...

    def why_ended(self, is_greeted: bool) -> Fault | None:
        """Once `reader` has ended. None says that it is too early to tell."""

    def last_words(self) -> str: ...

    def is_prompting(self) -> bool: ...

    def close(self, is_greeted: bool) -> None: ...


def check_where(where: str) -> None:
    if where.startswith("/"):
        if not where.isprintable() or len(os.fsencode(where)) > _LONGEST_PATH:
            raise UsageError(f"{where[:_LONGEST_PATH]!r} is not a socket's path of at most {_LONGEST_PATH} bytes")
    elif len(where) > _LONGEST_DESTINATION or not _DESTINATION.fullmatch(where):
        raise UsageError(
            f"{where[:_LONGEST_DESTINATION]!r} is neither an SSH destination, such as analyst@edge, "
            "nor a socket's path, which begins with /; put any options for ssh in ~/.ssh/config"
        )


def open_channel(where: str, daemon: Daemon) -> Channel | Fault:
    check_where(where)
    if where.startswith("/"):
        try:
            return _Local(where, daemon)
        except OSError as error:
            return faults.of_socket(error, where, daemon)
    command = _ssh_command()
    try:
        return _Ssh(command, where, daemon)
    except OSError as error:
        return faults.of_program(error, command[0])


def _ssh_command() -> list[str]:
    try:
        return shlex.split(os.environ.get("IPDMARK_SSH", "")) or ["ssh"]
    except ValueError as error:
        raise UsageError(f"IPDMARK_SSH is not a command: {str(error).lower()}") from None


class _Local:
    complaints: int | None = None

    def __init__(self, path: str, daemon: Daemon) -> None:
        self._daemon = daemon
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        try:
            self._socket.connect(path)
        except OSError:
            self._socket.close()
            raise
        self.reader = self.writer = self._socket.fileno()

    def hear_complaints(self) -> None:
        """A socket has none."""

    def why_ended(self, is_greeted: bool) -> Fault:
        """An older release hangs up on a Hello, or takes it for a bad command and ends its answer with no newline."""
        return faults.lost(self._daemon, "") if is_greeted else faults.older_daemon(self._daemon)

    def last_words(self) -> str:
        return ""

    def is_prompting(self) -> bool:
        return False

    def close(self, is_greeted: bool) -> None:
        self._socket.close()


def _ignore_interrupts() -> None:
    """ssh stays in the terminal's foreground, for its prompts. Ctrl-C is for the console, which needs the link."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


class _Ssh:
    def __init__(self, command: list[str], where: str, daemon: Daemon) -> None:
        self._where, self._daemon = where, daemon
        self._heard = b""
        pipe = subprocess.PIPE
        words = [*command, where, "ipdmark", "agent"]
        process = subprocess.Popen(words, 0, stdin=pipe, stdout=pipe, stderr=pipe, preexec_fn=_ignore_interrupts)
        assert process.stdin and process.stdout and process.stderr
        self._process, self._pipes = process, (process.stdin, process.stdout, process.stderr)
        for each in self._pipes:
            os.set_blocking(each.fileno(), False)
        self.writer, self.reader = process.stdin.fileno(), process.stdout.fileno()
        self.complaints: int | None = process.stderr.fileno()

    def hear_complaints(self) -> None:
        if self.complaints is not None:
            with suppress(BlockingIOError):
                more = os.read(self.complaints, CHUNK)
                self._heard = (self._heard + more)[-_KEPT_COMPLAINTS:]
                self.complaints = self.complaints if more else None

    def why_ended(self, is_greeted: bool) -> Fault | None:
        status = self._process.poll()
        self.hear_complaints()
        if is_greeted:
            return faults.lost(self._daemon, self.last_words())
        return None if status is None else faults.of_ssh(status, self._heard.decode(errors="replace"), self._where)

    def last_words(self) -> str:
        return faults.last_line(self._heard.decode(errors="replace"))

    def is_prompting(self) -> bool:
        return any(map(_has_terminal_open, [self._process.pid, *_descendants(self._process.pid)]))

    def close(self, is_greeted: bool) -> None:
        """A wrapper's ssh ends with its input once it is connected. Until then it has to be told."""
        is_connecting = not is_greeted and self._process.poll() is None
        for pid in _descendants(self._process.pid) if is_connecting else ():
            with suppress(OSError):
                os.kill(pid, signal.SIGTERM)
        for each in self._pipes:
            each.close()
        with suppress(PermissionError):  # a wrapper may have become another user
            self._process.terminate()
            try:
                self._process.wait(_GRACE)
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()


def _has_terminal_open(pid: int) -> bool:
    """ssh opens it by this name for each question, and closes it after the answer."""
    try:
        return any(each.readlink() == Path("/dev/tty") for each in Path(f"/proc/{pid}/fd").iterdir())
    except OSError:
        return False


def _descendants(pid: int) -> list[int]:
    try:
        children = list(map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))
    except OSError:
        return []
    return [each for child in children for each in (child, *_descendants(child))]
