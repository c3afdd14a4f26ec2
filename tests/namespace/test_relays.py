"""The mark crosses programs that rebuild the packets. `scripts/bench field` measures these and more."""

from dataclasses import replace

import pytest

from lab.field.rows import ROWS
from lab.field.site import Site
from lab.field.trial import Marking, Trial
from lab.field.verdict import Truth, judge
from lab.network import INSIDE


@pytest.mark.parametrize("row", ["ssh-jump", "wireguard"])
def test_the_far_side_reads_the_tag_and_trace_names_the_inside_host(row):
    with Site() as site:
        trial = Trial(site, replace(ROWS[row], limit=90), Marking())  # it ends at its detection, however late
        trial.run()
        (outcome,) = trial.finish()
    verdict = outcome.verdict
    assert verdict.tag and verdict.read == verdict.tag
    assert verdict.wrong == []
    assert verdict.traced


TRUTH = Truth("key", "0x00000001", port=10, seen_port=20, seen_address="far", start=0, limit=30)


def detection(tag=TRUTH.tag, port=20, towards="far", second=5):
    return {
        "timestamp": f"1970-01-01T00:00:{second:02}+00:00",
        "dest_ip": towards,
        "src_port": port,
        "community_id": "flow",
        "detection": {"key_id": "key", "tag": tag, "packets": 100},
    }


@pytest.mark.parametrize(
    ("event", "found", "wrong"),
    [
        (detection(), True, False),
        (detection(towards="relay"), False, False),
        (detection(second=31), False, False),
        (detection(tag="0x00000002"), False, True),
        (detection(port=21), False, True),
    ],
    ids=["right", "echo", "late", "another tag", "unmarked flow"],
)
def test_the_trial_tells_detections_from_wrong_reports(event, found, wrong):
    verdict = judge(TRUTH, [event], [])
    assert (bool(verdict.read), bool(verdict.wrong)) == (found, wrong)


@pytest.mark.parametrize(
    ("status", "host", "traced"),
    [("attributed", INSIDE[4], True), ("ambiguous", INSIDE[4], False), ("attributed", "192.0.2.99", False)],
)
def test_a_run_counts_as_traced_only_to_the_inside_host_alone(status, host, traced):
    entry = {"key_id": "key", "tag": TRUTH.tag, "status": status, "seen": {"community_id": "flow"}}
    assert judge(TRUTH, [detection()], [{**entry, "origins": [{"src_ip": host, "src_port": 10}]}]).traced == traced
