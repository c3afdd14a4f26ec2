"""What the trials' commands share: their options, running rows in batches, and the exit status."""

import argparse
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Generic

from rich.console import Console
from rich.progress import Progress

from ipdmark._text.units import format_duration
from lab.site import DELAY, JITTER

from ..report import Lap, Stopwatch, hardware, heading, row
from .verdict import Event
from .workers import Found, Plan, Shift, interrupt_once, side_by_side


def parse(
    parser: argparse.ArgumentParser, arguments: list[str], rows: Sequence[str], kept: str, runs: int = 20
) -> argparse.Namespace:
    """Adds the options that every trial has. `only` comes in the order of `rows`."""
    parser.add_argument("--runs", type=int, default=runs, help="of each row (default: %(default)s)")
    parser.add_argument("--only", nargs="+", choices=rows, default=rows, metavar="ROW", help="run only these rows")
    parser.add_argument("--keep", type=Path, metavar="DIR", help=f"save {kept}")
    options = parser.parse_args(arguments)
    options.only = [name for name in rows if name in options.only]
    if options.runs < 1:
        parser.error("--runs must be at least 1")
    if os.geteuid():
        parser.error("the lab needs root")
    if options.keep:
        try:
            options.keep.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"cannot use {options.keep}: {error.strerror}")
    return options


def in_batches(shifts: Sequence[Shift[Plan, Found]], at_once: int) -> Iterator[Sequence[Shift[Plan, Found]]]:
    for first in range(0, len(shifts), at_once):
        yield shifts[first : first + at_once]


def print_set_up() -> None:
    print(hardware())
    print(f"Link: {format_duration(DELAY)} each way, with {format_duration(JITTER)} of jitter per packet.")


class Campaign(Generic[Plan, Found]):
    """The shifts of a batch run at once."""

    def __init__(self, rows: Sequence[str], batches: Sequence[Sequence[Shift[Plan, Found]]]) -> None:
        self._batches = batches
        self._outcomes: dict[str, list[Found]] = {name: [] for name in rows}
        self._laps: list[tuple[str, Lap]] = []
        self._faults: list[str] = []
        self._interrupted = False

    def run(self) -> dict[str, list[Found]]:
        """Each row's outcomes, from the batches that no signal cut short."""
        before = {number: signal.signal(number, interrupt_once) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            with Progress(console=Console(stderr=True), transient=True, refresh_per_second=1) as progress:
                total = sum(len(shift.runs) for shifts in self._batches for shift in shifts)
                task = progress.add_task("Field trial", total=total)
                for shifts in self._batches:
                    self._run_batch(shifts, lambda: progress.advance(task))
        except KeyboardInterrupt:
            print("Interrupted. The labs are gone; the tables have the batches that were complete.", file=sys.stderr)
            self._interrupted = True
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
        return self._outcomes

    def _run_batch(self, shifts: Sequence[Shift[Plan, Found]], advance: Callable[[], None]) -> None:
        stopwatch = Stopwatch()
        for name, result in side_by_side(shifts, advance):
            if isinstance(result, str):
                self._faults.append(f"error: some runs of {name} could not be made: {result}")
            else:
                self._outcomes[name] += result
        rows, lap = ", ".join(dict.fromkeys(shift.row for shift in shifts)), stopwatch.read()
        self._laps.append((rows, lap))
        print(f"Batch {len(self._laps)} of {len(self._batches)} ({rows}) took {lap}.", file=sys.stderr, flush=True)

    def close(self, wrong: Callable[[Found], Sequence[Event]]) -> int:
        """Prints the times and what went wrong. The status is 1 for a wrong report, or a row that could not be run."""
        heading("Rows run at once", "Seconds", "CPU time stolen")
        for rows, lap in self._laps:
            row(rows, f"{lap.seconds:,.0f}", f"{lap.stolen:.1%}")
        faults = self._faults + [
            f"wrong report in {name}: {event}"
            for name, outcomes in self._outcomes.items()
            for outcome in outcomes
            for event in wrong(outcome)
        ]
        for fault in faults:
            print(fault, file=sys.stderr)
        if self._interrupted:
            return 128 + signal.SIGINT
        return 1 if faults else 0
