"""Whole investigations over SSH, passive correlation on the same traffic, and the status of a fleet."""

import argparse
import math
import secrets
import statistics
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ipdmark._text.units import MILLISECOND, format_duration

from ..field.campaign import Campaign, parse, print_set_up
from ..field.workers import Shift
from ..report import Figure, heading, row
from . import fleet, suspects
from .correlation import MEASURES, SPANS, Scores, Setting, at_best_bin
from .passive import PassiveTrial
from .trial import InvestigationTrial, Outcome, Row

_NEAR, _FAR = 10 * MILLISECOND, 80 * MILLISECOND
_ROWS = {
    "near": Row("Independent hosts", _NEAR),
    "far": Row("Independent hosts", _FAR),
    "schedule": Row("Hosts on one schedule", _NEAR, on_one_schedule=True),
    "absent": Row("Independent hosts, the source no suspect", _NEAR, from_outsider=True),
    "absent-schedule": Row("Hosts on one schedule, the source no suspect", _NEAR, True, True),
}
_PASSIVE_ROWS = {"passive": _ROWS["near"], "passive-schedule": _ROWS["schedule"]}
_STATUS = "status"
_NAMES = [*_ROWS, *_PASSIVE_ROWS, _STATUS]
_RUNS = 50
_SITES = 2  # at once, by default: on two cores, a console that is starting then has one to itself


def _batches(names: Sequence[str], runs: int, sites: int, keep: Path | None) -> Iterator[list[Shift[int, Any]]]:
    """All rows have the same seeds, and so the same traffic."""
    seeds = [secrets.randbits(31) for _ in range(runs)]
    for name in names:
        set_up: Any
        if name in _ROWS:
            set_up, used = partial(InvestigationTrial, row=_ROWS[name], keep=keep / name if keep else None), seeds
        else:
            set_up = partial(PassiveTrial, on_one_schedule=_PASSIVE_ROWS[name].on_one_schedule)
            used = seeds[: math.ceil(runs / suspects.ALIKE)]
        yield [Shift(name, set_up, used[site::sites]) for site in range(min(sites, len(used)))]


def _median_and_worst(seconds: Sequence[float]) -> str:
    if not seconds or math.isinf(min(seconds)):
        return "-"
    return f"{Figure(statistics.median(seconds), 1, ' s')}, {Figure(max(seconds), 1, ' s')}"


def _report_cases(outcomes: Mapping[str, Sequence[Outcome]]) -> None:
    print("\nTimes are the median and the worst, from the command's start. Console is its round trip to each daemon.")
    heading("Row", "Console", "Named", "Closed", "Right", "Wrong", "Narrowed", "Verified", "Innocents", "Held for")
    for name, runs in outcomes.items():
        others = sum((each.others for each in runs), Counter[str]())
        row(
            _ROWS[name].title,
            format_duration(_ROWS[name].round_trip),
            _median_and_worst([each.named for each in runs]),
            _median_and_worst([each.closed for each in runs]),
            f"{sum(each.is_right for each in runs)} of {len(runs)}",
            sum(len(each.wrong) for each in runs),
            sum(each.is_narrowed for each in runs),
            sum(each.is_verified for each in runs),
            ", ".join(f"{count} {verdict}" for verdict, count in others.most_common()),
            _median_and_worst([seconds for each in runs for seconds in each.held]),
        )


def _report_baseline(outcomes: Mapping[str, Sequence[Mapping[Setting, Scores]]]) -> None:
    print("\nPassive correlation. Its bin and its threshold are the best for each line, chosen with hindsight.")
    absent = "Without the source: names an innocent", "Stays silent"
    heading("Row", "Counting", "After", "Bin", "Source ranks first", "Is named", *absent)
    for name, cases in outcomes.items():
        for measure in MEASURES:
            for span in SPANS:
                width, (first, named, misnamed) = at_best_bin(cases, measure, span)
                counts = f"{first} of {len(cases)}", named, misnamed, len(cases) - misnamed
                row(_PASSIVE_ROWS[name].title, measure, f"{span} s", f"{width} ms", *counts)


def _faults(outcome: Any) -> list[Any]:
    if not isinstance(outcome, Outcome):
        return []
    return outcome.wrong if outcome.is_verified else [*outcome.wrong, "a case that `ipdmark verify` does not bear out"]


def main(arguments: list[str]) -> int:
    """A missed target is a result. Exits with 1 for a wrong proof, or a row that could not be run."""
    epilog = f"Rows: {', '.join(_NAMES)}. Example: sudo scripts/bench investigations --runs 4 --only near passive"
    parser = argparse.ArgumentParser(prog="scripts/bench investigations", description=__doc__, epilog=epilog)
    sites = "that run at once (default: %(default)s)"
    parser.add_argument("--sites", type=int, default=_SITES, choices=range(1, 17), metavar="N", help=sites)
    options = parse(parser, arguments, _NAMES, kept="each case's file and progress", runs=_RUNS)
    print_set_up()
    status = 0
    if names := [name for name in options.only if name != _STATUS]:
        campaign = Campaign(names, list(_batches(names, options.runs, options.sites, options.keep)))
        outcomes = {name: runs for name, runs in campaign.run().items() if runs}
        print(f"{len(suspects.ADDRESSES)} hosts, with relays {format_duration(suspects.BEYOND)} from the far end.")
        print(f"Sites at once: {options.sites}.")
        for rows, report in ((_ROWS, _report_cases), (_PASSIVE_ROWS, _report_baseline)):
            if found := {name: runs for name, runs in outcomes.items() if name in rows}:
                report(found)
        status = campaign.close(_faults)
    if _STATUS in options.only and not status:
        fleet.report(options.runs)
    return status
