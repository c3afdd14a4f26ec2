"""Reads a path's measured delays from a CSV, from ping's output or from irtt's JSON."""

import json
import re
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import UsageError
from .._units import MILLISECOND, SECOND
from .sheet import TIME, Sheet, Warn, read_whole

_DELAY = re.compile(r"^(?!.*\b(variation|mean|avg|min|max)\b).*\b(delays?|rtt|owd|latency|ping)\b")
_PING = re.compile(r"^\W*ping(ing)?6? \S+ ?[(\[w]|\b(icmp_seq|ttl)=\d", re.IGNORECASE | re.MULTILINE)
# iputils, BusyBox, BSD and Windows, in any language: "time=1.23 ms", "Zeit<1ms".
_REPLY = re.compile(r"[^\W\d][=<](\d{1,7}(?:[.,]\d{1,9})?)\s?ms\b", re.IGNORECASE)
_STAMP = re.compile(r"\s*\[(\d{1,10}[.,]\d{1,9})\]")  # ping -D


class Delays(NamedTuple):
    """Probes in the order sent, without the lost ones. `times` is None where the file has none."""

    delays: NDArray[np.int64]
    times: NDArray[np.int64] | None


def read_delays(path: str, warn: Warn) -> Delays:
    name, text = read_whole(path)
    if re.match(r'\s*(\{|\[\s*[{\["])', text) or '"round_trips"' in text:
        delays, times = _irtt(name, text)
    elif _PING.search(text):
        delays, times = _ping(name, text)
    else:
        delays, times = _csv(name, text, warn)
    if len(times) != len(delays):
        return Delays(np.array(delays, np.int64), None)
    order = np.argsort(times, kind="stable")
    return Delays(np.array(delays, np.int64)[order], np.array(times, np.int64)[order])


def _csv(name: str, text: str, warn: Warn) -> tuple[list[int], list[int]]:
    sheet = Sheet(name, text, _DELAY, "delay_ms")
    delays = sheet.durations(sheet.main, lambda *_: None)
    column = sheet.column(TIME, besides=sheet.main)
    times = [] if column is None else sheet.times(column, warn)
    answered = [row for row, delay in enumerate(delays) if delay is not None]
    return [delay for delay in delays if delay is not None], [times[row] for row in answered if times]


def _ping(name: str, text: str) -> tuple[list[int], list[int]]:
    delays, times = [], []
    for line in text.split("\n"):
        if (reply := _REPLY.search(line)) and "DUP!" not in line.upper():
            delays.append(round(Decimal(reply[1].replace(",", ".")) * MILLISECOND))
            if stamp := _STAMP.match(line):
                times.append(min(round(Decimal(stamp[1].replace(",", ".")) * SECOND), 2**62) - delays[-1])
    if not delays:
        raise UsageError(f"{name} is ping's output, but has no reply with a time; run ping without -q or -f")
    return delays, times


def _irtt(name: str, text: str) -> tuple[list[int], list[int]]:
    """The delay from client to server where the server stamped the probes, or else the round trip."""
    try:
        trips = json.loads(text)["round_trips"]
        answered = [trip for trip in trips if trip.get("delay")]
        way = "send" if all("send" in trip["delay"] for trip in answered) else "rtt"
        sent = [trip["timestamps"]["client"]["send"] for trip in answered]
        return (
            [_nanoseconds(trip["delay"][way]) for trip in answered],
            [_nanoseconds(clocks.get("monotonic", clocks.get("wall"))) for clocks in sent],
        )
    except json.JSONDecodeError as error:
        raise UsageError(f"{name}, line {error.lineno}: not JSON: {error.msg}") from None
    except (KeyError, TypeError, AttributeError, ValueError, RecursionError):
        raise UsageError(
            f'{name} is not what "irtt client -o FILE" writes: "round_trips" with delays and timestamps in'
            " whole nanoseconds"
        ) from None


def _nanoseconds(value: Any) -> int:
    if type(value) not in (int, float) or not abs(value) < 2**61 or value != int(value):
        raise ValueError(value)
    return int(value)
