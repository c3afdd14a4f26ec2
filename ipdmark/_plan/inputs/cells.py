"""What headings and cells can look like."""

import re

from ..._text.units import MICROSECOND, MILLISECOND, SECOND

LARGEST = 2**61  # nanoseconds that a value stays within, so that sums and differences of two fit 64 bits
QUOTED = 40  # characters of a cell that a message shows
# Not the units that options take: in a heading, "min" means the least.
UNITS = {
    name: unit
    for unit, names in {
        1: "ns nsec nanos nanosecond nanoseconds",
        MICROSECOND: "us μs usec μsec micros microsecond microseconds",
        MILLISECOND: "ms msec millis millisecond milliseconds",
        SECOND: "s sec secs second seconds",
        60 * SECOND: "minutes",
    }.items()
    for name in names.split()
}
NUMBER = re.compile(r"([-+]?[.,]?[0-9][0-9.,'’\s]*(?:e[-+]?[0-9]{1,2})?)\s*([^\W\d]*)")  # and its unit
DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d")

_NO_VALUE = re.compile(
    r"|[-*?x]+|#?n/?a|[-+]?(nan|inf|infinity)|null|none|nil|lost|loss|drop(ped)?|fail(ed|ure)?|error"
    r"|no (reply|response)|(request )?timed?[ _-]?out\.?|(destination )?(host |net )?unreachable"
)
_RULE = re.compile(r'[-=:+|,;"\s]+')
_STROKES = re.compile(r"[-=]{3}.*[-=]")  # shorter ones may stand for a lost probe


def words(heading: str) -> str:
    """Spells Delay (ms), delay_ms and delayMs alike, as: delay ms."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=To)(?=Live)", " ", heading).casefold()
    return " ".join(re.findall(r"(?:[^\W_]|\ufffd)+", spaced))


def number_in(cell: str) -> tuple[str, int | None] | None:
    """The digits of a cell that is a number, and its own unit if it has one."""
    match = NUMBER.fullmatch(cell.casefold().replace("−", "-"))
    if not match or (match[2] and match[2] not in UNITS):
        return None
    return match[1].strip(), UNITS.get(match[2])


def is_rule(line: str, under_header: bool = False) -> bool:
    """A row of dashes, as PowerShell and Markdown draw one, or as stands for units that there are none of."""
    return bool(_RULE.fullmatch(line)) and (line.count("-") > 1 if under_header else bool(_STROKES.search(line)))


def is_value(cell: str) -> bool:
    return bool(number_in(cell.strip()) or DATE.match(cell.strip()))


def is_no_value(cell: str) -> bool:
    """A blank, or the word with which a probe was given up."""
    return bool(_NO_VALUE.fullmatch(cell.casefold()))
