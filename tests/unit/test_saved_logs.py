"""Logs as syslog servers, shippers, stores and power cuts leave them, read by `trace` and for the expected tags."""

import gzip
import json
import lzma
import re
import tracemalloc
from pathlib import Path

import pytest

import ipdmark
from ipdmark._decode.expected import Expected
from ipdmark._events.lines import LineSplitter
from ipdmark._files.source import MAX_PACKINGS
from ipdmark.detector._expect import GrowingLogs, StoredLogs
from tests.unit.commands import trace
from tests.unit.logs import KEY_ID, T0, detection, end, heartbeat, start

pytestmark = pytest.mark.usefixtures("in_tmp_path")

LINES = [start(0.123456), end(0.123456, 20.654321), detection(10.111222), heartbeat(60.000777, drops=3)]
LOG, EVENTS = "".join(LINES), list(map(json.loads, LINES))
HEADER = "<30>1 2027-01-15T08:00:00.300200+00:00 router ipdmark-embedder 812 - "
TEXTS = {
    "RFC 5424": "".join(f"{HEADER}- {line}" for line in LINES),
    "structured data": "".join(f'{HEADER}[a b="c: \\"] {{" d="\\]"][e@1] \ufeff{line}' for line in LINES),
    "counted octets": "".join(f"{len(line) + 70} {HEADER}- {line}" for line in LINES),
    "host as an object": re.sub(r'"host": ("\w+")', r'"host": {"name": \1, "ip": ["::1"]}', LOG),
    "host with its domain": re.sub(r'"host": "(\w+)"', r'"host": {"name": "\1.example", "hostname": "\1"}', LOG),
    "an array": json.dumps(EVENTS),
    "an indented array": " \n" + json.dumps(EVENTS, indent=2).replace("\n", "\r\n"),
    "two arrays": json.dumps(EVENTS[:1]) + "\n[]\n" + json.dumps(EVENTS[1:]),
    "indented objects": "".join(json.dumps(each, indent=2) + "\r\n" for each in EVENTS),
    "once more, cut to milliseconds": re.sub(r'(stamp": "[^"]*)\d{3}\+0000', r"\1Z", LOG) + LOG,
    "once more, with every time cut": LOG + re.sub(r"\d{3}\+0000", "000+0000", LOG),
    "truncated under its writer": "\0" * 5000 + LOG,
    "a zero after each record": LOG.replace("\n", "\n\0"),
}
SAVED = {name: text.encode() for name, text in TEXTS.items()}
SAVED["packed three times"] = gzip.compress(lzma.compress(gzip.compress(json.dumps(EVENTS).encode("utf-16"))))


def answers(*logs):
    return [trace(*logs, options=["--json", "--coverage", *words]) for words in ([], ["--unseen", "--sensor", "x"])]


def expected_from(content, growing=False):
    """The tags that are expected ten seconds in, and the warnings."""
    Path("log").write_bytes(content)
    expected, warnings = Expected(), []
    if growing:
        logs = GrowingLogs(["log"], expected, warnings.append)
        while logs.poll(T0):
            pass
        logs.close()
    else:
        StoredLogs(["log"], expected, warnings.append).cover(T0, T0 + 10**11)
    return expected.candidates(KEY_ID, 12_000_000, T0 + 10**10).tolist(), warnings


@pytest.mark.parametrize("name", SAVED)
def test_each_form_gives_what_the_plain_log_does(name):
    assert answers(SAVED[name]) == answers(LOG)
    assert expected_from(SAVED[name]) == ([0xC0FFEE42], [])
    if name in TEXTS:
        assert expected_from(SAVED[name], growing=True) == ([0xC0FFEE42], [])


@pytest.mark.parametrize("name", TEXTS)
def test_it_makes_no_difference_where_a_chunk_ends(name):
    content, splitter = SAVED[name] + bytes(30), LineSplitter()
    lines = "".join(splitter.whole_lines(content[at : at + 1]) for at in range(len(content)))
    assert lines + splitter.whole_lines(b"", last=True) == LineSplitter().whole_lines(content, last=True)


@pytest.mark.parametrize(
    "log",
    [
        start(0) + "\0" * 360 + start(900, src_port=2),
        start(0) + "\0" * (3 << 20),
        start(0) + start(0, src_port=2)[:99] + "\0" * 99 + f"{HEADER}- {start(900, src_port=3)}",
        f"{HEADER}- {start(0)}" + "\0" * 99 + f"{HEADER}- {start(900, src_port=3)}",
        f"[{start(0)}," + "\0" * 99 + f"{start(900, src_port=3)}]",
    ],
    ids=["between records", "at the end", "from within a record", "behind prefixes", "in an array"],
)
def test_a_run_of_zeros_is_a_loss(log):
    answer, warnings = trace(log, detection(10), options=["--json", "--coverage"])
    (found,), (caution,) = answer["findings"], answer["coverage"]["cautions"]
    assert (found["status"], found["cautions"], caution["kind"]) == ("attributed", ["lost_records"], "lost_records")
    assert "log0: records are lost: zeros stand for them at line 2," in warnings
    tags, (warning,) = expected_from(log.encode())
    assert tags == [0xC0FFEE42] and "records are lost" in warning
    if log.endswith("\n"):
        assert "records are lost" in expected_from(log.encode(), growing=True)[1][0]


@pytest.mark.parametrize("program", ["sshd 1 - - bad user ipdmark: ", "sshd 1 ipdmark - ", 'sshd 1 - [ipdmark a="b"] '])
def test_another_programs_message_is_no_event_whatever_it_quotes(program):
    found, warnings = trace(f"<30>1 - router {program}{start(0, src_port=2)}{LOG}")
    assert found == trace(LOG)[0] and "skipped 1 line" in warnings


@pytest.mark.parametrize("rest", ["", ",", ', {"timestamp": "20', ", 5, null]"])
def test_an_array_that_is_cut_off_or_holds_other_things_gives_what_it_has_and_a_warning(rest):
    found, warnings = trace(json.dumps(EVENTS).removesuffix("]") + rest)
    assert found == trace(LOG)[0] and "cut off or not an event" in warnings


def test_an_array_is_not_held_in_memory():
    splitter, chunk = LineSplitter(), (start(0, selector="x" * 9000).strip() + ",").encode() * 20
    tracemalloc.start()
    lines = sum(splitter.whole_lines(each).count("\n") for each in [b"[", *[chunk] * 100])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert lines == 2000 and peak < 10 * len(chunk)


def test_packing_has_a_stated_depth_and_damage_within_is_told():
    packed = gzip.compress(LOG.encode())
    assert "gzip data is cut off" in trace(gzip.compress(packed[:-9]), LOG)[1]
    for _ in range(MAX_PACKINGS - 1):
        packed = gzip.compress(packed)
    assert trace(packed) == trace(LOG)
    with pytest.raises(ipdmark.Error, match="packed more than 4 times"):
        trace(gzip.compress(packed))
