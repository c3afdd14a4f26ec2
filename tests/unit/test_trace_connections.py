"""`ipdmark trace` tells a connection once, from its client to its server."""

from pathlib import Path

import pytest

from tests.unit.commands import trace
from tests.unit.logs import at, challenge_start, detection, proof, start

pytestmark = pytest.mark.usefixtures("in_tmp_path")

REPLY = {"src_ip": "198.51.100.7", "src_port": 53, "dest_ip": "203.0.113.1", "dest_port": 61000}
GROUP = {"connections": 2, "service_port": 53, "client_ports": [61000, 61001]}
ANSWERED = {**REPLY, "opened_by": "destination"}


def told(log):
    """The findings, and the table and the page together."""
    table, _ = trace(log, options=["--html", "page"])
    return trace(log)[0], table + Path("page").read_text().replace("&gt;", ">")


@pytest.mark.parametrize(
    ("log", "kind"),
    [
        (start(0) + detection(10) + detection(9, "bystander", **REPLY), "bystander"),
        (start(0) + detection(10) + detection(9, "bystander", **REPLY, host="elsewhere"), "bystander"),
        (start(0) + detection(10) + detection(9, **REPLY), "detection"),
        (challenge_start(0) + proof(10) + proof(9, **ANSWERED), "detection"),
        (challenge_start(0) + proof(10) + proof(9, "sighting", **ANSWERED), "sighting"),
        (challenge_start(0) + proof(10, **GROUP) + proof(9, **ANSWERED | GROUP | {"dest_port": 61001}), "detection"),
    ],
    ids=lambda value: value[:9],
)
def test_the_replies_are_told_with_their_connection(log, kind):
    (found,), shown = told(log)
    assert (found["status"], found["seen"]["src_port"], found["cautions"]) == ("attributed", 61000, [])
    assert [(each["event_type"], each["timestamp"], each["src_port"]) for each in found["reverse"]] == [
        (kind, at(9), 53)
    ]
    assert "in the replies too" in shown
    assert not any(text in shown for text in ("198.51.100.7:53 >", "from 198.51.100.7", "ot accused", "Paths."))


@pytest.mark.parametrize(
    "log",
    [
        start(0) + detection(10, **REPLY),
        start(0) + detection(10, **REPLY) + detection(9, "bystander"),
        start(0, dest_port=51820) + detection(10, **REPLY | {"src_port": 51820, "dest_port": 9000}),
        start(0) + detection(10, **REPLY | {"src_port": 9001}),
        challenge_start(0) + proof(10, **ANSWERED | {"src_port": 60000, "dest_port": 20}),
    ],
    ids=["a well-known port", "its requests echo it", "the marked flow's server", "an ephemeral port", "a handshake"],
)
def test_a_finding_in_the_replies_is_headed_with_the_client(log):
    (found,), shown = told(log)
    assert (found["status"], found["seen"]["src_ip"], found["seen"]["direction"]) == (
        "attributed",
        "198.51.100.7",
        "to_client",
    )
    assert "onnection from 203.0.113.1:" in shown and "read in the replies" in shown
    assert "UDP 198.51.100.7" not in shown


def test_other_connections_and_other_sensors_stay_apart():
    others = detection(9, "bystander", **REPLY | {"dest_port": 61001}) + detection(11, **REPLY, sensor="far")
    found, shown = told(start(0) + detection(10) + others)
    assert [each["status"] for each in found] == ["attributed", "attributed", "bystander"]
    assert "not marked" not in shown
