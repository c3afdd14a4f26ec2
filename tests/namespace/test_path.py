"""A mark's whole way: router, NAT, jittery link, detector."""

import json
import os
import subprocess

import numpy as np
import pytest

from bench.load import IPERF_PORT
from ipdmark import Key, decode
from ipdmark._text.units import MILLISECOND
from lab import daemons
from lab.host import wait_for
from lab.network import INSIDE, MONITOR, OUTSIDE
from lab.traffic import PORTLESS, Recording, Stream
from tests.namespace.checks import NOBODY, QUEUE, TAG, iptables, our_rules
from tests.unit.commands import run

versions = pytest.mark.parametrize("version", [4, 6])


def share_on_lattice(times, step):
    """Of the gaps, those within a sixteenth of a step of a multiple of half of it."""
    half, quarter = step // 2, step // 4
    distances = np.abs((np.diff(times) + quarter) % half - quarter)
    return np.mean(distances < step / 16)


@versions
@pytest.mark.both_engines
def test_marked_flows_give_their_tags_and_nothing_else_does(lab, embedder, version):
    tags = {5001: TAG, 5002: "0x00000002", None: "0x00000003", 5004: "0x00000004"}
    selectors = [
        {"destination_port": port, "tag": tag} if port else {"protocol": PORTLESS, "tag": tag}
        for port, tag in tags.items()
    ]
    marker = embedder(selectors).start()
    detector = daemons.detector(lab).start()
    Key.generate().save(lab.folder / "other")
    stranger = daemons.detector(lab, key_file=lab.folder / "other", metrics="off").start()
    streams = [Stream(lab, port, kind, version) for port, kind in [(5001, "udp"), (5002, "tcp"), (5003, "portless")]]
    streams += [
        Stream(lab, 5004, version=version, source=lab.router),
        Stream(lab, 5005, "udp", version),
        Stream(lab, 5006, "tcp", version),
    ]
    wait_for(lambda: set(tags.values()) <= set(detector.tags()), "every tag")
    deliveries = [stream.finish() for stream in streams]
    for daemon in (marker, detector, stranger):
        daemon.stop()

    assert all(delivery.intact for delivery in deliveries), deliveries
    # The TCP flow's ACKs echo its mark.
    outbound = [event for event in detector.events("detection") if event.get("src_port") != 5002]
    found = [(event["detection"]["tag"], event.get("dest_port")) for event in outbound]
    assert sorted(found) == sorted((tag, port) for port, tag in tags.items())
    assert {event["src_ip"] for event in outbound} == {OUTSIDE[version]}
    assert all(event["detection"]["false_alarm"] <= 1e-9 for event in outbound)
    assert stranger.tags() == [] and stranger.events("summary")[0]["summary"]["packets"] > 500
    for kind in ("mark_start", "mark_end"):
        assert {event.get("dest_port"): event[kind]["tag"] for event in marker.events(kind)} == tags
    traced = json.loads(run("ipdmark", "trace", "--json", marker.event_log, detector.event_log).stdout)
    origins = {answer["tag"]: [origin["src_ip"] for origin in answer["origins"]] for answer in traced}
    assert origins == {tag: [(OUTSIDE if port == 5004 else INSIDE)[version]] for port, tag in tags.items()}
    assert not our_rules(lab)


@versions
def test_gaps_lie_on_the_lattice_metrics_add_up_and_a_late_detector_decodes(lab, embedder, version):
    marker = embedder([{"destination_port": 5001, "tag": TAG}], "24ms").start()
    wire = Recording(lab, lab.router, "wan", "udp")
    marked, plain = Stream(lab, 5001, version=version), Stream(lab, 5002, version=version)
    marked.go_on(30)
    detector = daemons.detector(lab, "24ms").start()
    wait_for(detector.tags, "the tag")
    delivery, _ = marked.finish(), plain.finish()
    assert delivery.intact and detector.tags() == [TAG]

    on_lattice = {port: share_on_lattice(times, 24 * MILLISECOND) for port, times in wire.times().items()}
    assert on_lattice[5001] > 0.7 and on_lattice[5002] < 0.45  # a quarter by chance
    wait_for(lambda: marker.metric("packets_total", selector="s0") >= delivery.sent, "the count of the first packet")
    assert marker.metric("packets_total") == marker.metric("dwell_seconds_count") == delivery.sent
    assert marker.metric("release_lateness_seconds_count") + marker.metric("unmarked_packets_total") == delivery.sent
    assert 0.005 < marker.metric("dwell_seconds_sum") / delivery.sent < 0.04
    for name in ("overflows_total", "errors_total", "lost_packets_total", "held_packets"):
        assert marker.metric(name) == 0, name
    assert marker.metric("flows") == 1
    assert detector.metric("detections_total") == detector.metric("flows", state="decoded") == 1
    assert detector.metric("symbol_errors_total") < detector.metric("symbols_total") / 4
    assert detector.metric("jitter_seconds_count") > 0 and detector.metric("errors_total") == 0


@versions
def test_an_overloaded_flow_overflows_but_dwell_stays_within_the_budget(lab, embedder, version):
    marker = embedder([{"destination_port": 5001}], rule="packet", budget="50ms").start()
    assert Stream(lab, 5001, version=version, gap=0.001, count=1000).wait().intact
    assert marker.metric("overflows_total") > 200
    assert marker.metric("dwell_seconds_bucket", le="0.05") == marker.metric("dwell_seconds_bucket", le="+Inf")
    marker.stop()
    (end,) = (event["mark_end"] for event in marker.events("mark_end"))
    assert end["max_dwell_seconds"] == 0.05 and end["rho"] > 1 and end["overflows"] > 200


def test_flows_climb_a_ladder_and_start_again_unharmed(lab, embedder):
    ladder = ["8ms", "24ms"]
    marker = embedder([{"destination_port": "5001-5002"}], ladder, budget="24ms").start()
    upper = daemons.detector(lab, "24ms", expect_log=marker.event_log).start()
    streams = Stream(lab, 5001, gap=0.01, count=20_000), Stream(lab, 5002, "tcp", gap=0.01, count=20_000)
    for step, name in ((0.008, "8ms"), (0.024, "24ms"), (0.008, "8ms")):
        wait_for(lambda name=name: marker.metric("rung_flows", step=name) == 2, f"both flows on the {name} rung")
        assert [flow["step_seconds"] for flow in marker.status()["flows"]] == [step] * 2
    assert all(stream.finish().intact for stream in streams)
    assert marker.metric("overflows_total") == 0
    marker.stop()
    upper.stop()

    for end in (event["mark_end"] for event in marker.events("mark_end")):
        assert end["ladder_seconds"] == [0.008, 0.024] and 0.02 < end["max_dwell_seconds"] <= 0.024
    traced = json.loads(run("ipdmark", "trace", "--json", marker.event_log, upper.event_log).stdout)
    outbound = [each for each in traced if each["seen"]["dest_ip"] == MONITOR[4]]
    ports = [(each["seen"]["dest_port"], each["origins"][0]["dest_port"]) for each in outbound]
    assert sorted(ports) == [(5001, 5001), (5002, 5002)]


@pytest.mark.usefixtures("one_cpu")
def test_the_live_embedder_does_what_plan_predicts(lab, embedder):
    """The embedder times a packet when it reads it, so a stall of its CPU alone makes a burst that no capture has.

    On one CPU the senders stall with it, and the long step dwarfs what the scheduler adds.
    """
    marker = embedder([{"destination_port": "5001-5008"}], "48ms", rule="packet", budget="50ms").start()
    arrivals = Recording(lab, lab.router, "lan", "udp")
    streams = [Stream(lab, port, gap=0.016, count=400) for port in range(5001, 5009)]
    assert all(stream.wait().intact for stream in streams)
    arrivals.times()
    policy = ["--step", "48ms", "--budget", "50ms", "--rule", "packet"]
    plan = json.loads(run("ipdmark", "plan", arrivals.path, "--jitter", "0s", *policy, "--json").stdout)
    packets = marker.metric("packets_total")
    assert plan["overflow_rate"] > 0.1
    # From key to key these have deviations of 2% and 9%. Flows share pilots, so rarer overflows would spread more.
    assert marker.metric("dwell_seconds_sum") / packets == pytest.approx(plan["mean_dwell_seconds"], rel=0.15)
    assert marker.metric("overflows_total") / packets == pytest.approx(plan["overflow_rate"], rel=0.5)


@pytest.mark.lab(jitter=None)
def test_a_bulk_transfer_falls_back_to_burst_and_decodes(lab):
    marker = daemons.embedder(lab, [{"destination_port": IPERF_PORT, "tag": TAG}]).start()
    detector = daemons.detector(lab).start()
    lab.monitor.spawn("iperf3", "--server", "--one-off", stdout=subprocess.DEVNULL)
    lab.monitor.await_listener(IPERF_PORT)
    lab.inside.spawn("iperf3", "--client", MONITOR[4], "--bitrate", "50M", "--time", 30, stdout=subprocess.DEVNULL)
    assert wait_for(lambda: detector.tags(IPERF_PORT), "the tag") == [TAG]
    wait_for(lambda: marker.metric("flows", rule="burst") == 1, "the burst rule")
    assert marker.metric("overflows_total") == 0


@pytest.mark.both_engines
def test_workers_share_the_flows_behind_one_endpoint(lab, embedder):
    for host in range(10, 18):
        lab.inside.configure("eth0", f"192.0.2.{host}/24")
    marker = embedder([{"source": "192.0.2.0/24"}], workers=2, cpus=sorted(os.sched_getaffinity(0))[:1]).start()
    detector = daemons.detector(lab, workers=2).start()
    streams = [
        Stream(lab, 5000 + host, prepare=lambda out, host=host: out.bind((f"192.0.2.{host}", 0)))
        for host in range(10, 18)
    ]
    wait_for(lambda: len(detector.tags()) == 8, "every tag")
    sent = sum(stream.finish().sent for stream in streams)
    wait_for(lambda: marker.metric("packets_total") == sent, "every packet to be counted")
    assert len(lab.router.run("cat", "/proc/net/netfilter/nfnetlink_queue").stdout.splitlines()) == 2
    threads = [int(thread) for thread in os.listdir(f"/proc/{marker.process.pid}/task")]
    loops = [thread for thread in threads if os.sched_getscheduler(thread) == os.SCHED_FIFO]
    assert [len(os.sched_getaffinity(thread)) for thread in loops] == [1, 1]
    flows = marker.status()["flows"]
    for stream in streams:
        assert detector.tags(stream.port) == [each["tag"] for each in flows if each["dest_port"] == stream.port]
    assert len(set(detector.tags())) == 8


def test_selectors_by_interface_mark_and_exclusion(lab):
    iptables(lab, "-t mangle -A PREROUTING -p udp --dport 5001:5003 -j MARK --set-mark 0x13")
    name = 'odd "name"\n-j DROP \x1b[31m'
    selector = {
        "name": name,
        "in_interface": "la+",
        "out_interface": "wan",
        "firewall_mark": "0x10/0xf0",
        "exclude_port": 5002,
    }
    marker = daemons.embedder(lab, [selector, {"source": "192.0.2.0/24", "exclude_destination": MONITOR[4]}]).start()
    streams = [Stream(lab, port, count=20) for port in (5001, 5002, 5004)]
    streams.append(Stream(lab, 5003, count=20, source=lab.router))
    assert all(stream.wait().intact for stream in streams)
    (start,) = marker.events("mark_start")
    assert (start["dest_port"], start["mark_start"]["selector"]) == (5001, name)
    assert marker.metric("unmarked_packets_total", reason="not_selected") == 0, "the rules queue only what is named"
    assert marker.metric("packets_total", selector=name) >= 19
    assert "\x1b" not in run("ipdmark", "status", "--socket", marker.settings["status_socket"]).stdout


def test_status_says_what_each_flow_is_doing_and_why(lab, embedder):
    iptables(lab, f"-A FORWARD -p udp -j NFQUEUE --queue-num {QUEUE} --queue-bypass")
    rules = lab.router.run("iptables", "-S").stdout
    marker = embedder([{"destination_port": 5001, "tag": TAG}], manage_firewall=False, status_socket=None).start()
    detector = daemons.detector(lab).start()
    wire = Recording(lab, lab.monitor, "eth0", "udp")
    streams = Stream(lab, 5001), Stream(lab, 5002)
    wait_for(detector.tags, "the tag")

    reports = json.loads(run("ipdmark", "status", "--json").stdout)
    (report,) = (each for each in reports if each["pid"] == marker.process.pid)
    flows = {flow["dest_port"]: flow for flow in report["flows"]}
    assert (flows[5001]["tag"], flows[5001]["rule"], flows[5002]["unmarked"]) == (TAG, "packet", "not_selected")
    assert 0.1 < flows[5001]["rho"] < 0.4 and 0 < flows[5001]["mean_dwell_seconds"] < flows[5001]["max_dwell_seconds"]
    flows = {flow.get("dest_port"): flow for flow in detector.status()["flows"]}
    assert (flows[5001]["tag"], flows[5002]["cause"]) == (TAG, "no_grid")
    assert flows[5001]["evidence_bits"] >= flows[5001]["needed_bits"] > 62
    path = f"/run/ipdmark/embedder-{marker.process.pid}.sock"
    table = run("ipdmark", "status", "--socket", path, "--socket", detector.settings["status_socket"]).stdout
    assert table.count(TAG) == 2 and "no selector names it" in table and "no grid" in table
    refused = lab.router.run("setpriv", "--reuid", NOBODY, "socat", "-", f"UNIX:{path}", check=False, input="1\n")
    assert "Permission denied" in refused.stderr

    marker.stop()
    assert all(stream.finish().intact for stream in streams)
    assert not os.path.exists(path) and lab.router.run("iptables", "-S").stdout == rules
    assert not our_rules(lab)
    assert decode(wire.times()[5002], lab.key, 12 * MILLISECOND) == []


def test_an_idle_flow_ends_and_merging_offloads_are_warned_of(lab, embedder):
    lab.router.run("ethtool", "-K", "lan", "gro", "on")
    lab.router.run("ethtool", "-K", "wan", "gro", "off")
    marker = embedder([{"destination_port": 5001}], idle_timeout="1s").start()
    assert "ethtool -K lan gro off" in marker.log() and "-K wan" not in marker.log()
    assert ("not synchronised" in marker.log()) == (marker.metric("clock_synchronised") == 0)
    Stream(lab, 5001, count=10).wait()
    (end,) = wait_for(lambda: marker.events("mark_end"), "the flow to end")
    assert end["mark_end"]["reason"] == "idle" and marker.status()["flow_count"] == 0
