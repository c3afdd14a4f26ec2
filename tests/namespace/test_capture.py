"""Live capture on each kind of interface."""

import os
import signal
import socket
import struct

import pytest

from ipdmark import Key
from lab import daemons
from lab.host import wait_for
from lab.network import MONITOR, TUN, open_tap
from lab.traffic import Stream
from tests.namespace.checks import ETHERNET_HEADER, MACS, TAG, decodes
from tests.unit.captures import udp

A_MINUTE_OF_BLOCKS = 192  # MiB, since the ring closes a block of 128 KiB every 40 ms, however empty

pytestmark = pytest.mark.lab(jitter=None, nat=False)


def summary(detector):
    detector.stop()
    (event,) = detector.events("summary")
    return event["summary"]


def udp_flows(detector):
    return [flow for flow in detector.status()["flows"] if flow["proto"] == "UDP"]


def udp_packets(detector):
    return {flow["src_port"]: flow["packets"] for flow in udp_flows(detector)}


@pytest.mark.parametrize("interface", ["eth0", "any"])
@pytest.mark.parametrize(
    ("expression", "ports"),
    [(None, {1, 2, 3, 4}), ("udp", {1, 2, 4}), ("vlan 7", {2, 3}), ("vlan and vlan 8 and udp", {3}), ("not vlan", {1})],
)
def test_vlan_frames(lab, interface, expression, ports):
    detector = daemons.detector(lab, interface=interface, filter=expression, workers=2).start()
    sender = lab.router.socket(socket.AF_PACKET, socket.SOCK_RAW)
    headers = {1: b"", 2: b"\x81\0\0\7", 3: b"\x88\xa8\0\7\x81\0\0\x08", 4: b"\x81\0\0\x09"}
    vlans = {1: None, 2: [7], 3: [7, 8], 4: [9]}  # both by source port
    for port, header in headers.items():
        for number in range(10):
            sender.sendto(MACS + header + udp(port, number=number)[len(MACS) :], ("wan", 0))
    wait_for(lambda: udp_packets(detector) == dict.fromkeys(ports, 10), "every frame")
    assert all(flow.get("vlan") == vlans[flow["src_port"]] for flow in udp_flows(detector))


@pytest.mark.parametrize("interface", ["lo", "any"])
def test_loopback_counts_each_packet_once(lab, interface):
    detector = daemons.detector(lab, interface=interface, filter="udp port 5001").start()
    streams = [Stream(lab, port, gap=0.001, count=100, source=lab.monitor) for port in (5001, 5002)]
    assert all(stream.wait().intact for stream in streams)
    counts = summary(detector)
    assert (counts["packets"], counts["flows"]) == (100, 1)


@pytest.mark.parametrize("version", [4, 6])
def test_any_counts_a_forwarded_packet_once(lab, version):
    detector = daemons.detector(lab, host=lab.router, interface="any", filter="udp", workers=2).start()
    assert Stream(lab, 5001, version=version, gap=0.001, count=200).wait().intact
    assert summary(detector)["packets"] == 200


def test_a_tunnel_that_is_made_again_is_followed(lab):
    def make_tunnel():
        descriptor = open_tap(lab.monitor, "tun0", TUN)
        lab.monitor.configure("tun0")
        return descriptor

    def is_captured(port):
        os.write(tunnel, udp(port)[ETHERNET_HEADER:])
        return port in udp_packets(detector)

    tunnel = make_tunnel()
    detector = daemons.detector(lab, interface="tun0", filter="udp").start()
    for port in (1, 2):
        wait_for(lambda port=port: is_captured(port), "a packet")
        os.close(tunnel)
        tunnel = make_tunnel()
    os.close(tunnel)
    assert summary(detector)["flows"] == 2


def test_times_are_the_kernels(lab):
    """The detector is stopped while the packets come, so the time of reading says nothing."""
    daemons.embedder(lab, [{"destination_port": 5001, "tag": TAG}]).start()
    detector = daemons.detector(lab, filter="udp", buffer_mib=A_MINUTE_OF_BLOCKS).start()
    os.killpg(detector.process.pid, signal.SIGSTOP)
    stream = Stream(lab, 5001)
    assert decodes(lab) == TAG  # a busy host needs more packets, so another detector says when they are enough
    stream.finish()
    os.killpg(detector.process.pid, signal.SIGCONT)
    assert wait_for(detector.tags, "the tag") == [TAG]


def test_every_packet_is_read_or_reported_as_dropped(lab):
    detector = daemons.detector(lab, filter="udp", buffer_mib=1).start()
    os.killpg(detector.process.pid, signal.SIGSTOP)
    lab.monitor.socket(socket.AF_INET, socket.SOCK_DGRAM).bind((MONITOR[4], 5002))
    sender = lab.inside.socket(socket.AF_INET, socket.SOCK_DGRAM)
    flood = 10_000  # packets, more than the buffer holds
    for number in range(flood):
        sender.sendto(struct.pack("I250x", number), (MONITOR[4], 5002))
    os.killpg(detector.process.pid, signal.SIGCONT)
    drops = wait_for(lambda: detector.metric("capture_drops_total"), "the drops")
    assert 0 < summary(detector)["packets"] == flood - drops


def test_a_reload_adds_a_key_and_a_bad_one_changes_nothing(lab):
    Key.generate().save(lab.folder / "old")
    daemons.embedder(lab, [{"destination_port": 5001, "tag": 1}]).start()
    detector = daemons.detector(lab, key_file=lab.folder / "old").start()
    Stream(lab, 5001)
    wait_for(lambda: "wrong_key_or_clock" in [flow["cause"] for flow in detector.status()["flows"]], "a diagnosis")
    detector.settings["also"] = [{"key_file": lab.key_file, "step": "12"}]
    detector.reload()
    assert detector.metric("config_last_reload_successful") == 0
    detector.settings["also"][0]["step"] = "12ms"
    detector.reload()
    assert wait_for(detector.tags, "the tag") == ["0x00000001"]
    assert detector.metric("undecoded_flows_total", cause="wrong_key_or_clock") == 1
    needed = next(flow["needed_bits"] for flow in detector.status()["flows"] if flow["tag"])
    assert needed > 73, "a new flow would need about 69 bits, but this one has had most of its allowance"


def test_a_routers_log_is_followed_through_rotation_and_a_reload_keeps_what_flows_have_shown(lab):
    log = lab.folder / "router.jsonl"
    detector = daemons.detector(lab, workers=2, expect_log=log).start()
    wait_for(lambda: detector.metric("unreadable_logs") == 1, "the log to be missed")
    marker = daemons.embedder(lab, [{"destination_port": "5001-5002"}], events=log, idle_timeout="1s").start()
    for port in (5001, 5002):
        stream = Stream(lab, port)
        wait_for(lambda port=port: detector.tags(port), "the tag")
        assert detector.metric("unreadable_logs") == 0
        if port == 5001:
            log.rename(f"{log}.1")
            log.touch()
            stream.finish()
    assert [event["detection"]["expected"] for event in detector.events("detection")] == [True, True]
    wait_for(lambda: detector.metric("expected_tags") == 1, "the first mark to be forgotten")
    assert detector.log().count(f"cannot read {log}") == 1

    detector.settings |= {"expect": [1, 2, 3], "expect_log": None}
    detector.reload()
    wait_for(lambda: detector.metric("expected_tags") == 3, "the new tags")
    stream.go_on(200)
    marker.stop()
    assert summary(detector)["detections"] == 2


@pytest.mark.parametrize(
    ("prefix", "interface", "cause"),
    [([], "eth9", "this host has lo, eth0"), (["setpriv", "--bounding-set", "-net_raw"], "eth0", "CAP_NET_RAW")],
)
def test_a_capture_that_cannot_start_gives_one_line(lab, prefix, interface, cause):
    done = lab.monitor.run(*prefix, *daemons.detector(lab, interface=interface).command, check=False)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and cause in line
