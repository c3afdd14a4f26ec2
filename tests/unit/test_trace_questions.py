"""Questions to `ipdmark trace`. Reading only what bears on one must give what reading everything would."""

import json
import subprocess
import sys
import tracemalloc
from contextlib import redirect_stdout
from datetime import UTC, datetime
from pathlib import Path

import pytest

import ipdmark
from ipdmark._cli import ipdmark as cli
from ipdmark._events.logs import LogReader
from ipdmark._events.read import Detection, Mark, Request
from ipdmark._text.times import format_offset, parse_offset, parse_time
from ipdmark._trace import answer, index, spool
from ipdmark._trace.choose import Chosen, by_tag
from tests.unit.commands import run, trace
from tests.unit.fleet import QUESTIONS, fleet
from tests.unit.logs import T0, at, detection, end, request, start

pytestmark = pytest.mark.usefixtures("in_tmp_path")


def asked(*words, logs):
    return trace(*logs, options=("--json", *words))[0]


def everything(texts):
    events = [event for text in texts for event, _ in LogReader("").read(text)]
    detections = [each for each in events if isinstance(each, Detection)]
    return Chosen(
        by_tag(detections),
        by_tag(each for each in events if isinstance(each, Mark)),
        {each for each in events if isinstance(each, Request)},
        [each for each in detections if each.kind == "bystander"],
        has_marks=True,
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_answer_is_that_of_joining_every_event(seed, monkeypatch, tmp_path):
    monkeypatch.setattr(index, "_BATCH", 1)
    if seed % 3:  # as with a large answer
        monkeypatch.setattr(index, "_PART", 20)
        monkeypatch.setattr(spool, "_IN_MEMORY", 9000)
    logs = fleet(seed)
    if seed % 2:
        logs.reverse()
    answers = [asked(*question, logs=logs) for question in QUESTIONS]
    assert {each["status"] for each in answers[0]} == {"attributed", "ambiguous", "unknown", "bystander", "sighting"}
    monkeypatch.undo()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(answer, "_chosen", lambda *_: [everything(logs)])
    assert answers == [asked(*question, logs=logs) for question in QUESTIONS]


OTHER = {"tag": "0x00000002", "src_ip": "192.0.2.99"}
LOGS = [
    start(0) + end(0, 20) + start(100, **OTHER) + end(100, 120, **OTHER) + start(200, tag="0x00000003"),
    detection(10) + detection(110, tag="0x00000002", src_ip="2001:db8::1", dest_ip="2001:db8::2"),
]


@pytest.mark.parametrize(
    ("question", "tags"),
    [
        (["--host", "192.0.2.10"], [0xC0FFEE42]),
        (["--host", " 192[.]0[.]2[.]99"], [2]),
        (["--host", "192.0.2.7/24"], [0xC0FFEE42, 2]),
        (["--host", "203.0.113.1"], [0xC0FFEE42]),
        (["--host", "[2001:DB8::2]"], [2]),
        (["--host", "::/0", "--tag", "0xc0ffee42"], []),
        (["--tag", "2"], [2]),
        (["--since", at(10), "--until", at(109)], [0xC0FFEE42]),
        (["--since", "2027-01-15 09:01 +01:00", "--until", "2027-01-15"], [2]),
        (["--unseen"], [3]),
        (["--unseen", "--since", at(500)], [3]),
        (["--unseen", "--until", at(199)], []),
        (["--unseen", "--host", "192.0.2.99"], []),
    ],
)
def test_what_a_question_picks(question, tags):
    assert [int(each["tag"], 16) for each in asked(*question, logs=LOGS)] == tags


def test_a_coarse_offset_does_not_put_a_far_sensor_first():
    seen = [(0.096, 0, "far"), (0.016, 0.016, "near"), (0.016, 0.2, "farthest")]
    logs = [detection(9, step_seconds=step, clock_offset_seconds=offset, sensor=name) for step, offset, name in seen]
    found = asked(logs=[start(0, ladder_seconds=[0.016, 0.096]), *logs])
    assert {each["seen"]["sensor"]: each["hop"] for each in found} == {"near": 1, "far": 2, "farthest": 3}


def test_a_path_runs_from_the_nearest_sensor_to_the_farthest():
    far = detection(8, sensor="exit", host="abroad", clock_offset_seconds=0.09, src_port=3)
    logs = request(-5) + start(0), far + detection(12, sensor="relay", clock_offset_seconds=0.012)
    found = asked(logs=logs)
    assert [(each["seen"]["sensor"], each["hop"]) for each in found] == [("exit", 2), ("relay", 1)]
    assert found[0]["origins"][0]["request"] == {"user": "root", "sudo_user": "analyst", "reason": "ticket 1"}
    above, path = trace(*logs, options=())[0].split("Paths.")
    assert "asked for by analyst (as root): ticket 1" in above
    assert path.index("192.0.2.10") < path.index("at relay on monitor") < path.index("at exit on abroad")


@pytest.mark.parametrize(
    "requests", [request(5), request(-5, host="other"), request(-5) + request(-1, "remove"), request(-700)]
)
def test_a_mark_is_not_put_down_to_a_request_that_was_not_in_force(requests):
    assert "request" not in asked(logs=[requests + start(0) + detection(10)])[0]["origins"][0]


NOW = T0 + 4 * 3600 * 10**9  # 2027-01-15 12:00 UTC


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        *(
            (text, "01-15 10:30:00")
            for text in ("90min", "1h30m", "-1.5h", "1 hour 30 minutes ago", "10:30", "10:30am")
        ),
        *((text, "01-15 10:30:00") for text in ("2027-01-15T10:30:00Z", "2027/1/15 10:30 utc", "today 16:00 +05:30")),
        *((text, "01-15 10:30:00") for text in ("2027-01-15T11:30:00.000000+0100", "05:30 GMT-5", "@1800009000")),
        ("2027-01-15 11:30 Europe/Berlin", "01-15 10:30:00"),
        ("Yesterday", "01-14 00:00:00"),
        ("yesterday 12:05 AM", "01-14 00:05:00"),
        ("2d", "01-13 12:00:00"),
        ("now", "01-15 12:00:00"),
    ],
)
def test_times_as_people_type_them(typed, meant):
    assert parse_time(typed, NOW) == datetime.fromisoformat(f"2027-{meant}").replace(tzinfo=UTC).timestamp() * 10**9


@pytest.mark.parametrize(
    "typed",
    ["", "5", "01/02/2027", "2027-02-30", "25:00", "13:00pm", "10:30 CST", "10:30 ../x", "1969-01-01", "3 moons"],
)
def test_a_time_that_is_wrong_or_ambiguous_is_refused(typed):
    with pytest.raises(ipdmark.UsageError, match="is not a time"):
        parse_time(typed, NOW)


@pytest.mark.parametrize(("typed", "seconds"), [("+05:30", 19_800), ("-7min", -420), ("2h 5s", 7205), ("0", 0)])
def test_clock_offsets(typed, seconds):
    assert parse_offset(typed) == parse_offset(format_offset(seconds * 10**9)) == seconds * 10**9


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "Name event logs"),
        (["log", "--host", "router"], "not an address"),
        (["log", "--since", "1h", "--until", "2h"], "is later than"),
        (["log", "--capture", "log"], "needs --keys"),
        (["log", "--window", "1h"], "are for --capture"),
        (["log", "--clock-error", "0s"], "are for --capture"),
        (["--clickhouse", "http://u:secret@localhost"], "no user, password"),
        (["--clickhouse", "localhost/?password=secret"], "no user, password"),
        (["--clickhouse", "tcp://localhost:9000"], "HTTP interface"),
        (["--clickhouse", "localhost", "--credentials", "log"], "world-readable"),
        (["log", "--\x1b[2J"], "No such option"),
        (["log", "--tag", "\x1b[2J"], "not a tag"),
    ],
)
def test_bad_usage_names_the_cause(words, cause):
    Path("log").write_text(start(0))
    Path("log").chmod(0o644)
    said = run("ipdmark", "trace", *words, status=2).stderr
    assert cause in said and "secret" not in said and "\x1b" not in said


@pytest.mark.parametrize("empty", ["\n", "\r\n", " \n"])
def test_a_log_of_empty_lines_is_named(empty):
    assert "log0: all of its 400,000 lines are empty" in trace(empty * 400_000, start(0))[1]
    assert "(line 400,001)" in trace(empty * 400_000 + "junk\n", start(0))[1]
    with pytest.raises(ipdmark.Error, match="lines are empty"):
        trace(empty * 3)


@pytest.mark.parametrize("tags", [lambda number: number, lambda number: 7], ids=["own tags", "a fixed tag"])
def test_marks_that_do_not_bear_on_the_answer_are_not_kept_in_memory(tags, monkeypatch):
    monkeypatch.setattr(spool, "_IN_MEMORY", 1000)
    with open("log", "w") as log:
        for number in range(3000):
            flow = {"tag": f"0x{tags(number):08x}", "src_port": number, "selector": "x" * 4000}
            log.write(start(100 * number, **flow) + end(100 * number, 100 * number + 20, **flow))
        log.write(detection(710, tag="0x00000007"))
    function = ipdmark.trace  # which loads its modules
    tracemalloc.start()
    (found,) = function("log")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert [origin["src_port"] for origin in found["origins"]] == [7]
    assert peak < 8e6  # the log has 26 MB


def many_findings(count):
    with open("log", "w") as log:
        for number in range(count):
            flow = {"tag": f"0x{number * 4096:08x}", "src_port": number, "selector": "x" * 2000}
            log.write(end(number, number + 20, **flow) + detection(number + 5, tag=flow["tag"]))


def test_a_long_listing_is_in_order_and_is_not_held_in_memory(monkeypatch):
    many_findings(3000)
    for module, name, size in ((index, "_PART", 50), (index, "_BATCH", 50_000), (spool, "_IN_MEMORY", 200_000)):
        monkeypatch.setattr(module, name, size)
    trace("")  # which loads its modules
    with open("listed", "w") as listed, redirect_stdout(listed):
        tracemalloc.start()
        cli(["trace", "log", "--json"], standalone_mode=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert [each["origins"][0]["src_port"] for each in json.loads(Path("listed").read_text())] == list(range(3000))
    assert peak < 5e6  # the listing has 9 MB


def test_running_out_of_memory_gives_one_line():
    """All findings of one tag are held at once. The limit is set once the command has loaded."""
    Path("log").write_text("".join(detection(number, sensor="x" * 200_000 + str(number)) for number in range(150)))
    script = """if True:
        import resource, ipdmark._cli, ipdmark._trace.api, ipdmark._trace.table, ipdmark._trace.digest
        size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + (20 << 20)
        resource.setrlimit(resource.RLIMIT_AS, (size, size))
        ipdmark._cli.main()
    """
    done = subprocess.run([sys.executable, "-c", script, "trace", "log"], capture_output=True, text=True)
    assert (done.returncode, done.stderr.partition(";")[0], done.stderr.count("\n")) == (1, "error: out of memory", 1)


def test_the_function_gives_what_the_command_prints():
    expected = asked("--host", "192.0.2.0/24", "--since", at(50), logs=[LOGS[0], "junk\n" + LOGS[1]])
    with pytest.warns(UserWarning, match="skipped 1 line"):
        found = ipdmark.trace([Path("log0"), "log1"], host="192.0.2.0/24", since=T0 + 50 * 10**9)
    assert len(found) == 1 and json.loads(json.dumps(found)) == found == expected
