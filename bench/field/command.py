"""The field trial: is the tag still read after real relays and tunnels, and what does the application pay?"""

import argparse
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from ipdmark._mark.rules import RULES
from ipdmark._text.units import format_duration, parse_duration

from . import tables
from .campaign import Campaign, in_batches, parse, print_set_up
from .rows import ROWS, Load
from .trial import Kind, Marking, Outcome, Trial
from .workers import Shift

_SHARE = 7  # marked runs on one site, at most


def _step(text: str) -> str:
    return format_duration(parse_duration(text))


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/bench field",
        description=__doc__,
        epilog=f"Rows: {', '.join(ROWS)}. Example: sudo scripts/bench field --runs 3 --only ssh-jump-20 wireguard",
    )
    ladder = f"a ladder (default: {' '.join(Marking.steps)})"
    parser.add_argument("--step", nargs="+", type=_step, default=Marking.steps, help=ladder)
    parser.add_argument("--rule", default=Marking.rule, choices=RULES, help="(default: %(default)s)")
    return parse(parser, arguments, list(ROWS), kept="the capture, key, step and tag of each failed run")


def _batches(
    names: Sequence[str], runs: int, marking: Marking, keep: Path | None
) -> Iterator[Sequence[Shift[Kind, Outcome]]]:
    """Each shift begins unmarked and ends with the whole ladder, which give the costs."""
    shares = [min(_SHARE, runs - done) for done in range(0, runs, _SHARE)]
    for load in Load:
        shifts = [
            Shift(
                name,
                partial(Trial, row=ROWS[name], marking=marking, keep=keep / name if keep else None),
                [Kind.UNMARKED, *[Kind.MARKED] * (share - 1), Kind.WHOLE_LADDER],
            )
            for name in names
            for share in shares
            if ROWS[name].load is load
        ]
        yield from in_batches(shifts, load.value)


def main(arguments: list[str]) -> int:
    """A missed tag is a result. Exits with 1 for a wrong report, or a row that could not be run."""
    options = _parse(arguments)
    marking = Marking(tuple(options.step), options.rule)
    campaign = Campaign(options.only, list(_batches(options.only, options.runs, marking, options.keep)))
    outcomes = campaign.run()
    print_set_up()
    print(f"Step {', '.join(marking.steps)}; rule {marking.rule}.")
    print("Seconds are the median and the slowest of the runs that were detected.")
    tables.detections(outcomes)
    tables.totals(outcomes)
    tables.costs(outcomes)
    return campaign.close(lambda outcome: [event for verdict in outcome.verdicts for event in verdict.wrong])
