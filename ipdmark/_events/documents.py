"""Exports that are a JSON array, or indented objects, turned into a line for each event as they come."""

import json
import re

BEGINNING = re.compile(r'\[\s*[{\]]|\{[ \t]*\n[ \t]+"')  # of such an export
UNDECIDED = re.compile(r"[\[{]?\s*")  # all of a text that may yet turn out to be one

_BETWEEN = re.compile(r"[\s,\[\]\ufeff]*")
_NEXT = re.compile(r'[,\n\0][ \t]*(\{)\s*"')  # an object within an event follows a colon instead
_DECODER = json.JSONDecoder()


class Unfolder:
    """Memory holds one event, of at most `longest` characters. What is no event gets a line too, and so a warning."""

    def __init__(self, longest: int) -> None:
        self._longest = longest
        self._rest = ""
        self._open_arrays = 0

    def lines(self, more: str, last: bool) -> str:
        text, at, found = self._rest + more, 0, []
        while (at := self._pass_between(text, at)) < len(text):
            try:
                _, end = _DECODER.raw_decode(text, at)
            except (ValueError, RecursionError):
                if not last and len(text) - at <= self._longest:
                    break  # the rest of it may be yet to come
                again = _NEXT.search(text, at)
                end = again.start(1) if again else len(text)
                if not again:
                    self._open_arrays = 0  # this line tells of the cut
            found.append(text[at:end].replace("\n", " ") + "\n")
            at = end
        self._rest = text[at:]
        if last and self._open_arrays > 0:
            found.append("[\n")  # it was cut off between two events
        return "".join(found)

    def _pass_between(self, text: str, at: int) -> int:
        between = _BETWEEN.match(text, at)
        assert between
        self._open_arrays += between[0].count("[") - between[0].count("]")
        return between.end()
