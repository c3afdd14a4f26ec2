"""A case's outcome, for a terminal."""

import textwrap

from rich.console import Console

from ..._text.words import printable
from ..case.record import Case, Verdict
from . import phrases
from .phrases import Source

_STYLES: dict[Verdict, str] = {
    "proven": "bold red",
    "seen": "bold yellow",
    "not_seen": "bold green",
    "inconclusive": "bold",
}
_MOST_GROUPS = 4  # of each verdict
_MOST_NAMED = 8  # addresses or runs of them, in a group
_MOST_CAUTIONS = 6
_LABELS = 12  # columns, unless a verdict takes more
_NARROWEST = 40  # columns


def show(case: Case, source: Source, console: Console) -> None:
    def say(text: str, label: str = "", style: str | None = None) -> None:
        """Lines break only at spaces, so that an address or a path can be copied whole."""
        wrapper = textwrap.TextWrapper(max(console.width, _NARROWEST), label, " " * len(label))
        wrapper.break_long_words = wrapper.break_on_hyphens = False
        console.print(wrapper.fill(printable(text)), style=style, soft_wrap=True)

    shown, left = phrases.groups(case, _MOST_GROUPS)
    column = max(_LABELS, *(len(each.first.verdict) + 2 for each in shown))
    say(phrases.finding(case), style="bold")
    for group in shown:
        console.print()
        say(group.hosts(_MOST_NAMED), group.first.verdict.ljust(column), _STYLES[group.first.verdict])
        for label, text in phrases.details(case, group):
            say(text, f"  {label}".ljust(column))
    console.print()
    if left:
        say(phrases.left_over(left))
    for caution in phrases.cautions(case, _MOST_CAUTIONS):
        say(caution)
    if source.is_verified:
        say(phrases.VERIFIED)
    elif source.path:
        say(f"The case is in {source.path}")
