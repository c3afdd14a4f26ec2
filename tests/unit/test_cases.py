"""The case file, `ipdmark verify`, and what `ipdmark investigate` refuses."""

import copy
import json
import random
import subprocess
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from ipdmark._cli import ipdmark
from ipdmark._investigate.case import file, shares
from ipdmark._link.messages import Packets
from ipdmark._text.units import MILLISECOND, SECOND
from lab.daemons import BIN
from tests.simulation.world import office
from tests.unit.commands import run

STORED = Path(__file__).parents[1] / "v2" / "case.json"


@pytest.fixture(scope="module")
def proven(tmp_path_factory):
    path = tmp_path_factory.mktemp("case") / "case.json"
    file.write(office(innocents=2).investigate(), str(path))
    return json.loads(path.read_text())


def fault_of(tmp_path, case):
    (tmp_path / "case.json").write_text(json.dumps(case))
    with pytest.raises(file.Unsound) as raised:
        file.verify(file.read(str(tmp_path / "case.json")))
    return str(raised.value)


def changed(case, place, change):
    case = copy.deepcopy(case)
    *way, last = (int(each) if each.isdigit() else each for each in place.split("."))
    part = case
    for step in way:
        part = part[step]
    part[last] = change(part[last]) if callable(change) else change
    return case


def test_a_stored_case_still_holds():
    answer = json.loads(run("ipdmark", "verify", STORED, "--json").stdout)
    assert (answer["verdict"], answer["verified"]) == ("proven", True)
    assert "not that the recording is honest" in answer["note"]


def test_verify_exits_with_3_for_a_sound_miss_and_with_1_for_an_unsound_one(tmp_path, proven):
    file.write(office().investigate("192.0.2.20", max_hold=400 * MILLISECOND), str(tmp_path / "miss.json"))
    assert "not_seen" in run("ipdmark", "verify", tmp_path / "miss.json", status=3).stdout
    (tmp_path / "lie.json").write_text(json.dumps(changed(proven, "outcome.verdict", "not_seen")))
    done = run("ipdmark", "verify", tmp_path / "lie.json", "--json", status=1)
    assert json.loads(done.stdout)["verified"] is False and "does not hold" in done.stderr


def scattered(times):
    return sorted(time + random.Random(time).randrange(80 * MILLISECOND) for time in times)


STATION = "rounds.0.stations.0"
TAMPERINGS = [
    ("outcome.suspects.0.address", "192.0.2.21", "says proven of 192.0.2.21"),
    ("outcome.suspects.1.verdict", "proven", "its times give not_seen"),
    ("outcome.suspects", lambda suspects: suspects[:1], "outcome.suspects"),
    ("outcome.suspects.0.evidence.false_alarm", 1e-30, "false_alarm"),
    ("outcome.suspects.0.inside.src_port", 1, "inside"),
    ("detectors.0.packets.time", scattered, "its times give"),
    ("detectors.0.packets.time", lambda times: times[::-1], "out of order"),
    ("detectors.0.packets.size", lambda sizes: sizes[1:], "unequal length"),
    ("detectors.0.packets.flow.0", 7, "of no flow"),
    ("detectors.0.health.3.0", 10**6, "no reading"),
    ("routers.0.readings", lambda readings: readings[:30], "longer than the readings cover"),
    ("routers.0.senders", lambda senders: senders[1:], "held, and has no verdict"),
    ("routers.0.readings", [], "senders and no reading"),
    ("detectors.0.health", [], "do not fit its packets"),
    (f"{STATION}.end", lambda end: end - SECOND, "longer than it was held"),
    ("secret", "0" * 64, "do not follow from the secret"),
    ("question.false_alarm", 1e-90, "its times give"),
    ("rounds", lambda rounds: rounds[:2], "its times give inconclusive"),
    ("rounds.2.stations.0.challenges.0.held", 0, "its times give inconclusive"),
    ("rounds.2.stations.0.challenges.0.overflows", 1, "its times give inconclusive"),
    (f"{STATION}.challenges.0.share", 0.5, "more than its share"),
    (f"{STATION}.router", 1, "a router that the case lacks"),
    (f"{STATION}.comparisons.0.detector", 1, "a detector that the case lacks"),
    (f"{STATION}.comparisons.0.clock_error", 1, "do not follow from their readings"),
    (f"{STATION}.comparisons.0.offset", lambda offset: offset + MILLISECOND, "do not follow from their readings"),
    (f"{STATION}.start", lambda start: start - 7200 * SECOND, "longer than any case"),
    ("routers.0.readings.2.0", -1, "damaged at routers.0.readings.2"),
]


@pytest.mark.parametrize(("place", "change", "fault"), TAMPERINGS, ids=[each[0] for each in TAMPERINGS])
def test_a_case_that_its_times_do_not_bear_out_fails(tmp_path, proven, place, change, fault):
    assert fault in fault_of(tmp_path, changed(proven, place, change))


def places_in(part, place=""):
    """Of long lists, only the first few entries."""
    names = part if isinstance(part, dict) else range(min(len(part), 7)) if isinstance(part, list) else ()
    for name in names:
        yield f"{place}{name}"
        yield from places_in(part[name], f"{place}{name}.")


def test_no_damage_ends_in_a_traceback(tmp_path):
    path, draw = tmp_path / "case.json", random.Random(1)
    file.write(office(innocents=1).investigate(false_alarm=0.01, seconds=8), str(path))
    case = json.loads(path.read_text())
    refused = 0
    for place in draw.sample(list(places_in(case)), 150):
        path.write_text(json.dumps(changed(case, place, draw.choice([0, 1, 2**62, 10**6, [], None]))))
        try:
            file.verify(file.read(str(path)))
        except (file.Unsound, file.UsageError):
            refused += 1
    assert 50 < refused < 150


def test_a_case_outlasts_a_tool_that_reads_numbers_as_floats(proven):
    rewritten = json.loads(json.dumps(proven), parse_int=lambda text: int(Decimal(repr(float(text)))))
    assert rewritten == proven


def test_verify_makes_every_sentence_anew(tmp_path, proven):
    (tmp_path / "case.json").write_text(json.dumps(changed(proven, "outcome.reason", "It was \x1b[31mMallory.")))
    assert file.verify(file.read(str(tmp_path / "case.json"))).outcome.reason == proven["outcome"]["reason"]


@pytest.mark.parametrize(
    ("text", "fault"),
    [("", "not whole JSON"), ("[1]", "not a case file"), ('{"format_version": 3, "rounds": []}', "upgrade")],
)
def test_what_is_no_case_is_named(tmp_path, text, fault):
    (tmp_path / "case.json").write_text(text)
    assert fault in run("ipdmark", "verify", tmp_path / "case.json", status=2).stderr


def test_all_shares_sum_to_at_most_one():
    of_rounds = sum(shares.of_challenge(number, batch, 3) * 3 for number in range(200) for batch in range(200))
    subjects = shares.SubjectShares("abc")
    for later in range(1000):
        subjects.admit(later)
    assert 0.99 < of_rounds < 1 and 0.99 < sum(subjects[each] for each in (*"abc", *range(1000), "unknown")) < 1


@pytest.mark.parametrize("packets", ["not base64", "AAAA", "AAAAAAAAAAAFAAAAAAA="], ids=["text", "cut", "of no flow"])
def test_a_detector_that_talks_nonsense_is_given_up(packets):
    world = office()
    world.at(1, world.detectors[0], answer=lambda _: Packets(through=0, packets=packets, seen=0, drops=0))
    outcome = world.investigate().outcome
    assert outcome.verdict == "inconclusive" and "makes no sense" in outcome.reason


def test_packets_that_are_told_late_are_not_brought_forward():
    world = office()
    world.after(2 * SECOND, lambda: world.detectors[0].kept.append((world.now - SECOND, 0, 200, 0)))
    case = world.investigate(interrupted_at=3)
    assert (np.diff(case.detectors[0].packets.time) >= 0).all()
    file.verify(case)


ASKED = {"--suspect": "192.0.2.0/24", "--target": "203.0.113.9", "--router": "/none", "--detector": "/none"}


@pytest.mark.parametrize(
    ("option", "value", "fault"),
    [
        ("--suspect", "192.0.2.1/24", "ambiguous"),
        ("--suspect", "laptop", "not an address"),
        ("--target", "example.org:443", "names are not looked up"),
        ("--target", "203.0.113.9:https", "not a port"),
        ("--target", "[2001:db8::1]:65536", "not a port"),
        ("--via", "2001:db8::1", "another IP version"),
        ("--for", "2h", "from 1s to 1h"),
        ("--max-hold", "20ms", "from 60ms to 10s"),
        ("--false-alarm", "nan", "must be from"),
        ("--reason", "x" * 501, "at most 500"),
        ("--router", "-oProxyCommand=true", "neither an SSH destination"),
        ("--case", "/no/such/folder/case.json", "no such folder"),
        ("--case", "/tmp", "name of a file"),
    ],
)
def test_a_bad_question_is_refused_before_anything_is_asked(tmp_path, monkeypatch, option, value, fault):
    monkeypatch.chdir(tmp_path)
    words = [f"{name}={each}" for name, each in (ASKED | {option: value}).items()]
    result = CliRunner().invoke(ipdmark, ["investigate", *words])
    assert isinstance(result.exception, file.UsageError) and fault in str(result.exception)
    assert not list(tmp_path.iterdir())


def test_the_case_is_written_though_nobody_reads_the_progress(tmp_path):
    words = [f"{name}={each}" for name, each in ASKED.items()]
    with open("/dev/full", "w") as full:
        command = [BIN / "ipdmark", "investigate", *words, "--case", tmp_path / "case.json"]
        assert subprocess.run(command, stdout=subprocess.DEVNULL, stderr=full).returncode == 3
    assert file.read(str(tmp_path / "case.json")).outcome.verdict == "inconclusive"


@pytest.mark.parametrize("target", ["2001:db8::1", "[2001:db8::1]:443", "203.0.113.9:443"])
def test_with_no_daemon_the_case_is_inconclusive_and_is_still_written(tmp_path, target):
    words = [f"{name}={each}" for name, each in (ASKED | {"--target": target}).items()]
    answer = json.loads(run("ipdmark", "investigate", *words, "--json", status=3, cwd=tmp_path).stdout)
    assert (answer["verdict"], answer["suspects"][0]["cause"]) == ("inconclusive", "no_router")
    assert str(file.verify(file.read(str(tmp_path / answer["case_file"]))).question.target) == target
