"""The recipe that marks the hosts that Suricata and Zeek name, or investigates them."""

import json
import subprocess
import sys
import time
from datetime import UTC, datetime
from ipaddress import ip_network

import pytest

from configs import mark_alerts
from lab.daemons import BIN
from tests.unit.logs import T0


@pytest.fixture(autouse=True)
def no_skips_yet():
    mark_alerts.skipped.clear()


def alerts(*lines):
    return [mark_alerts.alert_of(record, 2) for record in mark_alerts.records(lines)]


def test_the_recipe_reads_both_programs_logs(capsys):
    eve = {"timestamp": "2027-01-15T09:00:00.000000+0100", "event_type": "alert", "src_ip": "a", "dest_ip": "b"}
    signature = {"signature_id": 5, "signature": "bad"}
    notice = {"ts": T0 / 1e9, "id.orig_h": "a", "id.resp_h": "b", "note": "Intel::Notice", "msg": "bad"}
    lines = [
        *(json.dumps(eve | {"alert": signature | {"severity": severity}}) for severity in (2, 3)),
        json.dumps(eve | {"event_type": "flow"}),
        *(json.dumps(notice | changes) for changes in ({}, {"ts": "2027-01-15T08:00:00.000000Z"})),
        *("#separator \\x09", "#fields\tsrc\t" + "\t".join(notice), "#types" + "\tx" * 6, "{cut"),
        "-\t" + "\t".join(map(str, notice.values())) + "\r\n",
    ]
    zeek = T0 / 1e9, ["a", "b"], "Zeek Intel::Notice: bad"
    assert alerts(*lines) == [(T0 / 1e9, ["a", "b"], "Suricata 5: bad"), None, None, zeek, zeek, zeek]
    assert "fit no #fields line before them, so far: 1" in capsys.readouterr().err


def test_the_recipe_marks_only_inside_hosts_of_fresh_alerts_at_a_bounded_rate():
    def marked(now, *addresses, age=0):
        return marker.host_to_mark(mark_alerts.Alert(now - age, addresses, ""), now)

    marker = mark_alerts.Marker([ip_network("192.0.2.0/24")], minutes=10, per_minute=3)
    assert marked(1000, "198.51.100.1", "::1") is marked(1000, "192.0.2.1", age=301) is None
    assert [marked(now, "198.51.100.1", "192.0.2.1") for now in (1000, 1299, 1300)] == ["192.0.2.1", None, "192.0.2.1"]
    times = [now for now in range(2000, 2200) if marked(now, f"192.0.2.{now % 250}")]
    assert times == [2000 + minute * 60 + second for minute in range(4) for second in range(3)]


INSIDE = [ip_network("192.0.2.0/24"), ip_network("2001:db8:1::/48")]
NOW = T0 / 1e9


def eve(source, destination, time=NOW, signature="bad", **more):
    ends = dict(zip(("src_ip", "src_port", "dest_ip", "dest_port"), (*source, *destination), strict=True))
    details = {"signature_id": 5, "signature": signature, "severity": 1}
    stamp = datetime.fromtimestamp(time, UTC).isoformat()
    return {"timestamp": stamp, "event_type": "alert", "alert": details, **ends, **more}


def ask(investigator, record, now=NOW):
    return investigator.question_to_ask(mark_alerts.alert_of(record, 2), mark_alerts.server_of(record), now)


HOST, NAT, SERVER = ("192.0.2.7", 50000), ("198.51.100.1", 50000), ("203.0.113.9", 443)
ONE, ALL = ["192.0.2.7"], list(map(str, INSIDE))
ZEEK = {"ts": NOW, "note": "Intel::Notice"}


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        (eve(HOST, SERVER), (ONE, "203.0.113.9:443")),
        (eve(SERVER, HOST), (ONE, "203.0.113.9:443")),
        (eve(NAT, SERVER), (ALL, "203.0.113.9:443")),
        (eve(SERVER, NAT), (ALL, "203.0.113.9:443")),
        (eve(("203.0.113.9", 60000), NAT, direction="to_client"), (ALL, "203.0.113.9:60000")),
        (eve(("203.0.113.9", 60000), ("192.0.2.7", 22)), (ONE, "203.0.113.9")),
        (eve(("2001:db8:1::7", 50000), ("2001:DB8:2::9", 443)), (["2001:db8:1::7"], "[2001:db8:2::9]:443")),
        (ZEEK | {"id.orig_h": NAT[0], "id.resp_h": SERVER[0], "id.resp_p": "443"}, (ALL, "203.0.113.9:443")),
        (ZEEK | {"src": HOST[0], "dst": SERVER[0], "p": 3, "proto": "icmp"}, (ONE, "203.0.113.9")),
        (ZEEK | {"src": SERVER[0]}, (ALL, "203.0.113.9")),
        (ZEEK | {"src": SERVER[0], "ts": NOW * 1000}, (ALL, "203.0.113.9")),
        (ZEEK | {"src": HOST[0]}, None),
        (eve(HOST, ("192.0.2.8", 445)), None),
        (eve(HOST, ("224.0.0.251", 5353)), None),
        (eve(HOST, SERVER, NOW - 301), None),
        (ZEEK | {"src": SERVER[0], "ts": "nan"}, None),
    ],
)
def test_the_target_is_the_outside_end_and_the_suspects_are_the_inside_host_or_all(tmp_path, record, expected):
    question = ask(mark_alerts.Investigator(INSIDE, tmp_path, 3), record)
    assert (question and question[1:]) == expected


@pytest.mark.parametrize("stamp", [NOW, NOW * 1000, int(NOW * 1000), str(int(NOW * 1000))])
def test_zeeks_times_may_be_milliseconds_and_the_community_id_is_handed_on(stamp):
    notice = ZEEK | {"ts": stamp, "src": HOST[0], "community_id": "1:abc=", "msg": "bad"}
    (alert,) = alerts(json.dumps(notice))
    assert alert.reason == "Zeek Intel::Notice (1:abc=): bad"
    assert mark_alerts.Marker(INSIDE, 10, 1).host_to_mark(alert, NOW) == HOST[0]


def test_no_alert_is_passed_over_in_silence(tmp_path, capsys):
    def said(record, act):
        mark_alerts.skipped.clear()
        assert not ((alert := alerts(json.dumps(record))[0]) and act(alert))
        return capsys.readouterr().err

    marker, investigator = mark_alerts.Marker(INSIDE, 10, 9), mark_alerts.Investigator(INSIDE, tmp_path, 9)
    acts = lambda alert: marker.host_to_mark(alert, NOW), lambda alert: investigator.question_to_ask(alert, None, NOW)
    for act, useless in zip(acts, (eve(NAT, SERVER), eve(HOST, HOST)), strict=True):
        assert act(alerts(json.dumps(eve(HOST, SERVER)))[0])
        assert "alerts of " in said(eve(HOST, SERVER), act)
        assert "name no" in said(useless, act)
        assert "not within 300 s of now" in said(ZEEK | {"ts": NOW * 1e6, "src": HOST[0]}, act)
        assert "neither" in said({"_source": eve(HOST, SERVER)}, act)
        assert "--severity" in said(eve(HOST, SERVER) | {"alert": {"severity": 3}}, act)


def test_cases_are_few_and_never_of_one_address_soon_again_even_across_restarts(tmp_path):
    def minutes_of_cases(address_at):
        for minute in range(0, 400, 5):
            now = NOW + 60 * minute
            record = eve(HOST, (address_at(minute), 1 + minute), now)
            if question := ask(mark_alerts.Investigator(INSIDE, tmp_path, 3), record, now):
                (tmp_path / f"{question.name}.log").touch()
                yield minute

    assert list(minutes_of_cases(lambda _: "2001:db8:2::9")) == [0, 360]
    for path in tmp_path.iterdir():
        path.unlink()
    expected = [60 * hour + minute for hour in range(7) for minute in (0, 5, 10)]
    assert list(minutes_of_cases(lambda minute: f"2001:db8:2::{minute}")) == expected


def test_the_recipe_investigates_one_alert_at_a_time_and_keeps_its_text_as_text(tmp_path):
    """No daemon is there, so the case is short."""
    signature, now = "--case=x $(id) @all\n", time.time()
    records = [
        eve(HOST, ("fe80::1%..", 443), now),
        eve(HOST, ("203.0.113.9", 70000), now, direction="to_server"),
        *(eve(HOST, (f"203.0.113.{number}", 443), now, signature) for number in (9, 10, 11)),
    ]
    places = "--router", tmp_path / "router.sock", "--detector", tmp_path / "detector.sock"
    words = sys.executable, mark_alerts.__file__, "--inside", INSIDE[0], "--investigate", tmp_path, "--", *places
    lines = "".join(json.dumps(each) + "\n" for each in records)
    done = subprocess.run(list(map(str, words)), input=lines, env={"PATH": str(BIN)}, capture_output=True, text=True)

    page, case, _, summary = sorted(tmp_path.iterdir())
    assert (done.returncode, done.stdout) == (0, f"203.0.113.9:443: nothing is proven; see {summary}\n")
    assert done.stderr.count("lacks a valid field") == 2 and "during a case or for --per-hour, so far: 2" in done.stderr
    question = json.loads(case.read_text())["question"]
    assert (question["suspects"], question["reason"]) == (["192.0.2.7/32"], "Suricata 5: --case=x $(id) @all ")
    assert "`inconclusive`" in summary.read_text() and "not an all-clear" in page.read_text()
