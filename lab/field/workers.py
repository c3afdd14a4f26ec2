"""Runs rows side by side, each in a process of its own so that none waits for another's interpreter."""

import multiprocessing
import signal
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from subprocess import SubprocessError

from .rows import ROWS
from .site import Site
from .trial import Marking, Outcome, Trial

Result = list[Outcome] | str  # or what went wrong
_UNMARKED_EVERY = 7  # marked runs
_AT_ONCE = 6  # rows; with more, relays on two cores wait for the CPU and add jitter of their own


def schedule(runs: int) -> list[bool]:
    """Whether each run is marked. The unmarked ones are spread out, to meet the same conditions."""
    return [marked for number in range(runs) for marked in ([True] if number % _UNMARKED_EVERY else [False, True])]


def _disregard(*_: object) -> None:
    """Unlike SIG_IGN, this is not handed down to programs."""


def interrupt_once(*_: object) -> None:
    """A signal handler. Later signals cannot cut the cleaning up short."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _disregard)
    raise KeyboardInterrupt


def _work(pipe: Connection, name: str, runs: int, marking: Marking, keep: Path | None) -> None:
    """Sends None when it is ready, waits for the word, sends None after each run, and then a Result."""
    signal.signal(signal.SIGINT, _disregard)
    signal.signal(signal.SIGTERM, interrupt_once)
    with suppress(KeyboardInterrupt, EOFError, BrokenPipeError):
        try:
            with Site() as site:
                try:
                    trial = Trial(site, ROWS[name], marking, keep / name if keep else None)
                    pipe.send(None)
                    pipe.recv()
                    for marked in schedule(runs):
                        trial.run(marked)
                        pipe.send(None)
                    result: Result = trial.finish()
                finally:
                    signal.signal(signal.SIGTERM, _disregard)
        except (OSError, RuntimeError, SubprocessError) as error:
            result = str(error)
        pipe.send(result)


def _receive(pipe: Connection) -> Result | None:
    try:
        message: Result | None = pipe.recv()
    except EOFError:
        return "its process died"
    return message


def side_by_side(
    names: Sequence[str], runs: int, marking: Marking, keep: Path | None, advance: Callable[[], None]
) -> dict[str, Result]:
    """Rows begin in the order given, once all are set up: starting daemons takes enough CPU to disturb a run."""
    context, results = multiprocessing.get_context("spawn"), dict[str, Result]()
    pipes: dict[Connection, str] = {}
    processes: list[BaseProcess] = []
    with ExitStack() as stack:
        stack.callback(_end_all, processes)
        for name in names:
            ours, theirs = context.Pipe()
            process = context.Process(target=_work, args=(theirs, name, runs, marking, keep))
            process.start()
            processes.append(process)
            theirs.close()
            pipes[ours] = name
        for pipe in list(pipes):
            if (failure := _receive(pipe)) is not None:
                results[pipes.pop(pipe)] = failure
        waiting = list(pipes)
        while pipes:
            while waiting and len(pipes) - len(waiting) < _AT_ONCE:
                with suppress(BrokenPipeError):  # reading from it will tell
                    waiting.pop(0).send(None)
            running = [pipe for pipe in pipes if pipe not in waiting]
            for pipe in filter(wait(running).__contains__, running):
                if (result := _receive(pipe)) is None:
                    advance()
                else:
                    results[pipes.pop(pipe)] = result
    return results


def _end_all(processes: Sequence[BaseProcess]) -> None:
    for process in processes:
        process.terminate()
    for process in processes:
        process.join()
