"""What a run came to, in a few lines for a person at a terminal. It is made from the events."""

import json
import sys
from collections import Counter
from collections.abc import Iterator
from typing import Any

import click

from ipdmark._events.write import CHALLENGE, flow_in_words
from ipdmark._text.units import format_duration
from ipdmark._text.words import counted, printable

from ._search import Search

_LISTED = 10  # of each kind
_FEWEST_PACKETS = 100  # from which a tag is read, on a clean path and if it is not expected
_CHALLENGE_SUITS = "A challenge suits flows that are short or slow, or that fill their link."


class Digest:
    """It does nothing unless standard error is a terminal."""

    def __init__(self) -> None:
        self._wanted = sys.stderr.isatty()
        self._counts = Counter[str]()
        self._first: dict[str, list[dict[str, Any]]] = {}

    def add(self, line: str) -> None:
        if self._wanted:
            event = json.loads(line)
            self._counts[kind := event["event_type"]] += 1
            if self._counts[kind] <= _LISTED:
                self._first.setdefault(kind, []).append(event)

    def show(self, search: Search, longest_flow: int) -> None:
        """After the `summary` event. `longest_flow` is in packets."""
        if self._wanted and not search.is_idle:
            click.echo("\n".join(map(printable, self._lines(search, longest_flow))), err=True)

    def _lines(self, search: Search, longest_flow: int) -> Iterator[str]:
        summary = self._first["summary"][0]["summary"]
        skipped = ", ".join(f"{count:,} {reason}" for reason, count in summary["skipped"].items())
        yield ""
        yield f"Read {counted(summary['packets'], 'packet')} in {counted(summary['flows'], 'flow')}."
        if skipped:
            yield f"Left out: {skipped}."
        if summary["capture_drops"]:
            yield f"The kernel dropped {summary['capture_drops']:,} more; set a filter, or raise buffer_mib."
        yield f"Found {counted(self._counts['detection'], 'mark')}:" if self._counts["detection"] else "Found no mark."
        yield from self._listed("detection", "{tag}  {flow}, after {packets:,} packets")
        if self._counts["sighting"]:
            yield "These followed a challenge's gates, which by itself accuses nobody:"
            yield from self._listed("sighting", "{tag}  {flow}, {delay_seconds:g} s behind them")
        if self._counts["bystander"]:
            yield "These only shared a queue with a marked flow, and are not accused:"
            yield from self._listed("bystander", "{tag}  {flow}")
        if self._counts["undecoded"]:
            yield "These kept to a grid, but gave no tag:"
            yield from self._listed("undecoded", "{flow}: {advice}")
        if self._counts.keys() == {"summary"}:
            yield _why_nothing(search, longest_flow)

    def _listed(self, kind: str, form: str) -> Iterator[str]:
        for event in self._first.get(kind, []):
            cautions = "".join(f" ({caution})" for caution in event[kind].get("cautions", ()))
            proven = ": proven" if kind == "detection" and event[kind]["scheme"] == CHALLENGE else ""
            yield f"  {form.format(flow=flow_in_words(event), **event[kind])}{proven}{cautions}"
        if self._counts[kind] > _LISTED:
            yield f"  and {self._counts[kind] - _LISTED:,} more"


def _why_nothing(search: Search, longest_flow: int) -> str:
    if not longest_flow:
        return "No IP packet was seen."
    if not any(ladder for _, ladder in search.marks):
        return "No flow followed the gates. Check the key, the tag, the hold and both clocks; or try a longer hold."
    if longest_flow < _FEWEST_PACKETS:
        longest = counted(longest_flow, "packet")
        return f"The longest flow has {longest}, and a tag needs {_FEWEST_PACKETS} or so. {_CHALLENGE_SUITS}"
    steps = " or ".join(map(format_duration, sorted({step for _, ladder in search.marks for step in ladder})))
    return (
        f"No flow kept to the grid of a step of {steps}. The flows are unmarked, or too brief (a tag needs"
        f" {_FEWEST_PACKETS} or so packets with gaps between them), or they fill their link, or the path is too noisy"
        f" for this step. {_CHALLENGE_SUITS}"
    )
