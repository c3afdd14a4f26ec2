"""Tells the format of a file of delays, and reads it."""

import re

from ..._text.errors import Warn
from . import ping, powershell, tools
from .delay_sheet import read_delay_sheet
from .probes import MAX_PROBES, Delays
from .text import Text

_JSON = re.compile(r'\s*(\{|\[\s*[{\["])')


def read_delays(path: str, warn: Warn) -> Delays:
    text = Text.read(path)
    found = _read(text, warn)
    if len(found.delays) + found.lost <= MAX_PROBES:
        return found
    warn(f"only the first {MAX_PROBES:,} probes of {text.name} are used")
    kept = round(MAX_PROBES * (1 - found.loss))
    times = None if found.times is None else found.times[:kept]
    return Delays(found.delays[:kept], times, MAX_PROBES - kept, found.note)


def _read(text: Text, warn: Warn) -> Delays:
    if exported := powershell.as_csv(text):
        return read_delay_sheet(exported, warn)
    if _JSON.match(text.start) or '"round_trips"' in text.start:
        return tools.read_irtt(text)
    if tools.is_fping(text):
        return tools.read_fping(text)
    if tools.is_mtr(text):
        return tools.read_mtr(text)
    return ping.read_ping(text) if ping.is_ping(text) else read_delay_sheet(text, warn)
