"""Live capture of what mirrors deliver: real VXLAN, several interfaces, copies, and workers that share it all."""

import os
import socket
from collections import Counter

import pytest

from ipdmark._daemon.devices import devices
from lab import daemons
from lab.host import wait_for
from lab.network import INSIDE, MONITOR, OUTSIDE, TUN, open_tap
from lab.traffic import Stream
from tests.namespace.checks import ETHERNET_HEADER, MACS
from tests.unit.captures import ARP, udp
from tests.unit.wrappers import WRAPPERS, datagram, ethernet, ip

TAG = "0x00000001"

pytestmark = pytest.mark.lab(jitter=None, nat=False)


def add_link(host, name, *words):
    host.run("ip", "link", "add", name, *words)
    host.configure(name)


def mirror(host, device, to):
    """Sends `to` a copy of all UDP for port 5001 that leaves by the device."""
    host.run("tc", "qdisc", "add", "dev", device, "clsact")
    match = "protocol ip u32 match ip dport 5001 0xffff"
    command = f"tc filter add dev {device} egress {match} action mirred egress mirror dev {to}"
    return host.run(*command.split(), check=False)


def test_a_mirror_over_a_real_vxlan_device(lab):
    router = lab.router
    add_link(router, "vx", "type", "vxlan", "id", 42, "remote", MONITOR[4], "dstport", 4791, "srcport", 50000, 50001)
    if mirror(router, "wan", "vx").returncode:  # on a kernel with no such action, the flow is routed through instead
        router.run("ip", "route", "add", MONITOR[4], "dev", "vx", "table", 9)
        router.run("ip", "rule", "add", "iif", "lan", "table", 9)
        router.run("ip", "neigh", "add", MONITOR[4], "lladdr", "02:00:00:00:00:09", "dev", "vx")
    daemons.embedder(lab, [{"destination_port": 5001, "tag": 1}]).start()
    detector = daemons.detector(lab, filter="udp port 4791", tunnel_ports="vxlan=4791", workers=2).start()
    Stream(lab, 5001)
    wait_for(lambda: detector.tags(5001), "the tag")
    (event,) = (event for event in detector.events("detection") if "tunnel" in event)
    assert (event["src_ip"], event["detection"]["tag"]) == (INSIDE[4], TAG)
    assert event["tunnel"] == {"type": "VXLAN", "depth": 1, "src_ip": OUTSIDE[4], "dest_ip": MONITOR[4], "id": 42}
    shown = lab.monitor.run(daemons.BIN / "ipdmark", "status", "--socket", detector.settings["status_socket"]).stdout
    assert f":5001 in VXLAN 42 ({OUTSIDE[4]} > {MONITOR[4]})" in shown


def packets_by_flow(detector):
    """How many flows there are of each (protocol, source port, whether in a tunnel, count of packets)."""
    counts = Counter()
    for flow in detector.status()["flows"]:
        if flow["proto"] != "IPv6-ICMP":
            counts[flow["proto"], flow.get("src_port"), "tunnel" in flow, flow["packets"]] += 1
    return counts


def test_workers_keep_every_flow_whole(lab):
    detector = daemons.detector(lab, workers=3).start()
    sender = lab.router.socket(socket.AF_PACKET, socket.SOCK_RAW)
    six = "2001:db8::1", "2001:db8::ffff:2"
    for number in range(5):
        for port in range(1, 21):
            inner = udp(port, number=number)[ETHERNET_HEADER:]
            body = datagram(100 + port, 9, bytes([number]) * 20)
            packets = [WRAPPERS[name].around(inner, number=20 * number + port) for name in ("gre", "vxlan")]
            packets += [
                ip(socket.IPPROTO_UDP, body),
                ip(socket.IPPROTO_TCP, body),
                ip(socket.IPPROTO_UDP, body, *six),
                ip(socket.IPPROTO_TCP, body, *six),
                ip(socket.IPPROTO_ESP, body, f"10.0.0.{port}"),
            ]
            for packet in packets:
                sender.sendto(ethernet(packet), ("wan", 0))
    wanted = Counter({("GRE", None, False, 100): 1, ("UDP", 50000, False, 100): 1, ("ESP", None, False, 5): 20})
    for port in range(1, 21):
        wanted += {("UDP", port, True, 5): 2, ("UDP", 100 + port, False, 5): 2, ("TCP", 100 + port, False, 5): 2}
    wait_for(lambda: packets_by_flow(detector) == wanted, "every flow, each in one piece")
    assert detector.metric("skipped_packets_total", reason="duplicate") == 0


def test_several_interfaces_are_read_as_one_and_others_are_not(lab):
    daemons.embedder(lab, [{"destination_port": 5001, "tag": 1}]).start()
    monitor = lab.monitor
    tun, unnamed = open_tap(monitor, "tun0", TUN), open_tap(monitor, "tun1", TUN)
    for name, descriptor in (("tun0", tun), ("tun1", unnamed)):
        lab.callback(os.close, descriptor)
        monitor.configure(name)
    detector = daemons.detector(lab, interface=None, filter="udp")
    detector.command += ["--interface", "eth0", "--interface", "tun0"]
    detector.start()
    os.write(unnamed, udp(1)[ETHERNET_HEADER:])
    os.write(tun, udp(2)[ETHERNET_HEADER:])
    os.write(tun, ip(socket.IPPROTO_TCP, bytes(20)))
    Stream(lab, 5001)
    assert wait_for(detector.tags, "the tag") == [TAG]
    assert sorted(flow["dest_port"] for flow in detector.status()["flows"]) == [53, 5001]
    assert ("UDP", 2, False, 1) in packets_by_flow(detector)
    assert "promiscuity 1" in monitor.run("ip", "-d", "link", "show", "eth0").stdout
    monitor.run("ip", "link", "set", "tun0", "down")
    wait_for(lambda: detector.metric("errors_total", reason="link_down") == 1, "the link to be missed")


def test_both_sides_of_a_router_count_once(lab):
    detector = daemons.detector(lab, host=lab.router, interface=["lan", "wan"], filter="udp").start()
    assert Stream(lab, 5001, gap=0.001, count=200).wait().intact
    wait_for(lambda: detector.metric("skipped_packets_total", reason="duplicate") == 200, "the copies")
    assert [flow["packets"] for flow in detector.status()["flows"]] == [200] == [detector.metric("packets_total")]


def test_a_link_that_is_mostly_skipped_says_so_once(lab):
    detector = daemons.detector(lab, workers=2).start()
    sender = lab.router.socket(socket.AF_PACKET, socket.SOCK_RAW)
    for _ in range(2000):
        sender.sendto(MACS + b"\x88\xb5" + ARP[ETHERNET_HEADER:], ("wan", 0))
    wait_for(lambda: detector.metric("skipped_packets_total", reason="not_ip") == 2000, "every frame")
    detector.stop()
    (line,) = (line for line in detector.log().splitlines() if "SKIPPED" in line)
    assert "ethertype_0x88b5" in line
    assert detector.events("summary")[0]["summary"]["not_ip_types"] == {"ethertype_0x88b5": 2000}


@pytest.mark.parametrize(("interface", "warned"), [("any", True), ("br0", True), ("lo", False)])
def test_offloads_are_looked_for_on_the_devices_that_feed_the_capture(lab, interface, warned):
    add_link(lab.monitor, "br0", "type", "bridge")
    lab.monitor.run("ip", "link", "set", "eth0", "master", "br0")
    lab.monitor.run("ethtool", "-K", "eth0", "gro", "on")
    assert ("ethtool -K eth0 gro off" in daemons.detector(lab, interface=interface).start().log()) == warned


def test_devices_are_listed_with_their_masters_and_ports(lab):
    add_link(lab.monitor, "br0", "type", "bridge")
    lab.monitor.run("ip", "link", "add", "vx", "master", "br0", "type", "vxlan", "id", 1, "dstport", 4791)
    with lab.monitor.entered():
        found = {device.name: device for device in devices()}
    assert found["vx"][2:7] == (found["br0"].number, None, "vxlan", 4791, False)
    assert (found["eth0"].parent, found["eth0"].is_up) == (None, True)
