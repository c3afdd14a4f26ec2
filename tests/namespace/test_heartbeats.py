"""What the real daemons log of their own lives."""

import json

from lab import daemons
from lab.host import wait_for
from lab.traffic import Stream
from tests.namespace.checks import TAG, crash

PACKETS = 30


def beats(daemon):
    return [event["heartbeat"] | {"timestamp": event["timestamp"]} for event in daemon.events("heartbeat")]


def test_both_daemons_say_when_they_watched_and_a_crash_leaves_no_mark_open(lab):
    selectors = [{"destination_port": 5001, "tag": TAG}, {"destination_port": 5002, "challenge": "100ms"}]
    router = daemons.embedder(lab, selectors).start()
    missing = str(router.folder / "missing.jsonl")
    monitor = daemons.detector(lab, sensor="dmz", challenge="100ms", expect_log=missing, filter="udp").start()
    for port in (5001, 5002):
        Stream(lab, port, count=PACKETS).wait()
    wait_for(lambda: monitor.metric("packets_total") >= 2 * PACKETS, "the packets")
    monitor.mark["step"] = "20ms"
    monitor.reload()
    monitor.stop()

    start, reloaded, stop = beats(monitor)
    assert [each["state"] for each in (start, reloaded, stop)] == ["start", "reload", "stop"]
    assert (reloaded["since"], stop["since"]) == (start["timestamp"], reloaded["timestamp"])
    assert (start["packets"], reloaded["packets"], stop["packets"]) == (0, 2 * PACKETS, 0)
    assert (reloaded["steps_seconds"], stop["steps_seconds"]) == ([0.012], [0.02])
    assert stop.items() >= {"key_id": lab.key.id, "sensor": "dmz", "holds_seconds": [0.1], "drops": 0}.items()
    assert (reloaded["interfaces"], reloaded["troubles"]) == (["eth0"], ["unreadable_log"])
    assert json.loads(monitor.event_log.read_text().splitlines()[-1])["event_type"] == "summary"

    kept = router.folder / "status.sock.selectors.json.marks"
    wait_for(lambda: kept.exists() and kept.read_text().count("\n") == 2, "the open marks")
    crash(router)
    router.start().stop()
    starts = [(event["dest_port"], event["timestamp"], "crash") for event in router.events("mark_start")]
    ends = [
        (event["dest_port"], *map(event["mark_end"].get, ("start", "reason"))) for event in router.events("mark_end")
    ]
    assert len(starts) == 2 and ends == starts and not kept.exists()
    assert [(each["state"], each["key_id"]) for each in beats(router)] == [
        (state, lab.key.id) for state in ("start", "start", "stop")
    ]
