"""Challenges on a real router: packets wait for their gates, and nothing that ends or changes one harms them."""

import json
import socket
import struct
import time
from contextlib import suppress
from functools import cached_property

import numpy as np
import pytest

from ipdmark._mark.challenge.gates import Gates
from ipdmark._mark.challenge.release import releases
from ipdmark._text.units import MILLISECOND, SECOND
from ipdmark.embedder._firewall import openers
from ipdmark.embedder._firewall.survey import survey
from lab import daemons
from lab.host import wait_for
from lab.network import INSIDE, MONITOR
from lab.traffic import Recording, Stream
from tests.namespace.checks import QUEUE, TAG, TUNNELLED, iptables, nft, our_rules, tunnel

CHALLENGE = {"challenge": "200ms"}
LONG = {"challenge": "2s"}  # whose gates are so rare that packets are almost always held
CLOCK_READING = MILLISECOND  # the error in turning monotonic time into wall-clock time

pytestmark = pytest.mark.lab(jitter=None)


class Wires:
    """What comes to the router and what leaves it."""

    def __init__(self, lab, expression):
        self._lab = lab
        self._recordings = [Recording(lab, lab.router, side, expression) for side in ("lan", "wan")]

    @cached_property
    def _sides(self):
        """This ends the recordings."""
        return [each.flows() for each in self._recordings]

    def assert_held_for(self, start, *ports):
        """Those flows' packets all waited for the gates of this `mark_start`, and most no longer than that."""
        details = start["mark_start"]
        gates = Gates(self._lab.key, int(details["tag"], 16), round(details["hold_seconds"] * SECOND))
        for port in ports:
            came, left = (
                np.sort(np.concatenate([times for flow, times in side.items() if is_named(flow, port, start)]))
                for side in self._sides
            )
            soonest, latest = (releases(gates, came + error) for error in (-CLOCK_READING, gates.hold // 20))
            assert (left > soonest - CLOCK_READING).all() and np.median(left - latest) < gates.hold / 10, port


def is_named(flow, port, start):
    return flow.destination_port == port and flow.source.version == (6 if ":" in start["src_ip"] else 4)


def burst(lab, port, count=5):
    """A new UDP flow, all of which reaches the router while its first packet is held."""
    return Stream(lab, port, gap=0, count=count)


def ping(lab, count):
    """Sends them at once. Gives a way to list the replies' numbers."""
    raw = lab.inside.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP)
    request, identifier = 8, 7
    for number in range(count):
        checksum = 0xFFFF - (request << 8) - identifier - number
        raw.sendto(struct.pack("!BBHHH", request, 0, checksum, identifier, number), (MONITOR[4], 0))
    raw.settimeout(5)
    return lambda: [int.from_bytes(raw.recv(100)[-2:]) for _ in range(count)]


def details(marker, kind):
    return [event[kind] for event in marker.events(kind)]


@pytest.mark.usefixtures("one_cpu")
@pytest.mark.both_engines
def test_each_host_waits_for_its_own_gates_from_its_first_packet_beside_the_lattice(lab, embedder):
    marker = embedder([{"destination_port": 5009, "tag": TAG}, {"source": list(INSIDE.values()), **CHALLENGE}]).start()
    wires = Wires(lab, "dst portrange 5001-5004")
    streams = [
        Stream(lab, port, kind, version, count=60)
        for port, kind, version in [(5001, "udp", 4), (5002, "tcp", 4), (5003, "udp", 6), (5004, "tcp", 6)]
    ]
    streams.append(Stream(lab, 5009, count=60))
    deliveries = [stream.wait() for stream in streams]
    assert all(each.intact for each in deliveries), deliveries
    assert [len(stream.sources) for stream in streams if stream.kind == "udp"] == [1, 1, 1], "NAT kept each port"

    status = marker.status()
    starts = {event["src_ip"]: event for event in marker.events("mark_start") if event["format_version"] == 2}
    wires.assert_held_for(starts[INSIDE[4]], 5001, 5002)
    wires.assert_held_for(starts[INSIDE[6]], 5003, 5004)
    assert [flow["dest_port"] for flow in status["flows"]] == [5009], "a challenge keeps no flows"
    tags = {each["src_ip"]: each["tag"] for each in status["challenges"]}
    assert tags == {host: start["mark_start"]["tag"] for host, start in starts.items()} and len(set(tags.values())) == 2
    assert marker.metric("challenges") == 2 and marker.metric("overflows_total") == 0
    assert marker.metric("dwell_seconds_count", selector="s1") >= sum(each["packets"] for each in status["challenges"])

    marker.stop()
    ends = details(marker, "mark_end")
    assert sorted(end["scheme"] for end in ends) == ["challenge", "challenge", "lattice"]
    for end in (end for end in ends if end["scheme"] == "challenge"):
        assert (end["reason"], end["per"], end["hold_seconds"], end["overflows"]) == ("stop", "host", 0.2, 0)
        assert end["packets"] > 60 and 0.03 < end["mean_dwell_seconds"] < end["max_dwell_seconds"] <= 0.2
    assert not our_rules(lab)


def test_with_no_step_each_flow_gets_its_own_gates_and_ends_when_idle(lab, embedder):
    marker = embedder([{"protocol": "udp", "in_interface": "la+", **CHALLENGE, "per": "flow"}], None, idle_timeout="1s")
    marker.start()
    wires = Wires(lab, "udp")
    assert all(stream.wait().intact for stream in [Stream(lab, port, count=30) for port in (5001, 5002)])
    for start in marker.events("mark_start"):
        wires.assert_held_for(start, start["dest_port"])
    refused = marker.select("add", "--source", INSIDE[4], "--for", "1min", check=False)
    assert refused.returncode == 2 and "mark.step is missing" in refused.stderr
    wait_for(lambda: len(marker.events("mark_end")) == 2, "both challenges to end")
    ends = details(marker, "mark_end")
    assert [(end["reason"], end["packets"]) for end in ends] == [("idle", 30)] * 2
    assert ends[0]["tag"] != ends[1]["tag"] and marker.metric("challenges") == 0


def test_packets_behind_a_held_first_one_keep_its_port_unless_nat_goes_by_chance_and_then_it_passes(lab):
    marker = daemons.embedder(lab, [{"source": INSIDE[4], **CHALLENGE}]).start()
    replies, flow = ping(lab, 5), burst(lab, 5001)
    assert flow.wait().intact and len(flow.sources) == 1 and replies() == [0, 1, 2, 3, 4]
    pings_pass = socket.IPPROTO_ICMP not in openers._merged_protocols(4)
    assert marker.metric("unmarked_packets_total") == pings_pass and not marker.status()["warnings"]

    iptables(lab, "-t nat -I POSTROUTING -o wan -j MASQUERADE --random-fully")
    wait_for(lambda: any("by chance" in each for each in marker.status()["warnings"]), "the warning")
    flow = burst(lab, 5002)
    assert flow.wait().intact and len(flow.sources) == 1
    assert marker.metric("unmarked_packets_total", reason="new_flow") == pings_pass + 1


@pytest.mark.lab(jitter=None, nat=False)
def test_each_way_in_which_a_firewall_goes_by_chance_is_noticed(lab):
    def varies(version):
        with lab.router.entered():
            return survey(QUEUE).around[version].varying

    for tool, version, address in (
        ("iptables", 4, "192.0.2.9"),
        ("ip6tables", 6, "::9"),
        ("iptables-legacy", 4, "192.0.2.9"),
    ):
        for chain, steady, by_chance in [
            ("POSTROUTING", "-j MASQUERADE", "--random"),
            ("POSTROUTING", f"-j SNAT --persistent --to-source {address}", "--random-fully"),
            ("PREROUTING", f"-j DNAT --to-destination {address}", "-m statistic --mode random --probability 0.5"),
        ]:
            for more in ("", by_chance):
                iptables(lab, f"-t nat -A {chain} {steady} {more}", tool=tool)
                assert varies(version) == bool(more), (tool, steady, more)
            iptables(lab, "-t nat -F", tool=tool)
    nft(lab, "table ip theirs { chain out { type nat hook postrouting priority 100; }; }")
    for rule, by_chance in [
        ("masquerade", False),
        ("masquerade random", True),
        ("snat to 192.0.2.9 persistent", False),
        ("snat to 192.0.2.9 fully-random", True),
        ("meta random < 7 masquerade", True),
    ]:
        nft(lab, f"flush chain ip theirs out; add rule ip theirs out {rule}")
        assert (varies(4), varies(6)) == (by_chance, False), rule


def test_the_printed_rules_hold_first_packets_too(lab):
    marker = daemons.embedder(lab, [{"source": list(INSIDE.values()), **CHALLENGE}], manage_firewall=False)
    for line in lab.router.run(*marker.command, "--check").stdout.splitlines():
        if line.startswith("#   ip"):
            lab.router.run(*line.split()[1:])
    marker.start()
    wires = Wires(lab, "dst portrange 5001-5002")
    streams = burst(lab, 5001), Stream(lab, 5002, "tcp", version=6, count=5)
    assert all(stream.wait().intact for stream in streams) and len(streams[0].sources) == 1
    starts = marker.events("mark_start")
    assert sorted(start["dest_port"] for start in starts) == [5001, 5002]
    for start in starts:
        wires.assert_held_for(start, start["dest_port"])


@pytest.mark.usefixtures("one_cpu")
@pytest.mark.both_engines
def test_order_holds_to_and_from_the_lattice_and_through_a_removal_a_reload_and_a_stop(lab, embedder):
    resting = {"destination_port": 5002, "mark_for": "100ms", "rest_for": "1h"}
    marker = embedder([{"destination_port": 5001}, resting], "48ms").start()
    streams = [Stream(lab, port, gap=0.003, count=100_000) for port in (5001, 5002, 5003)]

    def challenged(ports):
        wait_for(lambda: marker.metric("held_packets") > 30 * ports, "held packets")
        assert marker.metric("challenges") == 1 and len(marker.status()["flows"]) == 3 - ports

    def marked_by_the_lattice():
        wait_for(
            lambda: [flow["packets"] > 20 for flow in marker.status()["flows"] if "tag" in flow] == [True] * 2, "it"
        )

    marked_by_the_lattice()
    wait_for(lambda: "5002" in lab.router.run("nft", "list", "set", "ip", "ipdmark_1978", "resting").stdout, "a rest")
    marker.select("add", "--source", INSIDE[4], "--challenge", "2s", "--for", "1min")
    challenged(3)
    marker.select("remove", INSIDE[4])
    marked_by_the_lattice()

    marker.settings["select"].insert(0, {"name": "host", "source": INSIDE[4], **LONG})
    marker.reload()
    challenged(3)
    marker.settings["select"].insert(0, {"name": "first", "destination_port": 5003})
    marker.reload()
    wait_for(lambda: marker.status()["flows"], "the flow that was taken")
    challenged(2)
    marker.stop()

    deliveries = [stream.finish() for stream in streams]
    assert all(each.intact for each in deliveries), deliveries
    ends = [end for end in details(marker, "mark_end") if end["scheme"] == "challenge"]
    assert [end["reason"] for end in ends] == ["selector", "stop"]
    assert all(end["max_dwell_seconds"] <= 2 for end in ends)


def test_a_full_queue_leaves_at_once_and_in_order(lab, embedder):
    marker = embedder([{"source": INSIDE[4], **LONG}], max_held=64).start()
    stream = Stream(lab, 5001, gap=0.001, count=500)
    stream.go_on(400)
    marker.stop()
    assert stream.finish().intact
    (end,) = details(marker, "mark_end")
    assert end["overflows"] > 200 and end["mean_dwell_seconds"] < 0.2


def test_workers_share_a_hosts_one_challenge_and_a_scan_adds_nothing(lab):
    targets = [f"198.51.100.{host}" for host in range(10, 26)]
    lab.monitor.configure("eth0", *(f"{target}/24" for target in targets))
    marker = daemons.embedder(lab, [{"source": "192.0.2.0/24", **CHALLENGE}], workers=2).start()
    wires = Wires(lab, "udp dst port 5001")
    scanner = lab.inside.socket(socket.AF_INET, socket.SOCK_DGRAM)
    for target in targets:
        scanner.sendto(b"", (target, 5001))
    for port in range(10_000, 13_000):
        with suppress(OSError):
            scanner.sendto(b"", (MONITOR[4], port))
        if port % 100 == 0:
            time.sleep(0.01)  # lest a busy host overrun the backlog
    wait_for(lambda: marker.metric("packets_total") == 3016, "every packet to leave")
    queues = lab.router.run("cat", "/proc/net/netfilter/nfnetlink_queue").stdout.splitlines()
    assert all(int(queue.split()[-2]) for queue in queues), "both workers had packets"
    assert marker.status()["flow_count"] == 0 and marker.metric("unmarked_packets_total") == 0
    marker.stop()
    (start,), (end,) = marker.events("mark_start"), details(marker, "mark_end")
    assert end["packets"] == 3016
    wires.assert_held_for(start, 5001)


@pytest.mark.both_engines
def test_a_packet_that_enters_a_tunnel_is_held_once(lab, embedder):
    tunnel(lab, "vxlan", "id", "7", "dstport", "4789")
    lab.monitor.run("ip", "route", "add", INSIDE[4], "dev", "tunnel")
    marker = embedder([{"protocol": "udp", "destination_port": [5001, 4789], **CHALLENGE}]).start()
    assert Stream(lab, 5001, count=40, sink=(lab.monitor, TUNNELLED)).wait().intact
    packets = {challenge["src_ip"]: challenge["packets"] for challenge in marker.status()["challenges"]}
    assert packets.pop(INSIDE[4]) == 40
    assert sum(packets.values()) < 10, "a first gate that comes at once can be quicker than the main thread"
    assert marker.metric("unmarked_packets_total", reason="tunnel") > 0


def test_a_hold_above_the_budget_is_refused_wherever_it_is_asked_for(lab):
    marker = daemons.embedder(lab, [], challenge_budget="1s").start()
    refused = marker.select("add", "--source", INSIDE[4], "--challenge", "1001ms", "--for", "1min", check=False)
    assert refused.returncode == 2 and "challenge_budget allows at most 1s" in refused.stderr
    for host, hold in ((INSIDE[4], "1s"), (INSIDE[6], "400ms")):
        marker.select("add", "--source", host, "--challenge", hold, "--for", "1min")
    assert "challenge 400ms" in " ".join(marker.select("list").stdout.split())

    marker.settings["challenge_budget"] = "500ms"
    marker.reload()
    assert "the old config stays" in marker.log() and "allows at most 500ms" in marker.log()
    marker.stop()
    marker.start()
    assert "is not restored" in marker.log() and "allows at most 500ms" in marker.log()
    assert [each["name"] for each in json.loads(marker.select("list", "--json").stdout)] == [INSIDE[6]]
