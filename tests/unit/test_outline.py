"""The quick reading of a log, in C, against the full one."""

import json
import random
from ipaddress import ip_network

import pytest

from ipdmark._events.logs import LogReader
from ipdmark._events.plain import plain_event, plain_heartbeat
from ipdmark._events.read import Detection, Mark
from ipdmark._trace.outline import END, HEALTH, HOST, SEEN, START, outlined
from ipdmark._trace.question import Question
from tests.unit.commands import trace
from tests.unit.fleet import fleet
from tests.unit.logs import detection, end, start

QUESTION = Question(ip_network("192.0.2.10/31"))
PIECES = [*'{}[]",:\\ \t0159-+.eE%ü\0', "null", "true", "\\u00", '"x":', "::", "1e999", "[" * 20, "\\\\", '\\"']


def agrees(text):
    """Every event that the full reading finds has a row that says the same, and any other row is found out later."""
    quick, full = LogReader(""), LogReader("")
    rows, stored = outlined(text, quick, QUESTION)
    read, quickly = [], 0
    for row in sorted(rows, key=lambda row: (row["line"], row["offset"])):
        line = stored[row["offset"] :][: row["size"]]
        if event := quick.read_again(line.decode(), row["line"]):
            read.append(event)
        if row["plain"]:
            known = (int(row[column]) for column in ("tag", "start", "until"))
            plain = plain_heartbeat(line) if row["kind"] == HEALTH else plain_event(line, *known)
            assert plain in (None, event)
            quickly += plain is not None
        if isinstance(event, Mark | Detection):
            is_end = isinstance(event, Mark) and event.end is not None
            kind = SEEN if isinstance(event, Detection) else END if is_end else START
            assert (row["kind"], row["tag"], row["start"]) == (kind, event.tag, event.start or 0)
            assert abs(int(row["until"]) - (event.end + max(event.max_dwell, 0) if is_end else event.time)) <= 1
            assert bool(row["named"] & HOST) == QUESTION.has_host(event.flow)
    assert read == [event for event, _ in full.read(text)]
    assert (quick.lines, quick.usable, quick.problems.total()) == (full.lines, full.usable, full.problems.total())
    assert quickly
    return read


@pytest.mark.parametrize("seed", range(8))
def test_damaged_lines_are_read_as_the_full_reading_would(seed):
    rng, lines = random.Random(seed), []
    for line in "".join(fleet(seed)).splitlines() * 3:
        at = rng.randrange(len(line))
        lines.append(line[:at] + rng.choice(["", *PIECES]) + line[at + rng.choice([0, 1, 1, 1, 9, 999]) :] + "\n")
    assert 0.1 < len(agrees("".join(lines))) / len(lines) < 0.9


def test_every_day_of_the_calendar_and_none_other():
    days = (
        f"{year}-{month:02}-{day:02}"
        for year in (1970, 2000, 2027, 2028, 2099, 2100)
        for month in range(14)
        for day in (0, 1, 28, 29, 30, 31)
    )
    assert agrees(
        "".join(start(0, timestamp=f"{day}T00:30:00.000001{zone}") for day in days for zone in ("+0100", "-0930"))
    )


@pytest.mark.usefixtures("in_tmp_path")
@pytest.mark.parametrize(
    "respell",
    [
        lambda line: line.replace("UDP", "udp"),
        lambda line: line.replace("40000", '"40000"'),
        lambda line: line.replace("0xc0ffee42", "0xC0FFEE42"),
        lambda line: line.replace("2001:db8::1", "2001:DB8:0::1"),
        lambda line: line.replace(".000000+0000", "Z"),
        lambda line: json.dumps(json.loads(line), sort_keys=True, separators=(",", ":")) + "\n",
    ],
)
def test_an_end_that_is_spelled_otherwise_still_ends_its_mark(respell):
    flow = {"host": "röuter", "src_ip": "2001:db8::1"}
    nearer = end(500, 600, src_port=2) + end(-500, -400, src_port=3)
    (found,), _ = trace(start(0, **flow) + respell(end(0, 20, **flow)) + nearer + detection(1000))
    assert found["status"] == "unknown"
