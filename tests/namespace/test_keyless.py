"""Both daemons with no [mark] in their configs."""

import socket

from lab import daemons
from lab.host import wait_for
from lab.network import MONITOR, Lab


def test_the_daemons_run_with_no_key_and_a_reload_adds_or_drops_one(lab: Lab) -> None:
    embedder, detector = daemons.embedder(lab, []), daemons.detector(lab)
    mark = embedder.mark
    for daemon in (embedder, detector):
        assert "NTP" not in daemon.keyless().start().log()
        assert daemon.status()["flow_count"] == 0
    selecting = "add", "--source", "192.0.2.1", "--for", "1min", "--name", "one"
    refused = embedder.select(*selecting, check=False)
    assert refused.returncode
    assert "ipdmark keygen" in refused.stderr

    def send() -> None:
        before = detector.metric("packets_total")
        with lab.inside.entered(), socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.sendto(b"hello", (MONITOR[4], 9))
        wait_for(lambda: detector.metric("packets_total") > before, "the packet")

    send()
    assert detector.metric("flows") == 0
    for daemon in (embedder, detector):
        daemon.mark = mark
        daemon.reload()
    embedder.select(*selecting)
    wait_for(lambda: send() or detector.metric("flows"), "a flow")

    embedder.keyless().reload()
    assert "the old config stays: selector 'one' needs a key" in embedder.log()
    embedder.select("remove", "one")
    for daemon in (embedder, detector):
        daemon.keyless().reload()
        assert daemon.metric("config_last_reload_successful") == 1
    wait_for(lambda: not detector.metric("flows"), "the flows to end")
    embedder.stop()
    detector.stop()
