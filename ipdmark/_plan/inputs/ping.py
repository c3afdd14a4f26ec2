"""The output of `ping`: iputils, BusyBox, BSD and Windows. It is read by its shape, since its words may be in any
language and code page."""

import re
from collections import Counter

from ..._text.errors import UsageError
from ..._text.units import MILLISECOND, SECOND
from .probes import Delays, Probes, scaled
from .text import LINE_READ, Text

_TIME = r"[=<] ?(\d{1,7}(?:[.,]\d{1,9})?)"
_REPLY = re.compile(rf"[^\W\d]{_TIME}\s?ms\b", re.IGNORECASE)  # "time=1.23 ms", "Zeit<1ms"
# The same behind an address, with any unit or none that could be decoded: "время=21мс TTL=57".
_FOREIGN_REPLY = re.compile(rf"{_TIME}\s?[^\s\d=<.,(][^\s=<]{{0,9}}(?:\s+TTL=\d+)?\s*(?:\([^()]*\))?\s*$")
_ADDRESS = re.compile(r"(?<![\w.:])(?:\d{1,3}(?:\.\d{1,3}){3}|(?:[0-9a-f]{0,4}:){2,7}[0-9a-f]{1,4})", re.ASCII)
_CLOCK = re.compile(r"\d\d?:\d\d:\d\d")  # which a script may have put before each line
_SIGNS = re.compile(r"^\W*ping(ing)?6? \S+ ?[(\[w]|\b(icmp_seq|ttl)=\d", re.IGNORECASE | re.MULTILINE)
_SEQUENCE = re.compile(r"(?:seq|req)[= ](\d{1,9})", re.IGNORECASE)
_FAILURE = re.compile(r"timed? ?out|unreachable|expired|failure", re.IGNORECASE)
_DIGITS = re.compile(r"\d+")
_STAMP = re.compile(r"\s*\[(\d{1,10}[.,]\d{1,9})\]")  # ping -D
_TOTALS = (  # sent, and received
    re.compile(r"^\W*(\d{1,9})\s\D+?(\d{1,9})\s[^%]+%"),
    re.compile(r"^\D+= ?(\d{1,9})\D+= ?(\d{1,9})\D+= ?\d+"),
)
_TOTALS_WITHIN = 200  # characters of a line
_FIRST_REPLY_WITHIN = 20  # lines


def _address_in(line: str) -> str | None:
    return next((found for found in _ADDRESS.findall(line) if not _CLOCK.fullmatch(found)), None)


def _reply_in(line: str) -> re.Match[str] | None:
    if len(line) > LINE_READ:
        return None
    return _REPLY.search(line) or (_FOREIGN_REPLY.search(line) if _address_in(line) else None)


def _totals_in(line: str) -> re.Match[str] | None:
    return next(filter(None, (form.match(line[:_TOTALS_WITHIN]) for form in _TOTALS)), None)


def is_ping(text: Text) -> bool:
    top = text.start.split("\n", _FIRST_REPLY_WITHIN)[:_FIRST_REPLY_WITHIN]
    return bool(_SIGNS.search(text.start)) or any(_address_in(line) and _reply_in(line) for line in top)


class _Failures:
    """The lines that are no reply, which is all that Windows gives of a lost probe."""

    def __init__(self) -> None:
        self._between = Counter[str]()  # replies; these three are by the line's shape
        self._before: Counter[str] | None = None  # the first
        self._since = Counter[str]()  # the latest

    def add(self, line: str) -> None:
        self._since[_DIGITS.sub("", line[:LINE_READ].strip())] += 1

    def reply(self) -> None:
        if self._before is None:
            self._before = self._since.copy()
        elif self._since:
            self._between.update(self._since)
        self._since.clear()

    @property
    def most(self) -> int:
        return self._between.total() + self._since.total() + (self._before.total() if self._before else 0)

    @property
    def lost(self) -> int:
        """At either end, titles and prompts stand too. A failure there says so, or is a line that recurs."""
        ends = self._since + (self._before or Counter())
        failed = (n for shape, n in ends.items() if n > 1 or shape in self._between or _FAILURE.search(shape))
        return self._between.total() + sum(failed)


def read_ping(text: Text) -> Delays:
    probes, failures, numbered = Probes(text.name), _Failures(), False
    sent = received = 0  # by the totals
    for line in text.lines():
        if "DUP!" in line.upper():
            continue
        sequence = _SEQUENCE.search(line[:LINE_READ])
        if reply := _reply_in(line):
            if address := _address_in(line):
                probes.from_host(address)
            if sequence:
                probes.number(int(sequence[1]))
                numbered = True
            failures.reply()
            stamp = _STAMP.match(line)
            probes.add(scaled(reply[1], MILLISECOND), scaled(stamp[1], SECOND) if stamp else None)
        elif sequence:
            probes.miss(int(sequence[1]))
        elif totals := _totals_in(line):
            sent += int(totals[1])
            received += int(totals[2])
        elif line.strip():
            failures.add(line)
    if not len(probes):
        raise UsageError(f"{text.name} is ping's output, but has no reply with a time; run ping without -q or -f")
    # Windows counts a router's error as received. Totals far above the lines are of a run that is not all here.
    errors = 0 if numbered else failures.most
    if len(probes) <= received <= min(sent, len(probes) + errors):
        return probes.result(sent - len(probes))
    return probes.result(probes.unanswered if numbered else failures.lost)
