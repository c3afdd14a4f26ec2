"""The JSON objects in a log, however it was saved."""

import codecs
import json
import re
from collections.abc import Iterator
from contextlib import closing
from itertools import chain
from typing import Any

from .._source import Source, first_bytes
from .._text import encoding_of

MAX_LINE = 1 << 20

# Only the line's own program name counts. Another program's message may quote text that anyone can choose.
_SYSLOG_PREFIX = re.compile(r"(?:(?!: ).){0,200}?\bipdmark[\w.@-]{0,64}(?:\[\d+\])?: ")
_EVENT_START = re.compile(r'\{\s*"timestamp"')
_FILLER = " \t\0\ufeff\x1a\x1e"  # zeros are what copytruncate leaves; byte-order marks come from `cat`
_DECODER = json.JSONDecoder()
_MAX_BREAKS = 4


def lines(source: Source) -> Iterator[str]:
    """A line longer than MAX_LINE is cut short."""
    with closing(source.chunks()) as chunks:
        start = first_bytes(chunks, 4)
        decoder, rest = codecs.getincrementaldecoder(encoding_of(start))("replace"), ""
        for chunk in chain([start], chunks):
            text = rest + decoder.decode(chunk)
            held = "\r" if text.endswith("\r") else ""  # it may be half of a CRLF
            *whole, rest = text.removesuffix(held).replace("\r\n", "\n").replace("\r", "\n").split("\n")
            yield from whole
            rest = rest.lstrip(_FILLER)[:MAX_LINE] + held
        if rest := rest.rstrip("\r"):
            yield rest


def events(line: str) -> Iterator[tuple[dict[str, Any], str] | None]:
    """The line's events, each with its text, and a None for each stretch that is something else.

    A line has several when a writer died in mid-line, or files with no last newline were joined.
    """
    line = line.strip(_FILLER)
    if not line.startswith("{") and (prefix := _SYSLOG_PREFIX.match(line)):
        line = line[prefix.end() :]
    breaks = 0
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
