"""Marking by turns, and floods of new flows, under numbered traffic."""

import socket
import time

import pytest

from bench.load import PORT, Flood
from lab import daemons
from lab.host import wait_for
from lab.network import INSIDE, MONITOR
from lab.traffic import PORTLESS, Stream
from tests.namespace.checks import TAG, decodes, nft, packets_by_port

SO_RCVBUFFORCE = 33
BY_TURNS = {"source": [INSIDE[4], INSIDE[6]], "protocol": ["udp", "tcp", PORTLESS], "tag": TAG}


def seen(marker):
    return sum(flow["packets"] for flow in marker.status()["flows"])


def goes_on_unseen(marker, stream):
    before = seen(marker)
    stream.go_on(40)
    return seen(marker) == before


@pytest.mark.parametrize(("kind", "version"), [("udp", 6), ("tcp", 4), ("portless", 4)])
@pytest.mark.both_engines
def test_a_resting_flow_goes_back_to_the_kernel_and_returns(lab, embedder, kind, version):
    marker = embedder([{**BY_TURNS, "mark_for": "1s", "rest_for": "3s"}], idle_timeout="1s").start()
    stream = Stream(lab, 5001, kind, version, gap=0.004, count=30_000)
    for _ in range(2):
        wait_for(lambda: marker.metric("held_packets"), "a turn of marking")
        wait_for(lambda: goes_on_unseen(marker, stream), "a rest")
        assert [flow["resting"] for flow in marker.status()["flows"]] == [True]
    assert not marker.events("mark_end"), "a resting flow is not idle"
    assert stream.finish().intact
    (start,) = (event["mark_start"] for event in marker.events("mark_start"))
    assert (start["mark_for_seconds"], start["rest_for_seconds"]) == (1, 3)
    wait_for(lambda: marker.events("mark_end"), "the flow to end")


@pytest.mark.usefixtures("one_cpu")
@pytest.mark.parametrize("fragments", [False, True], ids=["whole", "some in fragments"])
@pytest.mark.lab(jitter=None, nat=False)
def test_no_change_of_state_reorders_packets_that_come_back_to_back(lab, embedder, fragments):
    """A queued packet would be overtaken at once by the next of its burst."""
    selector = {**BY_TURNS, "mark_for": "100ms", "rest_for": "200ms"}
    marker = embedder([selector], priority=0, backlog=20_000).start()
    receiver = lab.monitor.socket(socket.AF_INET, socket.SOCK_DGRAM)
    receiver.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 64 << 20)
    receiver.bind(("", 5001))
    receiver.settimeout(10)
    sender = lab.inside.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sender.connect((MONITOR[4], 5001))
    count = 20_000
    for number in range(count):
        size = 3000 if fragments and number % 500 == 7 else 4
        sender.send(number.to_bytes(4).ljust(size))
        if number % 20 == 0:
            time.sleep(0.003)
    assert [int.from_bytes(receiver.recv(4)) for _ in range(count)] == list(range(count))
    assert seen(marker) < 0.8 * count


@pytest.mark.usefixtures("one_cpu")
@pytest.mark.both_engines
def test_offloaded_packets_stay_whole_only_while_some_selector_rests(lab, embedder):
    marker = embedder([{**BY_TURNS, "mark_for": "1h", "rest_for": "1s"}]).start()
    assert Stream(lab, 5001, "tcp", size=30_000, count=50).wait().intact
    marker.settings["select"][0] |= {"mark_for": None, "rest_for": None}
    marker.reload()
    assert Stream(lab, 5002, "tcp", size=30_000, count=50).wait().intact
    packets = packets_by_port(marker)
    assert packets[5001] < 700 and packets[5002] > 1000


def test_a_reload_or_a_flush_brings_a_resting_flow_back(lab, embedder):
    marker = embedder([{**BY_TURNS, "mark_for": "100ms", "rest_for": "1h"}]).start()
    stream = Stream(lab, 5001, gap=0.01)
    wait_for(lambda: goes_on_unseen(marker, stream), "a rest")
    before = seen(marker)
    nft(lab, "delete table ip ipdmark_1978")
    wait_for(lambda: seen(marker) > before and goes_on_unseen(marker, stream), "the rest to go on")
    marker.settings["select"][0] |= {"mark_for": "1h", "rest_for": "1s"}
    marker.reload()
    assert decodes(lab) == TAG and stream.finish().intact


@pytest.mark.lab(jitter=None, nat=False)
def test_a_scan_fills_neither_the_table_nor_the_log_and_other_flows_are_marked_meanwhile(lab):
    marker = daemons.embedder(lab, [{"source": "192.0.2.0/24", "tag": TAG}], max_flows=10_000).start()
    established, flood = Stream(lab, 5001), Flood(lab)
    established.go_on(5)
    scan = flood.start(60_000, 5000, 12, order="turns")
    wait_for(lambda: marker.metric("unmarked_packets_total", reason="flow_rate") > 5000, "the scan")
    late = Stream(lab, 5002)
    assert decodes(lab) == decodes(lab, port=5002) == TAG
    scan.terminate()
    assert established.finish().intact and late.finish().intact
    assert sum(event["dest_port"] == PORT for event in marker.events("mark_start")) < 5000
    assert marker.metric("unmarked_packets_total", reason="flow_limit") == 0
