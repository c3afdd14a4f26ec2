"""Reads logs once, and keeps in memory only the detections and the marks that share a tag with one."""

import json
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from .._errors import Error
from .._source import distinct_sources
from .events import Detection, Mark, Unusable, parse_event
from .lines import events, lines

_SPOOL_IN_MEMORY = 4 << 20
_NAMED_PROBLEMS = 8


@dataclass
class Logs:
    detections: set[Detection] = field(default_factory=set)
    marks: dict[int, set[Mark]] = field(default_factory=dict)  # by tag
    has_marks: bool = False  # of any tag


def read_logs(paths: Sequence[str], warn: Callable[[str], None]) -> Logs:
    logs, sources = Logs(), distinct_sources(paths, warn)
    readers = [LogReader(source.name) for source in sources]
    # A mark's detection may come in a later log, and a pipe cannot be read again.
    with tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY, "w+", encoding="utf-8") as spool:
        for source, reader in zip(sources, readers, strict=True):
            for event, text in reader.read(lines(source)):
                if isinstance(event, Detection):
                    logs.detections.add(event)
                else:
                    logs.has_marks = True
                    spool.write(f"{event.tag:08x}{text}\n")
        wanted = {f"{detection.tag:08x}" for detection in logs.detections}
        spool.seek(0)
        for line in spool:
            if line[:8] in wanted and isinstance(mark := parse_event(json.loads(line[8:])), Mark):
                logs.marks.setdefault(mark.tag, set()).add(mark)

    troubles = [reader.trouble(source.damage) for source, reader in zip(sources, readers, strict=True)]
    for trouble in filter(None, troubles):
        if not any(reader.usable for reader in readers):
            raise Error(f"no events could be read; a log has one JSON object a line, as from jq -c. {trouble}")
        warn(trouble)
    return logs


class LogReader:
    """One log's events, and what was wrong with it."""

    def __init__(self, name: str) -> None:
        self.name, self.usable = name, 0
        self.garbled = 0  # the first line with an event that is not all UTF-8
        self.problems: Counter[str] = Counter()
        self._first_lines: dict[str, int] = {}
        self._lines = 0

    def read(self, text: Iterable[str]) -> Iterator[tuple[Mark | Detection, str]]:
        """Takes the next lines, and yields each event with its text."""
        for line in text:
            number = self._lines = self._lines + 1
            for found in events(line):
                if found is None:
                    self._skip(number, "cut off or not an event")
                    continue
                try:
                    event = parse_event(found[0])
                except Unusable as error:
                    self._skip(number, str(error))
                    continue
                self.usable += 1
                if event:
                    if "\ufffd" in found[1]:
                        self.garbled = self.garbled or number
                    yield event, found[1]

    def _skip(self, number: int, problem: str) -> None:
        if problem not in self.problems and len(self.problems) >= _NAMED_PROBLEMS:
            problem = "other faults"
        self.problems[problem] += 1
        self._first_lines.setdefault(problem, number)

    @property
    def first_problem(self) -> str | None:
        firsts = (f"{self.name}: skipped line {line:,}: {problem}" for problem, line in self._first_lines.items())
        return next(firsts, None)

    def trouble(self, damage: str | None) -> str | None:
        """All that was wrong, in one line. `damage` is why the log ended early, if it did."""
        parts = [damage] if damage else []
        for problem, count in self.problems.items():
            first = self._first_lines[problem]
            which = f"1 line (line {first:,})" if count == 1 else f"{count:,} lines (first: line {first:,})"
            parts.append(f"skipped {which}: {problem}")
        if self.garbled:
            parts.append(f"line {self.garbled:,} is not UTF-8, so names may be wrong; convert it with iconv")
        return f"{self.name}: {'; '.join(parts)}" if parts else None
