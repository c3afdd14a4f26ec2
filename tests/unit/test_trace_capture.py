"""`ipdmark trace --capture`: someone else's capture, with a wrong clock, after the key was rotated."""

import hashlib
from pathlib import Path

import numpy as np
import pytest

import ipdmark
from ipdmark import Challenge, Error, Key, Policy
from ipdmark._decode.decoder import Decoder
from tests.unit.captures import MS, pcap, udp, udp_flow
from tests.unit.commands import trace
from tests.unit.logs import T0, challenge_end, challenge_start, detection, end, start

TAG, STEP, HOUR = 0x5EED1E55, 48 * MS, 3600
MARK = {"tag": f"{TAG:#x}", "step_seconds": 0.048}

pytestmark = pytest.mark.usefixtures("in_tmp_path")


@pytest.fixture
def log(key, in_tmp_path):
    """The flow was marked at T0, with a key that has since been replaced."""
    Path("keys").mkdir()
    key.save("keys/key.~1~")
    (newer := Key(bytes(32))).save("keys/key")
    Path("keys/ipdmark.toml").write_text("[mark]")
    decoy = {**MARK, "key_id": key.id, "src_ip": "192.0.2.66"}  # the same tag, at a time that a wrong clock suggests
    return (
        start(0, **MARK, key_id=key.id)
        + end(0, 30, **MARK, key_id=key.id)
        + end(400, 500, **decoy)
        + end(2 * HOUR, 3 * HOUR, **decoy)
        + start(48 * HOUR, key_id=newer.id)
    )


def capture(key, ahead):
    rng = np.random.default_rng(0)
    marked, plain = (T0 + rng.gamma(4, 20 * MS, 350).astype(np.int64).cumsum() for _ in range(2))
    marked = ipdmark.embed(marked, key, TAG, Policy(STEP)).releases + rng.normal(0, MS, 350).astype(np.int64)
    packets = [
        (time + ahead * 10**9, udp(port)) for port, times in ((1, marked), (2, plain)) for time in times.tolist()
    ]
    Path("complaint.pcap").write_bytes(pcap(sorted(packets)))


def asked(*logs, words=(), as_json=True):
    return trace(*logs, options=["--capture", "complaint.pcap", "--keys", "keys", *words, *["--json"] * as_json])


@pytest.mark.parametrize(
    ("ahead", "words"),
    [
        (0, []),
        (420, []),
        (2 * HOUR + 420, []),
        (-5 * HOUR - 45 * 60, []),
        (-40 * HOUR, ["--clock-offset", "-40h", "--window", "5s"]),
    ],
)
def test_the_origin_is_named_whatever_the_clock(key, log, ahead, words):
    capture(key, ahead)
    (found,), _ = asked(log, words=words)
    assert (found["status"], found["key_id"], found["step_seconds"]) == ("attributed", key.id, 0.048)
    assert (found["seen"]["host"], found["seen"]["src_port"]) == ("complaint.pcap", 1)
    assert [origin["src_ip"] for origin in found["origins"]] == ["192.0.2.10"]
    assert found["clock_offset_seconds"] == pytest.approx(ahead, abs=0.1)
    assert found["false_alarm"] <= 1e-9


def test_trying_other_zones_is_paid_for_in_the_bound(key, log, monkeypatch):
    def noting_decoder(marks, false_alarm, *given, **more):
        allowances.append(false_alarm)
        return Decoder(marks, false_alarm, *given, **more)

    allowances = []
    monkeypatch.setattr("ipdmark._trace.capture.Decoder", noting_decoder)
    Path("complaint.pcap").write_bytes(pcap([(T0, udp())]))
    found, warnings = asked(start(-15 * HOUR, **MARK, key_id=key.id))
    assert found == [] and "other time zones are tried" in warnings
    assert len(allowances) == 57 and sum(allowances) == pytest.approx(1e-9)


def test_the_operators_own_sightings_of_that_mark_lead_up_to_it(key, log):
    capture(key, -420)
    seen = detection(10, **MARK, key_id=key.id, sensor="border") + detection(410, **MARK, key_id=key.id)
    table, _ = asked(log, seen, words=["--html", "report.html"], as_json=False)
    path = table.partition("Paths.")[2]
    assert path.index("at border") < path.index("at complaint.pcap") and "192.0.2.66" not in table
    assert "its clock is -7min from the router's" in table
    assert hashlib.sha256(Path("complaint.pcap").read_bytes()).hexdigest() in Path("report.html").read_text()


def test_what_is_missing_is_named(key, log):
    capture(key, 20 * HOUR)
    with pytest.raises(Error, match="the logs hold no mark from 2027-01-15 13:44:00 to"):
        asked(log)
    capture(Key(b"x" * 32), 0)
    found, warnings = asked(log, words=["--clock-offset", "0", "--window", "5s"])
    assert found == [] and "UDP 192.0.2.1:1 > 198.51.100.7:53 kept to a step's grid" in warnings
    Path("keys/key.~1~").unlink()
    with pytest.raises(Error, match=f"made with key {key.id}, which is not among those given"):
        asked(log)


def test_the_key_of_a_case_is_never_asked_for(key, log):
    capture(key, 0)
    held = challenge_start(0, case="c1", key_id="feedc0de") + challenge_end(0, 30, case="c1", key_id="feedc0de")
    (finding,), warnings = asked(log + held, words=["--clock-offset", "0", "--window", "5s"])
    assert finding["status"] == "attributed" and not warnings
    with pytest.raises(Error, match="no mark but those of cases"):
        asked(held)


def challenged_capture(key, ahead):
    """Flow 1 is held. Flow 2 is not, and waits behind each release for up to 40 ms. Flow 3 takes another way."""
    rng = np.random.default_rng(0)
    held, queued, plain = (T0 + rng.exponential(20 * MS, 1200).astype(np.int64).cumsum() for _ in range(3))
    held = ipdmark.embed(held, key, TAG, Challenge(400 * MS)).releases
    latest_release = np.r_[0, held][held.searchsorted(queued)]
    flows = enumerate([held, np.maximum(queued, latest_release + 40 * MS), plain], 1)
    packets = [(time + 10 * MS + round(ahead * 10**9), udp(port)) for port, times in flows for time in times.tolist()]
    Path("complaint.pcap").write_bytes(pcap(sorted(packets)))
    mark = {"tag": MARK["tag"], "key_id": key.id, "src_ip": "192.0.2.77"}
    return challenge_start(0, **mark) + challenge_end(0, 30, **mark) + challenge_start(0, tag=1, key_id=key.id)


@pytest.mark.parametrize(
    ("ahead", "words", "clock_error", "cautions"),
    [
        (0, [], 0.005, ["unchecked_clock"]),
        (-HOUR, [], 0.005, ["unchecked_clock"]),
        (419.98, ["--clock-offset", "7min", "--clock-error", "20ms"], 0.02, []),
    ],
)
def test_a_challenge_is_proven_from_a_capture_and_its_bystander_is_not(key, log, ahead, words, clock_error, cautions):
    (proven, sighted), _ = asked(log, challenged_capture(key, ahead), words=words)
    assert (proven["status"], proven["seen"]["src_port"], proven["cautions"]) == ("attributed", 1, cautions)
    assert [origin["src_ip"] for origin in proven["origins"]] == ["192.0.2.77"]
    assert proven["challenge"]["clock_error_seconds"] == clock_error and proven["false_alarm"] <= 1e-9
    assert (sighted["status"], sighted["seen"]["src_port"], sighted["origins"]) == ("sighting", 2, [])


def test_why_a_challenge_does_not_show_is_named(key, log):
    challenges = challenged_capture(key, ahead=-7)
    found, warnings = asked(challenges, words=["--clock-offset", "0"])
    assert found == [] and "no flow followed a challenge, which clears nobody" in warnings
    with pytest.raises(Error, match="a hold of 400ms, which leaves nothing to prove at a --clock-error of 200ms"):
        asked(challenges, words=["--clock-error", "200ms"])


def test_a_capture_is_read_into_flows(key):
    capture(key, 0)
    flows = ipdmark.read_flows(Path("complaint.pcap"))
    assert {flow: [each.tag for each in ipdmark.decode(times, key, STEP)] for flow, times in flows.items()} == {
        udp_flow(1): [TAG],
        udp_flow(2): [],
    }
