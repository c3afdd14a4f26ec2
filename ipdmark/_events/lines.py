"""The JSON objects in a log, however it was saved."""

import codecs
import json
import re
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from .._files.source import Input
from .._text.saved import encoding_of
from .documents import BEGINNING, UNDECIDED, Unfolder

MAX_LINE = 1 << 20  # characters
HOLE = "\0" * 8  # stands for a run of zeros of at least this length. One or two may merely part records.

# Only the line's own program name counts. Another program's message may quote text that anyone can choose.
_SYSLOG_PREFIX = re.compile(r"(?:(?!: ).){0,200}?\bipdmark[\w.@-]{0,64}(?:\[\d+\])?: ")
_RFC_5424 = re.compile(
    r"""
    (?:\d{1,7}[ ](?=<))? (?:<\d{1,3}>)? 1[ ]   # a length as over TCP, the priority and the version
    (?:-|\d{4}-\S+)[ ] \S+[ ] (?P<program>\S+)[ ] \S+[ ] \S+[ ]   # time, host, program, process and message id
    (?: - | (?: \[ (?: [^]"] | "(?:[^"\\]|\\.)*+" )*+ \] )++ )?   # structured data
    """,
    re.VERBOSE,
)
_EVENT_START = re.compile(r'\{\s*"timestamp"')
_ZEROS = re.compile(f"{HOLE}\0*")
_FILLER = " \t\0\ufeff\x1a\x1e"  # byte-order marks come from `cat`
_DECODER = json.JSONDecoder()
_MAX_BREAKS = 4  # in one line, since each costs another parse of its rest
_MAX_UNDECIDED = 4096  # characters of white space, after which a log is taken to be lines
_TELLING_BYTES = 4  # from which the encoding is told


class LineSplitter:
    """Turns a log's bytes into lines as they come. A line longer than MAX_LINE is cut short."""

    def __init__(self) -> None:
        self._decoder: codecs.IncrementalDecoder | None = None
        self._start = b""  # until there is enough to tell the encoding
        self._rest = ""
        self._begun = False  # whether the log's form is known
        self._unfolder: Unfolder | None = None

    def whole_lines(self, chunk: bytes, last: bool = False) -> str:
        """Each ends with a newline."""
        if self._decoder is None:
            chunk = self._start = self._start + chunk
            if len(chunk) < _TELLING_BYTES and not last:
                return ""
            self._decoder = codecs.getincrementaldecoder(encoding_of(chunk))("replace")
            self._start = b""
        text = self._rest + self._decoder.decode(chunk)
        if not self._begun:
            text = text.lstrip(_FILLER)  # zeros at the very start are what copytruncate leaves, and no loss
            if not last and len(text) <= _MAX_UNDECIDED and UNDECIDED.fullmatch(text.lstrip()):
                self._rest = text
                return ""
            self._begun = True
            if BEGINNING.match(text.lstrip().replace("\r", "\n").replace("\n\n", "\n")):
                self._unfolder = Unfolder(MAX_LINE)
        if "\0" in text:
            text = _ZEROS.sub(HOLE, text)
        if self._unfolder:
            self._rest = ""
            return _ZEROS.sub(HOLE, self._unfolder.lines(text.replace("\r", "\n"), last))
        return self._ended(text, last)

    def _ended(self, text: str, last: bool) -> str:
        held = "\r" if text.endswith("\r") else ""  # it may be half of a CRLF
        if "\r" in text:
            text = text.removesuffix(held).replace("\r\n", "\n").replace("\r", "\n")
        end = text.rfind("\n") + 1
        rest = text[end:][:MAX_LINE]
        self._rest = rest + held
        return f"{text[:end]}{rest}\n" if last and (HOLE in rest or rest.strip(_FILLER)) else text[:end]


def whole_lines(source: Input) -> Iterator[str]:
    """Some at a time."""
    splitter = LineSplitter()
    with closing(source.chunks()) as chunks:
        yield from map(splitter.whole_lines, chunks)
    yield splitter.whole_lines(b"", last=True)


def without_prefix(line: str) -> str:
    """Without what syslog or the journal put before it."""
    line = line.strip(_FILLER)
    if not line or line.startswith("{"):
        return line
    if header := _RFC_5424.match(line):
        return line[header.end() :].lstrip(_FILLER) if header["program"].startswith("ipdmark") else line
    prefix = _SYSLOG_PREFIX.match(line)
    return line[prefix.end() :] if prefix else line


def events(line: str) -> Iterator[tuple[dict[str, Any], str] | None]:
    """The line's events, each with its text, and a None for each stretch that is something else.

    A line has several when a writer died in mid-line, or files with no last newline were joined.
    """
    line, breaks = without_prefix(line), 0
    while line:
        try:
            value, end = _DECODER.raw_decode(line)
        except (ValueError, RecursionError):
            value = None
        if isinstance(value, dict):
            yield (value, line[:end]) if "event_type" in value else None
        else:
            yield None
            breaks += 1
            if breaks > _MAX_BREAKS or line[0] != "{" or not (again := _EVENT_START.search(line, 1)):
                return
            end = again.start()
        line = line[end:].lstrip(_FILLER)
