"""Runs an inquiry over real links, in one thread. So if the console hangs, its leases lapse."""

import getpass
import os
import secrets
import signal
import socket
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress

from rich.console import Console

from ... import __version__
from ..._link.messages import Hello
from ..._link.terms import Daemon
from ..case.record import Facts, Question, floored
from ..reach.link import Link, exchange
from .inquiry import Inquiry
from .progress import showing

_TURN = 0.02  # seconds for which the links are waited on
_SECRET_BYTES, _ID_BYTES = 32, 3
_ENDING = signal.SIGINT, signal.SIGTERM, signal.SIGHUP


def new_case_id() -> str:
    return f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{secrets.token_hex(_ID_BYTES)}"


def _steady_clock() -> Callable[[], int]:
    """It begins at the wall clock's time, and never steps."""
    offset = time.time_ns() - time.monotonic_ns()
    return lambda: time.monotonic_ns() + offset


def _user() -> str:
    with suppress(KeyError, OSError):
        return os.environ.get("SUDO_USER") or getpass.getuser()
    return str(os.getuid())


@contextmanager
def noting_signals() -> Iterator[list[int]]:
    """They end the holding, but not the writing of the case."""
    signals: list[int] = []
    heeded = [number for number in _ENDING if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, lambda number, _: signals.append(number)) for number in heeded}
    try:
        yield signals
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def investigate(
    case: str, question: Question, places: Mapping[Daemon, Sequence[str]], console: Console, signals: Sequence[int]
) -> Facts:
    """Goes on until the inquiry is over, or there is a signal. No link is open once it returns."""
    now = _steady_clock()
    started, secret = now(), secrets.token_hex(_SECRET_BYTES)
    with ExitStack() as stack:
        progress = stack.enter_context(showing(console, started))

        def connect(daemon: Daemon, where: str) -> Link:
            hello = Hello(daemon=daemon, case=case, reason=question.reason, sudo_user=os.environ.get("SUDO_USER"))
            link = Link(where, hello, now)
            stack.callback(link.close)
            return link

        routers, detectors = ([connect(daemon, where) for where in places[daemon]] for daemon in places)
        inquiry = Inquiry(question, secret, (routers, detectors), started, progress.tell)
        while not (inquiry.is_over or signals):
            for link, answer in exchange([*routers, *detectors], _TURN):
                inquiry.take(link, answer, now())
            if not signals:  # which may have ended ssh too, and that is no fault of the far end's
                inquiry.step(now())
                progress.show(inquiry, now())
        for link in routers:
            link.close()
        return Facts.model_construct(
            case=case,
            version=__version__,
            user=_user(),
            host=socket.gethostname(),
            started=floored(started),
            ended=floored(now()),
            is_interrupted=not inquiry.is_over,
            secret=secret,
            **inquiry.record(),
        )
