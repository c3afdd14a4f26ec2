"""The finding at the top of the page that `ipdmark trace --html` writes."""

from pathlib import Path

import pytest

from tests.unit.commands import trace
from tests.unit.logs import challenge_start, detection, end, proof, start

pytestmark = pytest.mark.usefixtures("in_tmp_path")


@pytest.mark.parametrize(
    ("log", "words", "sentence"),
    [
        (start(0), [], "No detections in these logs."),
        (start(0), ["--host", "192.0.2.10"], "No detections in these logs for host 192.0.2.10."),
        (start(0), ["--unseen"], "1 mark reached no detector"),
        (detection(5), [], "these logs do not say where it came from"),
        (start(0) + start(0, src_port=2) + detection(5), [], "no one origin can be named"),
        (start(0) + detection(5, "bystander"), [], "are not accused"),
        (start(0) + detection(5) + detection(5, tag=1), [], "Of 2 detections, 1 could be traced to one origin"),
        (start(0) + detection(5), [], "came from 192.0.2.10, behind router. Bystanders are not ruled out."),
        (challenge_start(0) + proof(5), [], "carries or waits on the packets of 192.0.2.10, behind router.</p>"),
        (challenge_start(0) + proof(5) + proof(6, src_port=2), [], "Proven: 2 flows carry or wait on the packets of"),
        (challenge_start(0) + proof(5, connections=3), [], "the group of 3 connections from 203.0.113.1 to 198"),
        (challenge_start(0) + proof(5, "sighting"), [], "are not accused"),
        (challenge_start(0) + challenge_start(0, src_ip="::1") + proof(5), [], "no one origin can be named"),
        (end(0, 9, start=None) + "".join(detection(5, sensor=str(n)) for n in range(201)), [], "first 200 of 201"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_the_finding_claims_no_more_than_is_known(log, words, sentence):
    trace(log, options=["--html", "report.html", *words])
    assert sentence in Path("report.html").read_text().partition("<h2>")[0]


@pytest.mark.parametrize(("mark", "seen", "said"), [({}, {}, 1), ({"src_ip": "::1"}, {}, 2), ({}, {"src_port": 2}, 2)])
def test_a_proof_stands_in_for_the_same_finding_of_the_lattice(mark, seen, said):
    trace(start(0, **mark) + detection(5, **seen) + challenge_start(9) + proof(15), options=["--html", "report.html"])
    assert Path("report.html").read_text().count('class="finding"') == said
