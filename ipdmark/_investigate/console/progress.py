"""Shows a running case on standard error: what has happened, who is held, and the evidence so far."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, cast

from rich.console import Console
from rich.live import Live
from rich.text import Text

from ..._text.units import MILLISECOND, SECOND, format_duration
from ..._text.words import counted, printable
from ..case.weighing import Sign
from .inquiry import Inquiry
from .rounds import LiveRound

_REDRAW = 200 * MILLISECOND
_REPEAT = 5 * SECOND  # between lines on the state, where they cannot be redrawn
_LEADERS, _NAMED = 3, 4  # suspects whose evidence is shown, and held ones that are named
_BAR = 20  # characters


class _Dispensable:
    """Standard error, which goes nowhere once it has failed. A reader that has left must not cost the case."""

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.__stderr__, name)

    def write(self, text: str) -> None:
        assert sys.__stderr__
        try:
            sys.__stderr__.write(text)
            sys.__stderr__.flush()
        except OSError:
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), sys.__stderr__.fileno())


class Progress:
    def __init__(self, console: Console, live: Live | None, began: int) -> None:
        self._console, self._live = console, live
        self._shown_at = began

    def tell(self, line: str) -> None:
        self._console.print(printable(line), style="bold" if line.startswith("Proven") else None, soft_wrap=True)

    def show(self, inquiry: Inquiry, now: int) -> None:
        if now < self._shown_at + (_REDRAW if self._live else _REPEAT):
            return
        self._shown_at = now
        lines = list(_of_round(inquiry.round, now)) if inquiry.round else [f"Waiting for {inquiry.waiting_for}."]
        text = Text("\n".join(f"  {printable(line)}" for line in lines))
        if self._live:
            self._live.update(text, refresh=True)
        else:
            self._console.print(text, soft_wrap=True)


@contextmanager
def showing(console: Console, began: int) -> Iterator[Progress]:
    if sys.__stderr__:
        console.file = cast(IO[str], _Dispensable())
    if not console.is_terminal:
        yield Progress(console, None, began)
        return
    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
        yield Progress(console, live, began)


def _of_round(going: LiveRound, now: int) -> Iterator[str]:
    name = (lambda flow: str(flow.source)) if going.per == "host" else str
    names = [name(flow) for flow in going.flows]
    held = ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED:,} more" if names[_NAMED:] else "")
    packets = max((weighing.packets for _, weighing in going.weighings()), default=0)
    yield f"Held for {(now - going.began) / SECOND:.0f} s, at {format_duration(going.hold)}: {held}"
    yield f"The target has sent {counted(packets, 'packet')}."

    leaders: dict[str, tuple[Sign, bool]] = {}
    signs = [
        (sign, station, weighing, place)
        for station, weighing in going.weighings()
        for place, sign in weighing.signs().items()
    ]
    for sign, station, weighing, place in sorted(signs, key=lambda each: -each[0].bits):
        leaders.setdefault(name(station.flows[place]), (sign, place in weighing.sightings))
    for suspect, (sign, is_sighted) in list(leaders.items())[:_LEADERS]:
        filled = min(_BAR, round(_BAR * sign.bits / sign.price))
        bar = "#" * filled + "." * (_BAR - filled)
        yield f"[{bar}] {sign.bits:.0f} of {sign.price:.0f} bits  {suspect}{', sighted' if is_sighted else ''}"
