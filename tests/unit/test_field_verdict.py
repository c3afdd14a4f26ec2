"""How the field trial scores a run."""

import pytest

from bench.field.challenges import verdict as challenges
from bench.field.challenges.command import is_met
from bench.field.challenges.rows import ROWS
from bench.field.run import Act
from bench.field.verdict import Truth, judge
from lab.network import INSIDE

TRUTH = Truth("key", "0x00000001", seen_port=20, seen_address="far", start=0)


def finding(kind="detection", tag=TRUTH.tag, port=20, towards="far", second=5, cautions=()):
    return {
        "timestamp": f"1970-01-01T00:00:{second:02}+00:00",
        "event_type": kind,
        "dest_ip": towards,
        "src_port": port,
        "community_id": "flow",
        kind: {"key_id": "key", "tag": tag, "step_seconds": 0.016, "cautions": list(cautions)},
    }


@pytest.mark.parametrize(
    ("event", "counted"),
    [
        pytest.param(finding(), "success", id="right"),
        pytest.param(finding(towards="relay"), None, id="echo"),
        pytest.param(finding(second=31), None, id="late"),
        pytest.param(finding(cautions=["unconfirmed"]), None, id="with a caution"),
        pytest.param(finding(tag="0x00000002"), "wrong", id="another tag"),
        pytest.param(finding(port=21), "wrong", id="unmarked flow"),
        pytest.param(finding(port=21, cautions=["unconfirmed"]), "wrong", id="unmarked flow, with a caution"),
        pytest.param(finding("bystander", port=21), "bystanders", id="bystander"),
        pytest.param(finding("bystander"), "misnamed", id="carrier as a bystander"),
    ],
)
def test_the_trial_tells_detections_from_wrong_reports(event, counted):
    verdict = judge(TRUTH, 30, [event], [])
    assert [name for name, value in vars(verdict).items() if value] == [counted] * bool(counted)


@pytest.mark.parametrize(
    ("status", "host", "traced"),
    [("attributed", INSIDE[4], True), ("ambiguous", INSIDE[4], False), ("attributed", "192.0.2.99", False)],
)
def test_a_run_counts_as_traced_only_to_the_inside_host_alone(status, host, traced):
    entry = {"key_id": "key", "tag": TRUTH.tag, "status": status, "seen": {"community_id": "flow"}}
    assert judge(TRUTH, 30, [finding()], [{**entry, "origins": [{"src_ip": host}]}]).success.traced == traced


@pytest.mark.parametrize(
    ("event", "counted"),
    [
        pytest.param(finding(), ["sighted", "proven"], id="right"),
        pytest.param(finding("sighting"), ["sighted"], id="only sighted"),
        pytest.param(finding(towards="relay"), [], id="reply"),
        pytest.param(finding(second=31), [], id="late"),
        pytest.param(finding(tag="0x00000002"), ["wrong"], id="another tag"),
        pytest.param(finding(port=21), ["wrong"], id="bystander proven"),
        pytest.param(finding("sighting", port=21), [], id="bystander sighted"),
    ],
)
def test_the_trial_of_challenges_tells_proofs_from_sightings_and_wrong_proofs(event, counted):
    assert [name for name, value in vars(challenges.judge(TRUTH, 30, [event])).items() if value] == counted


def test_a_check_in_counts_once_it_has_begun():
    acts = [Act(-1, 1), Act(4), Act(6, 7)]
    outcome = challenges.judge(TRUTH, 30, [finding("sighting", second=2), finding()], acts)
    assert (outcome.sighted, outcome.proven) == ((2, 1), (5, 2))


def test_a_row_is_met_by_its_median_with_nothing_missed_wrong_or_lost():
    def run(*findings, lost=0):
        return challenges.judge(TRUTH, 30, findings, lost=lost)

    row = ROWS["udp"]
    quick, slow = run(finding(second=row.target)), run(finding(second=row.target + 1))
    assert is_met(row, [quick, quick, slow]) and not is_met(row, [quick, slow, slow])
    for flawed in (run(), run(finding(), lost=1), run(finding(), finding(port=21))):
        assert not is_met(row, [quick, quick, flawed])


def test_in_a_shared_queue_any_proof_but_a_carriers_under_its_own_tag_is_wrong():
    wrong = [finding(port=21), finding(port=30), finding(port=99)]
    findings = [finding(), finding("sighting", port=31), finding("sighting", port=21, tag="other"), *wrong]
    tally = challenges.tally({20: TRUTH.tag, 21: "other"}, [30, 31, 32], findings)
    assert tally == challenges.Tally(bystanders=3, sighted=2, accused=1, carriers=2, proven=1, wrong=wrong)
