"""The live detector under a real router's challenges."""

import socket
import time

from lab import daemons
from lab.host import wait_for
from lab.network import MONITOR
from lab.traffic import Stream


def details(detector, port):
    return [event["detection"] for event in detector.events("detection") if event.get("dest_port") == port]


def test_workers_prove_a_flow_and_short_connections_beside_the_lattice(lab):
    selectors = [{"destination_port": "5001-5002", "challenge": "400ms"}, {"destination_port": 5003, "tag": 1}]
    embedder = daemons.embedder(lab, selectors).start()
    detector = daemons.detector(lab, challenge="400ms", expect_log=embedder.event_log, workers=2).start()
    for port in (5001, 5003, 5004):
        Stream(lab, port)

    def send_from_a_new_port():
        with lab.inside.entered(), socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.sendto(b"x" * 200, (MONITOR[4], 5002))
        time.sleep(0.05)
        return all(details(detector, port) for port in (5001, 5002, 5003))

    wait_for(send_from_a_new_port, "two proofs and a tag", 90)
    (tag,) = (each["mark_start"]["tag"] for each in embedder.events("mark_start") if each["dest_port"] != 5003)
    (flow,), (group,), (marked,) = (details(detector, port) for port in (5001, 5002, 5003))
    assert (flow["tag"], flow["connections"], group["tag"], group["service_port"]) == (tag, 1, tag, 5002)
    assert (marked["scheme"], details(detector, 5004)) == ("lattice", [])

    wait_for(lambda: detector.metric("sightings_total") >= 2, "the figures")
    assert (detector.metric("challenges", state="read"), detector.metric("shed_challenge_work_total")) == (1, 0)
    sockets = [word for each in (embedder, detector) for word in ("--socket", each.settings["status_socket"])]
    shown = lab.monitor.run(daemons.BIN / "ipdmark", "status", *sockets).stdout
    assert "challenged" in shown and shown.count(" proven ") == 2


def test_a_detector_that_reads_no_challenges_says_so_until_it_is_reloaded(lab):
    embedder = daemons.embedder(lab, [{"destination_port": 5001, "challenge": "400ms"}]).start()
    detector = daemons.detector(lab, expect_log=embedder.event_log).start()
    Stream(lab, 5001)
    wait_for(lambda: any("set `challenge`" in each for each in detector.status()["warnings"]), "the warning")
    assert detector.log().count("set `challenge`") == 1 == detector.metric("challenges", state="unread")
    detector.settings["challenge"] = "400ms"
    detector.reload()
    wait_for(lambda: details(detector, 5001), "the proof", 90)
