"""The field trial of challenges: how soon is a host proven to be behind real relays, proxies and tunnels?"""

import argparse
import math
import secrets
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from statistics import median

from ...report import Figure, heading, row
from ..campaign import Campaign, in_batches, parse, print_set_up
from ..workers import Shift
from .rows import ROWS, Load, Row, Unit
from .trial import ChallengeTrial
from .verdict import Outcome, Reached


def _batches(names: Sequence[str], runs: int, keep: Path | None) -> Iterator[Sequence[Shift[int, Outcome]]]:
    for load in Load:
        shifts = [
            Shift(
                name,
                partial(ChallengeTrial, row=ROWS[name], keep=keep / name if keep else None),
                [secrets.randbits(31) for _ in range(done, min(runs, done + ROWS[name].share))],
            )
            for name in names
            for done in range(0, runs, ROWS[name].share)
            if ROWS[name].load is load
        ]
        yield from in_batches(shifts, load.value)


def _values(reached: Sequence[Reached | None], unit: Unit) -> list[float]:
    """A run that missed took for ever."""
    return [math.inf if each is None else each.seconds if unit == "s" else each.acts for each in reached]


def _median(values: Sequence[float], unit: Unit) -> Figure:
    middle = median(values)
    return Figure(middle, int(unit == "s" or middle % 1 > 0), f" {unit}")


def is_met(each: Row, outcomes: Sequence[Outcome]) -> bool:
    """The median is within the target, and nothing was missed, wrongly proven or lost."""
    flawless = all(outcome.proven and not outcome.wrong and not outcome.lost for outcome in outcomes)
    return flawless and median(_values([outcome.proven for outcome in outcomes], each.unit)) <= each.target


def _print_row(each: Row, outcomes: Sequence[Outcome]) -> None:
    proofs = [outcome.proven for outcome in outcomes]
    values = _values(proofs, each.unit)
    seconds = "" if each.unit == "s" else f", {_median(_values(proofs, 's'), 's')}"
    losses = [outcome.lost for outcome in outcomes if outcome.lost is not None]
    row(
        each.title,
        each.hold,
        _median(_values([outcome.sighted for outcome in outcomes], each.unit), each.unit),
        f"{_median(values, each.unit)}{seconds}",
        Figure(max(values), int(each.unit == "s")),
        f"{proofs.count(None)} of {len(outcomes)}",
        sum(len(outcome.wrong) for outcome in outcomes),
        sum(losses) if losses else "-",
        f"{each.target} {each.unit}",
        "yes" if is_met(each, outcomes) else "**no**",
    )


def _report(outcomes: Mapping[str, Sequence[Outcome]]) -> None:
    print_set_up()
    print("Sighted and Proven are medians over all runs, from the challenge's start. Lost counts datagrams.")
    heading("Row", "Hold", "Sighted", "Proven", "Worst", "Missed", "Wrong", "Lost", "Target", "Met")
    for name, runs in outcomes.items():
        if runs:
            _print_row(ROWS[name], runs)


def main(arguments: list[str]) -> int:
    """A missed target is a result. Exits with 1 for a wrong proof, or a row that could not be run."""
    example = "sudo scripts/bench challenges --runs 3 --only socat-40 typing"
    epilog = f"Rows: {', '.join(ROWS)}. Example: {example}"
    parser = argparse.ArgumentParser(prog="scripts/bench challenges", description=__doc__, epilog=epilog)
    options = parse(parser, arguments, list(ROWS), kept="each run's capture, key, router's log and findings")
    campaign = Campaign(options.only, list(_batches(options.only, options.runs, options.keep)))
    _report(campaign.run())
    return campaign.close(lambda outcome: outcome.wrong)
