"""`ipdmark trace` on challenges, and what it says that each kind of finding is worth."""

import subprocess

import pytest

from tests.unit.commands import trace
from tests.unit.logs import at, challenge_end, challenge_start, detection, end, proof, start

pytestmark = pytest.mark.usefixtures("in_tmp_path")

GROUP = {"connections": 5, "service_port": 53, "client_ports": [61000, 61001]}
COMMAND = "ipdmark select add --source {} --challenge 400ms --for 30s"


def found(*logs, words=()):
    findings, warnings = trace(*logs, options=["--json", *words])
    assert warnings == ""
    return findings


def shown(*logs):
    """The table, unfolded."""
    table, _ = trace(*logs, options=())
    assert all(len(line) <= 80 for line in table.split("\n"))
    return " ".join(table.split())


def test_a_proof_names_the_host_and_not_the_flow_that_was_held_first():
    logs = challenge_start(0) + challenge_end(0, 30, src_port=9, dest_ip="198.51.100.9"), proof(5, **GROUP)
    (finding,) = found(*logs)
    assert (finding["status"], finding["scheme"], finding["to_prove"]) == ("attributed", "challenge", [])
    times = {"start": at(0), "end": at(30)}
    assert finding["origins"] == [
        {"host": "router", "src_ip": "192.0.2.10", "selector": "lab", **times, "hold_seconds": 0.4, "per": "host"}
    ]
    assumed = {"clock_error_seconds": 0.005, "hastening_seconds": 0.002}
    read = {"hold_seconds": 0.4, "gates": 12, "delay_seconds": 0.031, "opened_by": "source"}
    assert finding["challenge"] == read | assumed | GROUP
    assert "carries or waits on the packets of 192.0.2.10" in finding["note"]

    table = shown(*logs)
    assert finding["note"] in table and "origin host 192.0.2.10 through" in table
    assert "5 connections to port 53 were read together" in table and "opened by its source, 203.0.113.1" in table
    assert "clock error of at most 5ms, and hastening of at most 2ms" in table
    assert "ruled out" not in table and table.endswith("0 unknown; 1 proven")


@pytest.mark.parametrize(
    ("marks", "seen", "origins"),
    [
        pytest.param(start(0), proof(5), [], id="the lattice's mark"),
        pytest.param(start(0, key_id=None, step_seconds=None), proof(5), [], id="a mark that names no step"),
        pytest.param(challenge_start(0), detection(5), [], id="the lattice's detection"),
        pytest.param(challenge_start(0), detection(5, step_seconds=None), [], id="a detection that names no step"),
        pytest.param(challenge_start(0, hold_seconds=1.5), proof(5), [], id="another hold"),
        pytest.param(challenge_start(0, key_id="ffffffff"), proof(5), [], id="another key"),
        pytest.param(challenge_start(0, key_id=None), proof(5), [], id="no key"),
        pytest.param(challenge_start(0) + challenge_end(0, 30, src_port=9), proof(50), [], id="over"),
        pytest.param(start(0, src_ip="::1") + challenge_start(0), proof(5), ["192.0.2.10"], id="beside the lattice"),
        pytest.param(start(0, src_ip="::1") + challenge_start(0), detection(5), ["::1"], id="beside a challenge"),
        pytest.param(challenge_end(0, 3) + challenge_start(4, src_port=9), proof(5), ["192.0.2.10"], id="restart"),
        pytest.param(challenge_start(0) + challenge_start(0, host="b"), proof(5), ["192.0.2.10"] * 2, id="two sites"),
    ],
)
def test_a_finding_joins_only_a_mark_of_its_own_scheme_key_and_hold(marks, seen, origins):
    (finding,) = found(marks, seen)
    assert [origin["src_ip"] for origin in finding["origins"]] == origins
    assert bool(finding["reason"]) == (not origins)
    assert ("packets of 192.0.2.10" in finding["note"]) == (origins == ["192.0.2.10"])


@pytest.mark.parametrize(("per", "count"), [("host", 0), ("flow", 1), (" Host", 0), (None, 0)])
def test_where_a_hosts_first_packet_went_answers_no_question(per, count):
    mark = challenge_start(0, per=per, dest_ip="198.51.100.9")
    assert len(found(mark, proof(5), words=["--host", "198.51.100.9"])) == count
    assert len(found(mark, words=["--unseen", "--host", "198.51.100.9"])) == count
    (unseen,) = found(mark, words=["--unseen", "--host", "192.0.2.10"])
    assert (unseen["scheme"], "dest_ip" in unseen["origins"][0]) == ("challenge", bool(count))


def test_a_sighting_is_listed_apart_and_accuses_nobody():
    logs = challenge_start(0), proof(3, "sighting", src_port=7) + proof(5)
    proven, sighted = found(*logs)
    assert (sighted["status"], sighted["origins"], sighted["hop"]) == ("sighting", [], None)
    assert sighted["passed"] == proven["origins"] and "accuses nobody" in sighted["note"]
    above, below = shown(*logs).split("Sightings.")
    assert ":7 " not in above and "passed host 192.0.2.10" in below
    assert not any(word in below for word in ("origin", "Proven", "carries"))
    assert below.endswith("1 attributed, 0 ambiguous, 0 unknown; 1 proven; 1 sighting")


@pytest.mark.parametrize(
    ("sighted", "proven", "stays"),
    [
        ({}, {}, False),
        ({"src_port": 61001}, GROUP, False),
        (GROUP | {"src_port": 7}, GROUP, False),
        ({"src_port": 7}, GROUP, True),
        (GROUP, {}, True),
        ({"sensor": "other"}, {}, True),
        ({"hold_seconds": 1.5}, {}, True),
    ],
)
def test_a_proof_takes_the_place_of_its_own_sighting(sighted, proven, stays):
    findings = found(challenge_start(0), proof(3, "sighting", **sighted), proof(5, **proven))
    assert [each["status"] for each in findings] == ["attributed"] + ["sighting"] * stays


def test_proofs_of_several_flows_at_once_need_no_caution_and_are_ordered_by_their_delay():
    seen = detection(1, "bystander", tag=7) + proof(5, delay_seconds=0.09) + proof(6, src_port=2)
    far, near, _ = found(challenge_start(0), seen)
    assert (far["hop"], near["hop"], far["cautions"], near["cautions"]) == (2, 1, [], [])


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        (proof(5, clock_error_seconds=None), "clock_error_seconds is missing"),
        (proof(5, hold_seconds=None), "hold_seconds is missing"),
        (proof(5, scheme="later"), "scheme is not valid"),
        (proof(5, client_ports=[70000]), "client_ports is not valid"),
        (challenge_start(0, per="site"), "per is not valid"),
    ],
    ids=lambda value: value[:20],
)
def test_an_event_that_cannot_say_what_was_proven_is_skipped(line, fault):
    findings, warnings = trace(challenge_start(0) + line)
    assert findings == [] and fault in warnings


@pytest.mark.parametrize(
    ("marks", "suspects"),
    [
        (start(0), [("router", "192.0.2.10")]),
        ("", [(None, "HOST")]),
        (start(0) + start(0, src_port=2) + start(0, host="b"), [("b", "192.0.2.10"), ("router", "192.0.2.10")]),
        (start(0, src_ip="fe80::1%$(reboot)"), [("router", "fe80::1")]),
    ],
    ids=["attributed", "unknown", "ambiguous", "a zone"],
)
def test_a_detection_of_the_lattice_says_how_to_prove_it(marks, suspects):
    (finding,) = found(marks + detection(5))
    assert finding["to_prove"] == [{"router": router, "command": COMMAND.format(host)} for router, host in suspects]
    assert finding["note"].startswith("Bystanders are not ruled out.") and finding["cautions"] == []
    table = shown(marks + detection(5))
    assert "Bystanders are not ruled out." in table and "the detector needs --challenge 400ms" in table
    for router, host in suspects:
        assert f"{router or 'router'}: {COMMAND.format(host)}" in table


def test_a_long_command_is_folded_as_a_shell_can_take_it():
    host = "2001:db8a:aaaa:bbbb:cccc:dddd:eeee:ffff"
    table, _ = trace(start(0, src_ip=host) + detection(5), options=())
    typed = table.partition("run on router:\n")[2].partition("\n\n")[0]
    echoed = subprocess.run(["sh", "-c", f"echo {typed}"], capture_output=True, text=True, check=True).stdout
    assert "\n" in typed and echoed == f"{COMMAND.format(host)}\n"


@pytest.mark.parametrize("words", [[], ["--tag", "0xc0ffee42", "--since", at(900), "--host", "192.0.2.10"]])
@pytest.mark.parametrize(
    ("other", "cautions"),
    [
        (detection(990, "bystander"), ["once_bystander"]),
        (detection(5, "bystander", tag="0x00000007"), ["once_bystander"]),
        (detection(2000, "bystander", tag=7, host="elsewhere"), ["once_bystander"]),
        (detection(990, "bystander", src_port=7), []),
        (proof(990, "sighting"), []),
    ],
    ids=["earlier", "under another tag", "later and elsewhere", "another flow", "a sighting"],
)
def test_a_flow_that_was_once_called_a_bystander_has_a_caution(other, cautions, words):
    logs = end(980, 1020), other + detection(1000)
    assert found(*logs, words=words)[0]["cautions"] == cautions
    assert ("also called a bystander" in shown(*logs)) == bool(cautions)


def test_the_detectors_own_caution_is_not_given_twice():
    seen = detection(4, "bystander") + detection(5, cautions=["once_bystander"])
    assert found(start(0), seen)[0]["cautions"] == ["once_bystander"]


def test_the_marks_of_a_case_are_not_listed_as_unseen_and_a_warning_says_so():
    held = "".join(challenge_end(0, 30, case=case, tag=tag) for tag, case in enumerate(("c1", "c1", "c2")))
    findings, warnings = trace(held + challenge_start(0, tag=9), options=["--json", "--unseen"])
    assert [each["tag"] for each in findings] == ["0x00000009"]
    assert "left out 3 marks of case c1 and 1 other" in warnings
