"""Whether `ipdmark trace` tells "not there" from "not watching"."""

import re
import time
from pathlib import Path

import pytest

import ipdmark
from ipdmark._daemon import heartbeat as written
from ipdmark._daemon.gaps import Gap
from tests.unit.commands import trace
from tests.unit.logs import T0, at, challenge_start, detection, end, event, gap, heartbeat, run_of, start, undecoded

pytestmark = pytest.mark.usefixtures("in_tmp_path")

MARK = start(100) + end(100, 200)
TEN_MINUTES = "--since", at(0), "--until", at(600)
ROUTER = {"host": "router", "daemon": "embedder"}
OTHER_ROUTER = ROUTER | {"host": "east"}


def coverage(*logs, words=TEN_MINUTES):
    answer, warnings = trace(*logs, options=["--json", "--coverage", *words])
    assert warnings == ""
    return answer["coverage"]


def kinds(*logs, **options):
    return [each["kind"] for each in coverage(*logs, **options)["cautions"]]


def flat(text):
    return " ".join(text.split())


@pytest.mark.parametrize(
    ("logs", "cautions", "watched"),
    [
        pytest.param(run_of(0, 600), [], 600, id="healthy"),
        pytest.param(run_of(-600, 6000) * 2, [], 600, id="long, and twice"),
        pytest.param(run_of(0, 540), [], 540, id="its next heartbeat is not yet due"),
        pytest.param(run_of(0, 600) + heartbeat(600.5, "stop", 600, packets=0), [], 600, id="a quiet last moment"),
        pytest.param(run_of(0, 60), ["dead"], 60, id="killed"),
        pytest.param(run_of(-900, -600), ["dead"], 0, id="killed long ago"),
        pytest.param(run_of(0, 60) + run_of(300, 600), ["dead"], 360, id="killed and started"),
        pytest.param(run_of(0, 90, stops=True) + run_of(300, 600), ["stopped"], 390, id="stopped and started"),
        pytest.param(run_of(300, 600), ["not_known"], 300, id="upgraded or started late"),
        pytest.param(run_of(0, 60) + heartbeat(600), ["not_known"], 120, id="a rotated log left out"),
        pytest.param(run_of(0, 60) + heartbeat(600, since=60), ["not_known"], 180, id="suspended"),
        pytest.param(run_of(0, 600, packets=0), ["no_packets"], 0, id="unplugged"),
        pytest.param(run_of(0, 600, key_ids=["ffffffff"]), ["other_key"], 600, id="a stale key"),
        pytest.param(run_of(0, 600, key_ids=["ffffffff", "0123abcd"]), [], 600, id="two keys"),
        pytest.param(run_of(0, 540) + heartbeat(600, key_ids=["ffffffff"]), [], 600, id="rotated after the mark"),
        pytest.param(run_of(0, 600, steps_seconds=[0.024]), ["other_step"], 600, id="another step"),
        pytest.param(run_of(0, 600) + challenge_start(9, hold_seconds=1.5), ["other_hold"], 600, id="another hold"),
        pytest.param(run_of(0, 600) + challenge_start(9, key_id="ff", case="c"), [], 600, id="a case's key"),
        pytest.param(run_of(0, 600, clock_synchronised=False), ["unsynchronised_clock"], 600, id="clock"),
        pytest.param(run_of(0, 600, clock_error_seconds=9), ["unsynchronised_clock"], 600, id="clock's error"),
        pytest.param(run_of(0, 600, drops=5), ["capture_drops"], 600, id="drops"),
        pytest.param(run_of(0, 600) + heartbeat(9000, drops=5), [], 600, id="drops at another time"),
        pytest.param(run_of(0, 600) + run_of(0, 600, **ROUTER, drops=1), ["queue_drops"], 600, id="router's drops"),
        pytest.param(run_of(0, 600) + run_of(0, 120, **ROUTER), ["dead"], 600, id="router killed"),
        pytest.param(run_of(0, 600) + run_of(0, 300, True, **ROUTER), ["stopped"], 600, id="router stopped"),
        pytest.param(run_of(0, 600) + run_of(90, 597, True, **ROUTER), [], 600, id="router late, and stopped first"),
        pytest.param(
            run_of(0, 600) + run_of(0, 600, **ROUTER, clock_synchronised=False),
            ["unsynchronised_clock"],
            600,
            id="router's clock",
        ),
        pytest.param(run_of(0, 600) + gap(-50, 5), ["log_gap"], 600, id="a gap"),
        pytest.param(run_of(0, 600) + gap(-50, -5) + gap(601, 700), [], 600, id="gaps at other times"),
    ],
)
def test_each_way_to_miss_a_mark_has_its_own_caution(logs, cautions, watched):
    told = coverage(MARK, logs)
    assert [each["kind"] for each in told["cautions"]] == cautions
    (sensor,) = told["sensors"]
    assert (sensor["host"], sensor["watched_seconds"], sensor["watched_share"]) == ("monitor", watched, watched / 600)
    assert told == coverage("".join(logs.splitlines(True)[::-1]), MARK)


def test_every_form_of_the_answer_says_who_watched_and_what_is_in_doubt():
    logs = MARK, run_of(0, 120, sensor="border")
    watched, dead = "border on monitor watched for 2 min (20%)", "no heartbeat from 2027-01-15 08:02:00 to"
    table, _ = trace(*logs, options=[*TEN_MINUTES, "--html", "page"])
    findings, warnings = trace(*logs, options=[*TEN_MINUTES, "--json"])
    for text in (flat(table), Path("page").read_text(), warnings):
        assert watched in text and dead in text and "There are none" not in text
    found = ipdmark.trace(["log0", "log1"], since=T0, until=T0 + 600 * 10**9)
    assert found == findings == [] and found.coverage == coverage(*logs)


def test_logs_of_an_older_release_say_nothing_either_way():
    nothing = {"host": "monitor", "sensor": None, "watched_seconds": None, "watched_share": None}
    told = coverage(MARK, detection(110))
    assert (told["sensors"], told["cautions"]) == ([nothing | {"not_known_seconds": None}], [])
    table, _ = trace(MARK, options=["--html", "page"])
    assert "watching is not known" in table and "There are none" not in Path("page").read_text()
    mixed, _ = trace(MARK, detection(110), run_of(0, 600, host="new"), options=())
    assert "monitor logged no heartbeat" in mixed and "new watched for 10 min (100%)" in mixed


def test_an_open_question_reaches_as_far_as_the_logs_and_since_alone_until_now(monkeypatch):
    assert kinds(MARK, run_of(0, 300), words=()) == []
    assert kinds(MARK + run_of(0, 900, **ROUTER), run_of(0, 300), words=()) == ["dead"]
    assert kinds(MARK + start(900), run_of(0, 300), words=()) == ["dead"]
    assert kinds(MARK, run_of(105, 345), words=()) == ["not_known"]
    monkeypatch.setattr(time, "time_ns", lambda: T0 + 900 * 10**9)
    for words in (["--since", "10min"], ["--until", "today"]):
        told = coverage(MARK, run_of(0, 300), words=words)
        assert (told["until"], told["cautions"][0]["kind"]) == (at(900), "dead")


def test_a_key_is_held_only_against_the_marks_that_are_asked_about():
    logs = MARK + start(-5000, src_ip="192.0.2.99", key_id="ffffffff"), run_of(0, 600)
    assert kinds(*logs, words=[*TEN_MINUTES, "--host", "192.0.2.10"]) == []
    assert kinds(*logs, words=[*TEN_MINUTES, "--host", "192.0.2.99"]) == ["other_key"]


def test_a_stale_key_is_told_in_a_detectors_first_minute():
    assert kinds(end(5, 20), heartbeat(0, "start", key_ids=["ffffffff"]), words=()) == ["other_key"]


def test_what_the_daemons_write_is_what_is_read(monkeypatch):
    monkeypatch.setattr(written, "clock_is_synchronised", lambda: False)
    lines = [written.gap_event("detector", Gap(T0, 2, "disk full"), T0 + 5 * 10**9)]
    heart = written.Heartbeat("detector", lines.append)
    for minute, state in enumerate(["start", "running", "running", "stop"]):
        vitals = written.Vitals(min(minute, 2), minute, written.settings_of(["ffffffff"], [12_000_000]))
        heart.beat(state, vitals, T0 + minute * 60 * 10**9, 0)
    told = kinds(MARK, "".join(lines))
    assert told == ["log_gap", "stopped", "no_packets", "other_key", "capture_drops", "unsynchronised_clock"]


def test_a_routers_gap_during_a_mark_is_a_caution_of_the_finding_too():
    cautions = [trace(MARK + lost, detection(150))[0][0]["cautions"] for lost in (gap(110, 120), gap(10, 20))]
    assert cautions == [["log_gap"], []]
    table, _ = trace(MARK + gap(110, 120), detection(150), options=())
    assert "could not log 7 events from 2027-01-15 08:01:50 to 2027-01-15 08:02:00 (disk full)" in flat(table)


@pytest.mark.parametrize(
    ("beats", "cautions"),
    [
        pytest.param(run_of(0, 60, **OTHER_ROUTER), ["log_gap"], id="ceased"),
        pytest.param(run_of(0, 60, **OTHER_ROUTER) + heartbeat(600, **OTHER_ROUTER), ["log_gap"], id="a part is lost"),
        pytest.param(run_of(0, 120, **OTHER_ROUTER), [], id="not yet due"),
        pytest.param(run_of(0, 60, True, **OTHER_ROUTER), [], id="stopped, so it marked nothing"),
        pytest.param(run_of(300, 600, **OTHER_ROUTER), [], id="upgraded later"),
    ],
)
def test_a_silent_router_may_hide_a_second_origin(beats, cautions):
    (finding,), _ = trace(MARK, beats, detection(150))
    assert (finding["status"], finding["cautions"]) == ("attributed", cautions)


def test_undecoded_flows_of_the_host_are_mentioned_though_nat_hides_it():
    flows = undecoded(120) * 2 + undecoded(130, src_ip="192.0.2.10", dest_port=1) + undecoded(140, dest_port=2)
    words = *TEN_MINUTES, "--host", "192.0.2.10"
    told = coverage(MARK, flows + undecoded(900), words=words)
    assert [(each["timestamp"], each["cause"]) for each in told["undecoded"]] == [
        (at(120), "too_much_jitter"),
        (at(130), "too_much_jitter"),
    ]
    table, _ = trace(MARK, flows, options=[*words, "--html", "page"])
    assert all("2 flows of this host" in text for text in (table, Path("page").read_text()))
    assert coverage(MARK, flows, words=["--host", "192.0.2.11"])["undecoded_count"] == 0


def test_a_crash_closes_its_mark_and_is_told():
    log = start(0) + event("mark_end", 900, {}, reason="crash", start=at(0), last_packet=at(70))
    during, after = trace(log, detection(60) + detection(500))[0]
    assert (during["origins"][0]["end"], during["origins"][0]["crashed"], after["status"]) == (at(70), True, "unknown")
    assert "08:01:10 at the latest, since its embedder crashed" in flat(trace(log, detection(60), options=())[0])


INSIDE = {"src_ip": "192.0.2.10", "src_port": 40000, "sensor": "lan"}
OTHER = {"tag": "0x00000002", "src_port": 40001}
TWO_SENSORS = MARK + start(100, **OTHER), detection(110, **INSIDE) + detection(111, **INSIDE | OTHER)
OUTSIDE = detection(112, sensor="exit", host="abroad")


@pytest.mark.parametrize("name", ["exit", "abroad"])
def test_a_sensor_inside_the_network_is_left_out_by_naming_another(name):
    found, warnings = trace(*TWO_SENSORS, OUTSIDE, options=["--json", "--sensor", name])
    assert [(each["seen"]["sensor"], each["hop"]) for each in found] == [("exit", 1)] and not warnings
    unseen, _ = trace(*TWO_SENSORS, OUTSIDE, options=["--json", "--unseen", "--sensor", name])
    assert [each["tag"] for each in unseen] == ["0x00000002"]
    assert ipdmark.trace(["log0", "log1", "log2"], sensor=name) == found


def test_without_that_the_answer_says_what_such_a_sensor_does_to_it():
    (caution,) = coverage(*TWO_SENSORS, OUTSIDE, words=())["cautions"]
    assert (caution["kind"], caution["sensor"]) == ("inside_sensor", "lan") and "in 2 findings" in caution["text"]
    table, _ = trace(*TWO_SENSORS, OUTSIDE, options=["--unseen"])
    assert re.search("No unseen marks.*lan on monitor read 1 mark only in the marked .* --sensor", flat(table))
    assert kinds(*TWO_SENSORS, words=["--sensor", "lam"]) == ["no_such_sensor"]


def test_a_port_or_a_community_id_may_be_the_inside_flows_or_the_outside_ones():
    inner, outer = "1:" + "a/" * 13 + "a=", "1:" + "B" * 27 + "="
    logs = start(0, community_id=inner).replace("a/", "a\\/") + start(0, **OTHER), detection(5, tag="0x00000002")
    logs += (detection(5, community_id=outer, dest_port=9001),)

    def tags(*words):
        return [each["tag"] for each in trace(*logs, options=["--json", *words])[0]]

    for words in (["--port", "40000"], ["--port", "9001", "--host", "192.0.2.10"], ["--community-id", inner[2:]]):
        assert tags(*words) == tags("--community-id", outer) == ["0xc0ffee42"]
    assert tags("--port", "0") == tags("--port", "40001", "--community-id", outer) == []
    assert len(ipdmark.trace(["log0", "log1", "log2"], port=9001, community_id=outer)) == 1
    with pytest.raises(ipdmark.UsageError, match="not a Community ID"):
        ipdmark.trace("log0", community_id="1:short")
