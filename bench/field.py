"""The field trial: is the tag still read after real relays and tunnels, and what does the application pay?"""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from statistics import median

from rich.console import Console
from rich.progress import Progress

from ipdmark._rules import RULES
from ipdmark._units import format_duration
from lab.field.rows import ROWS, Row
from lab.field.site import DELAY, JITTER
from lab.field.trial import MAX_RUNS, Marking, Outcome
from lab.field.workers import Result, interrupt_once, schedule, side_by_side

_COLUMNS = (
    *("Row", "Detected", "Limit, s", "Packets", "Seconds", "Wrong", "Traced"),
    *("Round trip, ms: unmarked → marked", "Throughput, Mbit/s: unmarked → marked"),
)


def _median(values: Sequence[float], form: str) -> str:
    return format(median(values), form) if values else "-"


def _line(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _cells(row: Row, outcomes: Sequence[Outcome]) -> list[str]:
    unmarked, marked = ([each for each in outcomes if bool(each.verdict.tag) == wanted] for wanted in (False, True))
    found = [each.verdict for each in marked if each.verdict.read]
    return [
        row.title,
        f"{len(found)} of {len(marked)}",
        str(row.limit),
        _median([verdict.packets for verdict in found if verdict.packets is not None], ",.0f"),
        _median([verdict.seconds for verdict in found if verdict.seconds is not None], ".1f"),
        str(sum(len(each.verdict.wrong) for each in outcomes)),
        f"{sum(verdict.traced for verdict in found)} of {len(found)}" if found else "-",
        " → ".join(
            _median([1e3 * trip for each in runs for trip in each.round_trips], ".1f") for runs in (unmarked, marked)
        ),
        " → ".join(_median([each.bits_per_second / 1e6 for each in runs], ".3g") for runs in (unmarked, marked)),
    ]


def _parse(arguments: list[str]) -> argparse.Namespace:
    usual, extra = ([name for name, row in ROWS.items() if row.extra == wanted] for wanted in (False, True))
    parser = argparse.ArgumentParser(
        prog="scripts/bench field",
        description=__doc__,
        epilog=f"Rows: {', '.join(usual)}. Only when named: {', '.join(extra)}. "
        "Example: sudo scripts/bench field --runs 3 --only ssh-jump wireguard",
    )
    parser.add_argument("--runs", type=int, default=20, help="marked runs of each row (default: 20)")
    parser.add_argument("--step", default=Marking.step, help="up to 100ms (default: %(default)s)")
    parser.add_argument("--rule", default=Marking.rule, choices=RULES, help="(default: %(default)s)")
    parser.add_argument("--only", nargs="+", choices=ROWS, default=usual, metavar="ROW", help="run only these rows")
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="save the capture, key, step and tag of each failed or slow run"
    )
    options = parser.parse_args(arguments)
    if not 1 <= options.runs <= MAX_RUNS:
        parser.error(f"--runs must be from 1 to {MAX_RUNS}")
    if os.geteuid():
        parser.error("the lab needs root")
    if options.keep:
        try:
            options.keep.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"cannot use {options.keep}: {error.strerror}")
    return options


def _measure(names: Sequence[str], runs: int, marking: Marking, keep: Path | None) -> dict[str, Result]:
    light = sorted((name for name in names if not ROWS[name].alone), key=lambda name: not ROWS[name].slow)
    groups = [light, *([name] for name in names if ROWS[name].alone)]
    results: dict[str, Result] = {}
    with Progress(console=Console(stderr=True), transient=True, refresh_per_second=1) as progress:
        task = progress.add_task("Field trial", total=len(names) * len(schedule(runs)))
        for group in groups:
            results |= side_by_side(group, runs, marking, keep, lambda: progress.advance(task))
    return results


def main(arguments: list[str]) -> int:
    """A missed tag is a result. Exits with 1 for a wrong report, or a row that could not be run."""
    options = _parse(arguments)
    names = [name for name in ROWS if name in options.only]
    before = {number: signal.signal(number, interrupt_once) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        results = _measure(names, options.runs, Marking(options.step, options.rule), options.keep)
    except KeyboardInterrupt:
        print("Interrupted. The labs are gone.", file=sys.stderr)
        return 130
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)

    print(f"Step {options.step}, rule {options.rule}.")
    print(f"Link: {format_duration(DELAY)} each way, with {format_duration(JITTER)} of jitter per packet.")
    print("Packets and seconds are medians of the runs that were detected.\n")
    print(_line(_COLUMNS), _line(["---", *["---:"] * (len(_COLUMNS) - 1)]), sep="\n")
    faults = []
    for name in names:
        if isinstance(result := results[name], str):
            faults.append(f"error: {name} could not be run: {result}")
        else:
            print(_line(_cells(ROWS[name], result)))
            faults += [f"wrong report in {name}: {event}" for each in result for event in each.verdict.wrong]
    for fault in faults:
        print(fault, file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
