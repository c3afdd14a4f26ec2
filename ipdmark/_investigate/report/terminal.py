"""A case's outcome, for a terminal."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from rich.console import Console
from rich.table import Table

from ..._text.units import format_duration
from ..._text.words import counted, printable
from ..case.obstacles import in_milliseconds
from ..case.record import Case, Evidence, Place, Suspect

_STYLES = {"proven": "bold red", "seen": "bold yellow", "not_seen": "bold green", "inconclusive": "bold"}


def show(case: Case, path: str | None, checked: str | None, console: Console) -> None:
    table = Table.grid(padding=(0, 2))
    table.add_column(no_wrap=True)
    table.add_column(overflow="fold")
    for _, alike in groupby(case.outcome.suspects, key=_what_is_said):
        first, *others = alike
        addresses = ", ".join(each.address for each in (first, *others))
        table.add_row(first.verdict, f"{addresses} behind {first.router}", style=_STYLES[first.verdict])
        for label, text in _details(case, [first, *others]):
            table.add_row(f"  {label}", printable(text))
        table.add_row()
    with console.capture() as captured:
        console.print(table)
    lines = [line.rstrip() for line in captured.get().splitlines()]
    console.print(f"\n{printable(case.outcome.reason)}\n", style="bold")
    print(*lines, sep="\n", file=console.file)
    for line in (*case.outcome.cautions, checked, path and f"Case {case.case} is in {path}"):
        if line:
            console.print(printable(line))


def _what_is_said(suspect: Suspect) -> object:
    """Those of which the same is said are shown together."""
    cleared_in = suspect.clearance and suspect.clearance.place.model_copy(update={"challenge": 0})
    return suspect.router, suspect.verdict, cleared_in or suspect.reason, suspect.evidence


def _details(case: Case, suspects: Sequence[Suspect]) -> Iterator[tuple[str, str]]:
    first = suspects[0]
    if first.evidence:
        yield from _evidence(case, first, first.evidence)
    elif cleared := first.clearance:
        held = sum(_held(case, each.clearance.place) for each in suspects if each.clearance)
        yield "held", f"{counted(held, 'packet')}, for up to {format_duration(case.rounds[cleared.place.round].hold)}"
        yield (
            "target",
            f"{counted(cleared.packets, 'packet')} at {case.detector_at(cleared.place).name}, enough to tell",
        )
        yield "covers", f"delays of up to {in_milliseconds(cleared.delay)}"
    else:
        yield "cause", first.reason
        yield "remedy", first.remedy or ""


def _held(case: Case, place: Place) -> int:
    return case.station_at(place).challenges[place.challenge].held


def _evidence(case: Case, suspect: Suspect, evidence: Evidence) -> Iterator[tuple[str, str]]:
    if suspect.inside:
        yield "inside", str(suspect.inside)
    elif suspect.candidates:
        yield "inside", f"not narrowed in time; it may be {' or '.join(map(str, suspect.candidates))}"
    others = f", with {counted(evidence.connections - 1, 'other connection')}" if evidence.connections > 1 else ""
    yield "outside", f"{evidence.leg}{others}, at {case.detector_at(evidence.place).name}"
    within = f"within {in_milliseconds(evidence.delay)} of {counted(evidence.gates, 'gate')}"
    if not evidence.is_proof:
        yield "meaning", "its traffic came that way, and may only have shared a queue"
        return
    yield "evidence", f"{counted(evidence.packets, 'packet')} {within}; false alarm bound {evidence.false_alarm:.1e}"
    error = in_milliseconds(case.comparison_at(evidence.place).clock_error)
    yield (
        "assumes",
        f"clocks within {error}, as measured, and hastening of at most {format_duration(case.question.hastening)}",
    )
