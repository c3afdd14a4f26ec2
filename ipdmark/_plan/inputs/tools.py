"""The output of fping, mtr and irtt."""

import json
import re
from array import array
from collections import Counter
from typing import Any

import numpy as np

from ..._text.errors import UsageError
from ..._text.units import MICROSECOND, MILLISECOND, SECOND
from ..._text.words import printable
from .cells import LARGEST, QUOTED
from .probes import Delays, Probes, in_order, scaled
from .text import LINE_READ, MAX_BYTES, Text

_NUMBER = r"\d{1,7}(?:[.,]\d{1,9})?"
_FPING_PROBE = re.compile(r"^[ \t]*(?:\[(\d{1,10}\.\d{1,9})\] )?(\S+) +: (duplicate for )?\[(\d{1,9})\] ?,(.*)", re.M)
_FPING_REPLY = re.compile(rf" ?\d+ bytes ?, ?({_NUMBER}) ms")
_FPING_LIST = re.compile(rf"^[ \t]*(\S+) +:(?=( +(?:{_NUMBER}|-)){{2}}(?:\s|$))", re.MULTILINE)
_FPING_TOTALS = re.compile(r" : xmt/rcv/%loss = (\d{1,9})/(\d{1,9})/")
_WORD = re.compile(r"\S+")
# A line of mtr names a hop's host (h), a probe sent to it (x), or a reply's microseconds (p).
_MTR = re.compile(r"^[ \t]*([hxp]) (\d{1,3}) (\S{1,45})(?: \d+)?[ \t]*$", re.MULTILINE)


def is_fping(text: Text) -> bool:
    return bool(_FPING_PROBE.search(text.start) or _FPING_LIST.search(text.start))


def read_fping(text: Text) -> Delays:
    """A line for each probe, from -c; or else the list of all, from -C."""
    return _fping_probes(text) if _FPING_PROBE.search(text.start) else _fping_list(text)


def _fping_probes(text: Text) -> Delays:
    probes, timeouts = Probes(text.name), 0
    by_totals = 0  # lost, as the last lines of -c or -C have it
    for number, line in enumerate(text.lines(MAX_BYTES), 1):
        evenly_spaced = " ".join(line[:LINE_READ].casefold().split())
        if not (match := _FPING_PROBE.match(evenly_spaced)):
            if (totals := _FPING_TOTALS.search(evenly_spaced)) and int(totals[2]) == len(probes):
                by_totals = int(totals[1]) - len(probes)
            elif _FPING_LIST.match(evenly_spaced):
                by_totals += line.count(" -")
            continue
        stamp, host, duplicate, sequence, outcome = match.groups()
        probes.from_host(host)
        if "timed out" in outcome:
            timeouts += 1
        elif not (reply := _FPING_REPLY.match(outcome)):
            raise UsageError(f"{text.name}, line {number}: fping's probe has neither a delay nor a timeout")
        elif not duplicate:
            probes.number(int(sequence))
            probes.add(scaled(reply[1], MILLISECOND), scaled(stamp, SECOND) if stamp else None)
    return probes.result(max(timeouts, probes.unanswered, by_totals))  # older versions print no timeouts


def _fping_list(text: Text) -> Delays:
    probes, lost = Probes(text.name), 0
    for match in filter(None, map(_FPING_LIST.match, text.lines(MAX_BYTES))):
        probes.from_host(match[1])
        for word in (each[0] for each in _WORD.finditer(match.string, match.end())):
            if word == "-":
                lost += 1
            elif re.fullmatch(_NUMBER, word):
                probes.add(scaled(word, MILLISECOND))
            else:
                raise UsageError(f"{text.name} is fping's list of delays, but has {word[:QUOTED]!r} among them")
    return probes.result(lost)


def is_mtr(text: Text) -> bool:
    return {"h", "p"} <= {match[1] for match in _MTR.finditer(text.start)}


def read_mtr(text: Text) -> Delays:
    """From --raw. The path is that to the last hop, which must be the destination."""
    hosts: dict[int, str] = {}  # each of these is by hop
    sent = Counter[int]()
    replies: dict[int, Probes] = {}
    for match in filter(None, map(_MTR.match, text.lines())):
        kind, hop, value = match[1], int(match[2]), match[3]
        if kind == "h":
            hosts[hop] = value
        elif kind == "x":
            sent[hop] += 1
        elif re.fullmatch(r"[0-9]{1,12}", value):
            replies.setdefault(hop, Probes(text.name)).add(int(value) * MICROSECOND)
    if not (answering := sorted(hosts.keys() & replies.keys())):
        raise UsageError(f"{text.name} is mtr's output, but has no reply from a named hop")
    # Until it knows the distance, mtr probes beyond the destination, which answers those too.
    last = next(hop for hop in answering if hosts[hop] == hosts[answering[-1]])
    used = f"hop {last + 1} ({printable(hosts[last])})"
    if last == answering[-1] and 2 * sent[last + 1] > sent[last]:
        raise UsageError(
            f"in {text.name} the destination never answered: mtr kept probing beyond {used}, the last that did. "
            "Probe a host that answers, perhaps with mtr --tcp"
        )
    rounds = sent[last] or max(map(len, replies.values()))  # older versions print no probes
    found = replies[last].result(max(rounds - len(replies[last]), 0))
    return found._replace(note=f"The delays are mtr's round trips to {used}, the last that answered.")


def read_irtt(text: Text) -> Delays:
    """The delay from client to server where the server stamped the probes, or else the round trip."""
    one_way, both_ways, times = array("q"), array("q"), array("q")
    lost = 0

    def take(fields: dict[str, Any]) -> Any:
        """Keeps a round trip's figures and lets go of the rest, which would take ten times the file."""
        nonlocal lost
        if "timestamps" not in fields:
            return fields
        if not (delay := fields.get("delay")):
            lost += fields.get("lost") != "true_down"  # which was lost on the way back
            return None
        clocks = fields["timestamps"]["client"]["send"]
        times.append(_nanoseconds(clocks.get("monotonic", clocks.get("wall"))))
        for way, values in (("send", one_way), ("rtt", both_ways)):
            if way in delay:
                values.append(_nanoseconds(delay[way]))
        return None

    try:
        if any(json.loads(text.whole(), object_hook=take)["round_trips"]):  # `take` leaves None for each
            raise ValueError
        delays = next(values for values in (one_way, both_ways) if len(values) == len(times))
    except json.JSONDecodeError as error:
        raise UsageError(f"{text.name}, line {error.lineno}: not JSON: {error.msg}") from None
    except (KeyError, TypeError, AttributeError, ValueError, RecursionError, StopIteration):
        raise UsageError(
            f'{text.name} is not what "irtt client -o FILE" writes: "round_trips" with delays and timestamps in'
            " whole nanoseconds"
        ) from None
    return in_order(np.frombuffer(delays, np.int64), np.frombuffer(times, np.int64), lost)


def _nanoseconds(value: Any) -> int:
    if type(value) not in (int, float) or not abs(value) < LARGEST or value != int(value):
        raise ValueError(value)
    return int(value)
