"""`ipdmark trace` on made-up logs."""

import gzip
import json
import subprocess
from pathlib import Path
from unittest.mock import ANY

import pytest

from ipdmark import Error
from lab.daemons import BIN
from tests.unit.commands import trace
from tests.unit.logs import at, detection, end, start

pytestmark = pytest.mark.usefixtures("in_tmp_path")


def ports(*contents):
    """The source ports of the one detection's origins."""
    (found,), warnings = trace(*contents)
    assert warnings == ""
    assert found["status"] == ["unknown", "attributed", "ambiguous"][min(len(found["origins"]), 2)]
    return [origin["src_port"] for origin in found["origins"]]


def test_a_detection_is_traced_through_nat():
    other = start(0, tag="0x00000001", src_port=1)
    (found,), _ = trace(detection(10), other + start(0) + end(0, 20))
    outside = {"dest_ip": "198.51.100.7", "dest_port": 53, "proto": "UDP"}
    origin = {"host": "router", "selector": "lab", "src_ip": "192.0.2.10", "src_port": 40000}
    assert found == {
        "status": "attributed",
        "reason": None,
        "cautions": [],
        "note": ANY,
        "to_prove": [ANY],
        "scheme": "lattice",
        "tag": "0xc0ffee42",
        "false_alarm": 3.21e-12,
        "key_id": "0123abcd",
        "step_seconds": 0.012,
        "clock_offset_seconds": 0,
        "hop": 1,
        "seen": {
            "sensor": None,
            "host": "monitor",
            "timestamp": at(10),
            "src_ip": "203.0.113.1",
            "src_port": 61000,
            **outside,
        },
        "origins": [{**origin, **outside, "start": at(0), "end": at(20)}],
    }


@pytest.mark.parametrize(
    ("marks", "expected"),
    [
        pytest.param(start(0), [40000], id="still running"),
        pytest.param(end(0, 200), [40000], id="start rotated away"),
        pytest.param(start(0) + end(0, 50), [], id="ended, though logged as idle later"),
        pytest.param(start(0.3) + end(0, 50), [], id="start logged late"),
        pytest.param(start(5) + end(0, 50), [], id="start logged very late"),
        pytest.param(start(0) + end(0, 50, start=None), [], id="end that gives no start"),
        pytest.param(start(102), [], id="not yet begun"),
        pytest.param(start(100.5), [40000], id="within the slack"),
        pytest.param(end(0, 90, max_dwell_seconds=8), [40000], id="held for long"),
        pytest.param(start(0) + end(0, 98, 98) + start(98, selector="new"), [40000], id="reload"),
        pytest.param(start(0) + end(0, 50, 50) + start(50), [40000], id="running since a reload"),
        pytest.param(end(49.5, 50, 50) + start(50), [40000], id="reload just after a rotated start"),
        pytest.param(start(0) + start(99), [40000], id="crash and restart"),
        pytest.param(start(0) + start(20) + end(20, 50), [], id="crash, restart and end"),
        pytest.param(start(0) + start(200) + end(200, 300), [40000], id="crash at an unknown time"),
        pytest.param(start(0) + start(1, src_port=2) + start(2, src_port=3), [40000, 2, 3], id="three flows"),
        pytest.param(start(0) + start(1, host="other"), [40000, 40000], id="two routers"),
        pytest.param(end(0, 50) + end(60, 120, src_port=2), [2], id="one tag, flows in turn"),
        pytest.param(start(0, key_id="ffffffff") + start(0, src_port=2), [2], id="another key"),
        pytest.param(start(0, step_seconds=0.024) + start(0, src_port=2), [2], id="another step"),
        pytest.param(start(0, key_id=None, step_seconds=None), [40000], id="key and step not given"),
        pytest.param(start(0, timestamp="2027-01-15T09:00:00+01:00"), [40000], id="another time zone"),
    ],
)
def test_origins_of_a_detection(marks, expected):
    assert ports(marks, detection(100)) == expected


@pytest.mark.parametrize(("offset", "expected"), [(0, [2]), (100, [1]), (-100, [3])])
def test_the_clock_offset_is_taken_off(offset, expected):
    marks = "".join(end(100 * n - 110, 100 * n - 90, src_port=n) for n in (1, 2, 3))
    assert ports(marks, detection(100, clock_offset_seconds=offset)) == expected


@pytest.mark.parametrize(
    ("marks", "reason"),
    [
        ("", "no embedder events"),
        (start(0, tag="0x1"), "no embedder logged this tag"),
        (start(0, key_id="ffffffff"), "but logged with key ffffffff and step 12ms"),
        (end(0, 50) + start(7300), "the nearest ended 47.0 s earlier"),
        (start(7300), "the nearest began 2 h later"),
    ],
)
def test_an_unknown_origin_says_why(marks, reason):
    assert reason in trace(marks + detection(100))[0][0]["reason"]


LOG = start(0, host="röuter") + end(0, 20, host="röuter") + detection(10)


@pytest.mark.parametrize(
    "saved",
    [
        [LOG.encode("utf-8-sig")],
        [LOG.replace("\n", "\r\n").encode("utf-16")],
        [LOG.encode("utf-16-be")],
        [gzip.compress(LOG.encode("utf-16"))],
        [LOG.replace("\n", "\r")],
        [LOG.replace("UDP", "udp", 1).replace("ö", "o\u0308", 1)],
        [LOG.replace("\n", "")],
        [LOG.replace("\n", "\n\n\ufeff")],
        [bytes(3 << 20) + LOG.encode()],
        ["".join(f"Jan 15 08:00:00 host ipdmark-embedder[7]: {line}" for line in LOG.splitlines(True))],
        [LOG + '{"event_type": "alert", "format_version": 9}\n{"event_type": "summary"}\n'],
        [LOG, gzip.compress(LOG.encode()), ""],
        LOG.splitlines()[::-1],
    ],
    ids=lambda _: "",
)
def test_logs_open_however_they_were_saved(saved):
    expected = trace(LOG)
    assert expected[0][0]["origins"][0]["host"] == "röuter"
    assert trace(*saved) == expected


@pytest.mark.parametrize(
    ("extra", "warning"),
    [
        ("INFO started\nINFO ready\n", "skipped 2 lines (first: line 1): cut off or not an event"),
        (start(0, src_port=2)[:70], "skipped 1 line (line 1): cut off"),
        ("Jan 15 host sshd[1]: bad user ipdmark[2]: " + start(0, src_port=2), "not an event"),
        ('{"a":' * 100_000 + "\n", "not an event"),
        ("x" * (3 << 20) + "\n", "skipped 1 line"),
        (start(0, src_port=2, format_version=3), "format_version 3 needs a newer ipdmark"),
        (start(0, timestamp="2027-01-15T08:00:00"), "timestamp has no time zone"),
        (start(0, timestamp="9999-01-15T08:00:00Z"), "timestamp is not valid"),
        (start(0, src_ip=["x"]), "src_ip is not valid"),
        (start(0, src_port=70000), "src_port is not valid"),
        (start(0, tag=None), "tag is missing"),
        (detection(5, false_alarm=float("nan")), "false_alarm is not valid"),
        (detection(5, clock_offset_seconds=10**400), "clock_offset_seconds is not valid"),
    ],
    ids=lambda value: value[:30],
)
def test_what_is_skipped_is_counted_and_the_rest_is_used(extra, warning):
    found, warnings = trace(extra + LOG)
    assert found == trace(LOG)[0]
    assert warning in warnings and warnings.count("\n") == 1


def test_a_legacy_code_page_is_read_with_a_warning():
    found, warnings = trace(LOG.encode("cp1252"))
    assert found[0]["status"] == "attributed" and "line 1 is not UTF-8" in warnings


def test_a_cut_off_gzip_gives_what_it_holds():
    packed = gzip.compress((LOG + "".join(start(n, tag=n) for n in range(500))).encode())
    found, warnings = trace(packed[: len(packed) // 2])
    assert found == trace(LOG)[0] and "gzip data is cut off" in warnings


def test_a_file_with_no_events_is_an_error_but_a_quiet_log_is_not():
    with pytest.raises(Error, match="no events could be read"):
        trace(bytes(range(256)))
    with pytest.raises(Error, match="format_version 3"):
        trace(detection(1, format_version=3))
    assert trace("", start(0)) == ([], "")
    assert "No detections" in trace(start(0), options=())[0]


def test_the_table_fits_80_columns_with_whole_addresses_and_no_control_characters():
    wide = {
        "src_ip": "2001:db8a:aaaa:bbbb:cccc:dddd:eeee:ffff",
        "dest_ip": "2001:db8a:1111:2222:3333:4444:5555:6666",
    }
    marks = start(0, **wide, host="a-long-name." * 12, selector="\x1b[2J\x9b\u202e\nx")
    marks += end(1, 20, src_port=None, dest_port=None, proto="GRE")
    table, _ = trace(marks, detection(10, **wide) + detection(11, tag="0x5"), options=())
    assert all(len(line) <= 80 and line.isprintable() for line in table.split("\n"))
    for text in (f"[{wide['src_ip']}]:40000", f"[{wide['src_ip']}]:61000", f"[{wide['dest_ip']}]:53"):
        assert text in table
    for text in ("GRE 192.0.2.10 > 198.51.100.7\n", "bound 3.3e-12", "0 attributed, 1 ambiguous, 1 unknown"):
        assert text in table


def test_standard_input():
    Path("marks").write_text(start(0))
    command = [BIN / "ipdmark", "trace", "marks", "-", "--json"]
    done = subprocess.run(command, input=gzip.compress(detection(10).encode()), capture_output=True, check=True)
    assert json.loads(done.stdout)[0]["status"] == "attributed"


@pytest.mark.parametrize(("step", "origins"), [(0.012, [40000]), (0.384, [40000]), (0.05, [])])
def test_a_ladder_matches_a_detection_on_any_of_its_steps(step, origins):
    ladder = {"ladder_seconds": [0.012, 0.096, 0.384]}
    for marks in (start(0, **ladder), end(0, 20, **ladder)):
        assert ports(marks, detection(10, step_seconds=step)) == origins


@pytest.mark.parametrize(
    ("detections", "cautions"),
    [
        ([detection(10, symbols=100, symbol_errors=19)], []),
        ([detection(10, symbols=100, symbol_errors=27)], ["faint"]),
        ([detection(10), detection(11, src_port=2)], ["spread"]),
        ([detection(10), detection(20, src_port=2)], []),
        ([detection(10), detection(11, src_port=2, host="elsewhere")], []),
    ],
)
def test_signs_of_a_mark_picked_up_in_a_shared_queue_give_a_caution(detections, cautions):
    assert [found["cautions"] for found in trace(start(0), *detections)[0]] == [cautions] * len(detections)
    assert ("caution" in trace(start(0), *detections, options=())[0]) == bool(cautions)


def test_a_bystander_is_listed_apart_and_accuses_nobody():
    seen = detection(9, "bystander", src_port=7) + detection(10)
    (carrier, bystander), _ = trace(start(0), seen)
    assert (carrier["status"], carrier["cautions"], "passed" in carrier) == ("attributed", [], False)
    assert (bystander["status"], bystander["seen"]["src_port"], bystander["origins"]) == ("bystander", 7, [])
    assert bystander["passed"] == carrier["origins"]

    above, below = trace(start(0), seen, options=())[0].split("Bystanders.")
    assert ":7 " not in above and "origin" not in below and "passed   UDP 192.0.2.10:40000" in below
    assert below.endswith("1 attributed, 0 ambiguous, 0 unknown; 1 bystander\n")


@pytest.mark.parametrize(("kind", "doubt"), [("detection", "shared a queue"), ("bystander", "carry the mark itself")])
def test_a_detectors_own_cautions_are_shown_even_those_of_a_later_release(kind, doubt):
    seen = detection(10, kind, cautions=["unconfirmed", "new\x1b[31m"])
    assert trace(start(0), seen)[0][0]["cautions"] == ["unconfirmed", "new\x1b[31m"]
    table = " ".join(trace(start(0), seen, options=())[0].split())
    assert "ended before carrier could be told from bystander" in table and doubt in table
    assert "caution new" in table and "\x1b" not in table
