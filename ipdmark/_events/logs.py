"""One log's events, checked in full, and what was wrong with the rest of it."""

import json
from collections import Counter
from collections.abc import Iterator
from itertools import chain

from .._text.errors import Error
from .._text.words import counted
from .fields import Fields, Unusable
from .lines import HOLE, events
from .read import Event, parse_event

_NAMED_PROBLEMS = 8  # in one log; the rest are counted together
_NOT_AN_EVENT = "cut off or not an event"


def no_events(trouble: str) -> Error:
    return Error(f"no events could be read; a log has one JSON object a line, or is one array of them. {trouble}")


class LogReader:
    """Takes a log's lines in order, whether it is stored or still growing."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.lines = self.usable = 0  # so far: lines, and events of any type
        self.garbled = 0  # the first line with an event that is not all UTF-8
        self.holes = self._first_hole = 0  # runs of zeros, and the line of the first
        self.problems: Counter[str] = Counter()
        self._first_lines: dict[str, int] = {}

    def read(self, text: str) -> Iterator[tuple[Event, str]]:
        """Takes the next whole lines, and yields each event with its text."""
        if text.isspace():  # there may be millions
            self.lines += text.count("\n")
            return
        for line in text.split("\n")[:-1]:
            self.lines += 1
            if HOLE in line:
                self.holes += line.count(HOLE)
                self._first_hole = self._first_hole or self.lines
            for found in chain.from_iterable(map(events, line.split(HOLE))):
                if found is None:
                    self._skip(self.lines, _NOT_AN_EVENT)
                    continue
                fields, written = found
                if event := self._parse(fields, self.lines):
                    if "\ufffd" in written:
                        self.garbled = self.garbled or self.lines
                    yield event, written

    def read_again(self, text: str, number: int) -> Event | None:
        """An event that has been counted as usable on the strength of a quicker reading, as in `_trace/outline.py`."""
        self.usable -= 1
        try:
            return self._parse(json.loads(text), number)
        except (ValueError, RecursionError):  # a number or a nesting that is too large for this parser
            self._skip(number, _NOT_AN_EVENT)
            return None

    def _parse(self, fields: Fields, number: int) -> Event | None:
        try:
            event = parse_event(fields)
        except Unusable as error:
            self._skip(number, str(error))
            return None
        self.usable += 1
        return event

    def _skip(self, number: int, problem: str) -> None:
        if problem not in self.problems and len(self.problems) >= _NAMED_PROBLEMS:
            problem = "other faults"
        self.problems[problem] += 1
        self._first_lines[problem] = min(number, self._first_lines.get(problem, number))

    @property
    def first_problem(self) -> str | None:
        firsts = (f"{self.name}: skipped line {line:,}: {problem}" for problem, line in self._first_lines.items())
        return f"{self.name}: {self.loss}" if self.loss else next(firsts, None)

    @property
    def loss(self) -> str | None:
        if not self.holes:
            return None
        others = f" and in {counted(self.holes - 1, 'other place')}" if self.holes > 1 else ""
        return f"records are lost: zeros stand for them at line {self._first_hole:,}{others}, as after a power cut"

    def trouble(self, damage: str | None) -> str | None:
        """All that was wrong, in one line. `damage` is why the log ended early, if it did."""
        parts = [each for each in (damage, self.loss) if each]
        for problem, count in self.problems.items():
            first = self._first_lines[problem]
            which = f"1 line (line {first:,})" if count == 1 else f"{count:,} lines (first: line {first:,})"
            parts.append(f"skipped {which}: {problem}")
        if self.lines and not (self.usable or self.problems or self.holes):
            parts.append("its one line is empty" if self.lines == 1 else f"all of its {self.lines:,} lines are empty")
        if self.garbled:
            parts.append(f"line {self.garbled:,} is not UTF-8, so names may be wrong; convert it with iconv")
        return f"{self.name}: {'; '.join(parts)}" if parts else None
