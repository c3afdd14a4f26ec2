"""From the state of a detector, through its heartbeats, to the cautions of `ipdmark trace`."""

from pathlib import Path
from types import SimpleNamespace

import pytest

from detector import _daemon
from detector._metrics import Figures
from ipdmark._config.keys import load_key
from ipdmark._daemon import heartbeat as written
from ipdmark._mark.key import Key
from ipdmark._text.units import MINUTE
from tests.unit.commands import trace
from tests.unit.logs import T0, at, challenge_start, start

pytestmark = pytest.mark.usefixtures("in_tmp_path")

CHALLENGES = 'challenge = "400ms"\nexpect_log = "router.jsonl"'


@pytest.fixture(autouse=True)
def keys(in_tmp_path, monkeypatch):
    monkeypatch.setattr(written, "clock_is_synchronised", lambda: True)
    monkeypatch.setattr(written, "ntp_error", lambda: None)
    for name in "ab":
        Key.generate().save(name)


def heartbeats(settings="", interfaces=("eth0",), minutes=5, marks="", **counts):
    """The counts are those of the third minute. The gauges among them are back at zero before it ends."""
    Path("config").write_text(f'[mark]\nkey_file = "a"\nstep = "12ms"\n[detector]\n{settings}\n{marks}')
    detector = _daemon.Detector("config", {"detector": {"interface": list(interfaces)}})
    figures, lines = Figures(), []
    detector._workers.append(SimpleNamespace(figures=figures, receive=list))
    heart = written.Heartbeat("detector", lines.append)
    for minute in range(minutes + 1):
        figures.counts.update({"packets": 10, **(counts if minute == 3 else {})})
        detector.tick()
        figures.counts["unreadable"] = figures.counts["unread_challenges"] = 0
        heart.beat("running" if minute else "start", detector.vitals(), T0 + minute * MINUTE, 0)
    return "".join(lines)


def coverage(*logs):
    answer, warnings = trace(*logs, options=["--json", "--coverage", "--since", at(0), "--until", at(300)])
    assert warnings == ""
    return answer["coverage"]


def kinds(*logs):
    return [each["kind"] for each in coverage(*logs)["cautions"]]


@pytest.mark.parametrize(
    ("count", "kind"),
    [("unreadable", "unreadable_log"), ("unread_challenges", "unread_challenges"), ("pairs", "unread_challenges")],
)
def test_trouble_with_challenges_is_held_against_those_of_its_time(count, kind):
    beats, key_id = heartbeats(CHALLENGES, **{count: 1}), load_key("a").id
    assert kinds(beats, challenge_start(130, key_id=key_id)) == [kind]
    assert kinds(beats, challenge_start(200, key_id=key_id)) == kinds(beats, start(130, key_id=key_id)) == []


def test_a_hold_is_not_looked_for_with_no_source_of_tags():
    assert kinds(heartbeats('challenge = "400ms"'), challenge_start(130, key_id=load_key("a").id)) == ["other_hold"]


def test_a_full_flow_table_is_told_with_its_time():
    (caution,) = coverage(heartbeats(flow_limit=9))["cautions"]
    assert caution["kind"] == "flow_limit" and "08:02:00 to 2027-01-15 08:03:00" in caution["text"]


def test_a_step_counts_only_with_its_own_key():
    beats, key_id = heartbeats(marks='[[detector.also]]\nkey_file = "b"\nstep = "96ms"'), load_key("b").id
    assert kinds(beats, start(9, key_id=key_id, step_seconds=0.012)) == ["other_step"]
    assert kinds(beats, start(9, key_id=key_id, step_seconds=0.096)) == []


def test_one_detector_does_not_hide_the_death_of_another_on_its_host():
    told = coverage(heartbeats(), heartbeats(interfaces=["eth1"], minutes=1))
    watched = [(each["interfaces"], each["watched_seconds"]) for each in told["sensors"]]
    assert watched == [(["eth0"], 300), (["eth1"], 60)]
    (caution,) = told["cautions"]
    assert caution["kind"] == "dead" and "(eth1)" in caution["text"]


def test_one_mirror_does_not_hide_that_another_is_unplugged(monkeypatch):
    received = iter(range(100))

    def devices():
        return [SimpleNamespace(name="eth0", received=next(received)), SimpleNamespace(name="eth1", received=7)]

    monkeypatch.setattr(_daemon, "devices", devices)
    (caution,) = coverage(heartbeats(interfaces=["eth0", "eth1"]))["cautions"]
    assert caution["kind"] == "no_packets" and "on eth1 from" in caution["text"]
