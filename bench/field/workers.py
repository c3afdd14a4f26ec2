"""Runs sites side by side, each in a process of its own so that none waits for another's interpreter."""

import multiprocessing
import signal
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from subprocess import SubprocessError
from typing import Any, Generic, Protocol, TypeVar

from lab.site import Site

Plan = TypeVar("Plan", contravariant=True)  # of one run
Found = TypeVar("Found", covariant=True)  # by one run

Result = Sequence[Found] | str  # or what went wrong
_STAGGER = 0.5  # seconds between sites, so that they do not all start their programs at once


class Runner(Protocol[Plan, Found]):
    def run(self, plan: Plan, /) -> None: ...

    def finish(self) -> Sequence[Found]: ...


@dataclass(frozen=True)
class Shift(Generic[Plan, Found]):
    """One site's share of a row. It is pickled."""

    row: str
    set_up: Callable[[Site], Runner[Plan, Found]]
    runs: Sequence[Plan]


def _disregard(*_: object) -> None:
    """Unlike SIG_IGN, this is not handed down to programs."""


def interrupt_once(*_: object) -> None:
    """A signal handler. Later signals cannot cut the cleaning up short."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _disregard)
    raise KeyboardInterrupt


def _work(pipe: Connection, shift: Shift[Plan, Found]) -> None:
    """Sends None when it is ready, waits for the word, sends None after each run, and then a Result."""
    signal.signal(signal.SIGINT, _disregard)
    signal.signal(signal.SIGTERM, interrupt_once)
    with suppress(KeyboardInterrupt, EOFError, BrokenPipeError):
        try:
            with Site() as site:
                try:
                    trial = shift.set_up(site)
                    pipe.send(None)
                    pipe.recv()
                    for plan in shift.runs:
                        trial.run(plan)
                        pipe.send(None)
                    result: Result[Found] = trial.finish()
                finally:
                    signal.signal(signal.SIGTERM, _disregard)
        except (OSError, RuntimeError, SubprocessError) as error:
            result = str(error)
        pipe.send(result)


def _receive(pipe: Connection) -> Result[Any] | None:
    try:
        message: Result[Any] | None = pipe.recv()
    except EOFError:
        return "its process died"
    return message


def side_by_side(shifts: Sequence[Shift[Plan, Found]], advance: Callable[[], None]) -> list[tuple[str, Result[Found]]]:
    """They begin once all are set up: starting daemons takes enough CPU to disturb a run."""
    context = multiprocessing.get_context("spawn")
    results: list[tuple[str, Result[Found]]] = []
    pipes: dict[Connection, str] = {}
    processes: list[BaseProcess] = []
    with ExitStack() as stack:
        stack.callback(_end_all, processes)
        for shift in shifts:
            ours, theirs = context.Pipe()
            process = context.Process(target=_work, args=(theirs, shift))
            process.start()
            processes.append(process)
            theirs.close()
            if (failure := _receive(ours)) is None:
                pipes[ours] = shift.row
            else:
                results.append((shift.row, failure))
        for pipe in pipes:
            with suppress(BrokenPipeError):  # reading from it will tell
                pipe.send(None)
            time.sleep(_STAGGER)
        while pipes:
            ready = wait(list(pipes))
            for pipe in [each for each in pipes if each in ready]:
                if (result := _receive(pipe)) is None:
                    advance()
                else:
                    results.append((pipes.pop(pipe), result))
    return results


def _end_all(processes: Sequence[BaseProcess]) -> None:
    for process in processes:
        process.terminate()
    for process in processes:
        process.join()
