"""The faults that docs/troubleshooting.md lists, under numbered traffic."""

import fcntl
import os
import signal
import socket
from itertools import cycle, islice

import pytest

from ipdmark import Key
from ipdmark.embedder._engine.admission import PROOF
from lab import daemons
from lab.host import wait_for
from lab.network import INSIDE, MONITOR, Lab
from lab.traffic import Stream
from tests.namespace.checks import QUEUE, SELECT, TAG, crash, decodes, our_rules, packets_by_port

DCCP = 33  # a protocol that should have ports
IPV4_HEADER = 20  # bytes
INTACT = (0, 0, 0)  # a delivery's lost, reordered and damaged


@pytest.mark.both_engines
def test_stop_restart_and_reload_lose_and_reorder_nothing(lab, embedder):
    marker = embedder([{"destination_port": "5001-5003"}]).start()
    rules = our_rules(lab)
    streams = [
        Stream(lab, 5001, gap=0.01),
        Stream(lab, 5002, "tcp", 6, gap=0.01),
        Stream(lab, 5003, gap=0.01, version=6),
    ]
    streams[0].go_on(20)
    tag = {flow["dest_port"]: flow["tag"] for flow in marker.status()["flows"]}[5001]
    marker.settings["budget"] = "20ms"
    marker.settings["select"].insert(0, {"name": "more", "destination_port": 6000})
    marker.reload()
    streams[0].go_on(20)
    assert not marker.events("mark_end"), "flows that a reload does not concern keep their mark"
    marker.stop()
    assert not our_rules(lab)
    streams[0].go_on(10)
    del marker.settings["select"][0]
    marker.write_config()
    marker.start()
    assert our_rules(lab) == rules
    marker.mark["step"] = "16ms"
    marker.reload()
    assert decodes(lab, "16ms") == tag
    assert [stream.finish()[1:] for stream in streams] == [INTACT] * 3


@pytest.mark.parametrize("ending", ["stop", "reload"])
def test_a_mark_that_ends_releases_its_backlog_at_once_and_in_order(lab, embedder, ending):
    marker = embedder(SELECT, "400ms", rule="packet", budget="10s").start()
    stream = Stream(lab, 5001, gap=0.01)
    wait_for(lambda: marker.metric("held_packets") > 80, "a backlog")
    marker.settings["select"][0]["destination_port"] = 9
    getattr(marker, ending)()
    stream.go_on(100)
    assert stream.finish().intact


def test_a_reload_changes_tags_and_a_bad_one_changes_nothing(lab, embedder):
    marker = embedder(SELECT).start()
    stream, rules = Stream(lab, 5001), our_rules(lab)
    stream.go_on(10)
    good = marker.config.read_text()
    for bad in (
        good.replace("tag", "tga"),
        "[mark",
        good.replace("/key", "/none"),
        good.replace("priority = 10", "queue = 5"),
    ):
        marker.config.write_text(bad)
        marker.reload(write=False)
        assert marker.metric("config_last_reload_successful") == 0
    assert marker.log().count("the old config stays") == 4 and "did you mean tag" in marker.log()
    assert our_rules(lab) == rules and decodes(lab) == TAG

    marker.settings["select"][0]["tag"] = 7
    marker.reload()
    assert marker.metric("config_last_reload_successful") == 1
    assert decodes(lab) == "0x00000007" and stream.finish().intact
    (end,) = (event["mark_end"] for event in marker.events("mark_end"))
    assert (end["tag"], end["reason"]) == (TAG, "reload")


def test_sigkill_loses_only_held_packets_and_the_next_start_tidies_up(lab, embedder):
    marker = embedder(SELECT, "400ms", rule="packet", budget="10s").start()
    rules, burst = our_rules(lab), Stream(lab, 5002, gap=0, count=200)
    wait_for(lambda: marker.metric("packets_total") >= 199, "the burst")
    held = marker.metric("held_packets")
    crash(marker)
    stream = Stream(lab, 5001)
    stream.go_on(20)
    assert our_rules(lab) == rules and burst.finish().lost <= held

    successor = embedder(SELECT, queue=7).start()
    assert our_rules(lab) and not [rule for rule in our_rules(lab) if str(QUEUE) in rule]
    lab.router.run(successor.command[0], "--cleanup")
    assert decodes(lab) == TAG and successor.metric("firewall_repairs_total") == 0
    assert stream.finish().intact
    crash(successor)
    lab.router.run(successor.command[0], "--cleanup")
    assert not our_rules(lab)


@pytest.mark.both_engines
def test_a_hung_daemon_fails_open_and_stops_feeding_the_watchdog(lab, embedder):
    systemd = lab.router.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    systemd.bind(str(lab.folder / "notify"))
    marker = embedder(SELECT, backlog=50).start({"NOTIFY_SOCKET": systemd.getsockname()})
    systemd.settimeout(20)
    assert [systemd.recv(99) for _ in range(2)] == [b"READY=1", b"WATCHDOG=1"]
    stream = Stream(lab, 5001, gap=0.002)
    stream.go_on(20)
    marker.process.send_signal(signal.SIGSTOP)
    stream.go_on(300)
    marker.process.send_signal(signal.SIGCONT)
    stream.go_on(200)
    assert stream.finish().lost == 0
    assert marker.metric("unmarked_packets_total", reason="queue_full") >= 200


@pytest.mark.both_engines
def test_excess_flows_and_packets_pass_unmarked_and_established_flows_keep_their_mark(lab, embedder):
    marker = embedder([{"source": INSIDE[4], "tag": TAG}], max_flows=3, max_held=64).start()
    established, flood = Stream(lab, 5001), Stream(lab, 5002, gap=0.0003, count=4000)
    for stream in (established, flood):
        stream.go_on(10)
    excess = [Stream(lab, port, count=30) for port in range(6000, 6020)]
    assert decodes(lab) == TAG
    assert all(stream.finish().intact for stream in (established, flood, *excess))
    assert marker.status()["flow_count"] == len(marker.events("mark_start")) == 3
    assert marker.metric("unmarked_packets_total", reason="flow_limit") >= 19 * 25
    assert marker.metric("unmarked_packets_total", reason="held_limit") > 0


@pytest.mark.parametrize("fault", ["firewall reload", "link down"])
@pytest.mark.both_engines
def test_held_packets_that_the_kernel_drops_are_counted_and_both_daemons_carry_on(lab, embedder, fault):
    marker = embedder(SELECT, "400ms", rule="packet", budget="2s").start()
    detector, rules = daemons.detector(lab).start(), our_rules(lab)
    burst = Stream(lab, 5002, gap=0.002)
    wait_for(lambda: marker.metric("held_packets") > 200, "a backlog")
    burst.stop_sending()
    if fault == "firewall reload":
        lab.router.run("nft", "flush", "ruleset")
    else:
        lab.router.configure("lan", state="down")
        lab.monitor.configure("eth0", state="down")
        lab.monitor.configure("eth0")
    wait_for(lambda: marker.metric("held_packets") == 0, "the held packets' time")
    lost = burst.finish().lost
    counted = marker.metric("lost_packets_total")
    assert 100 < counted <= lost
    assert counted == lost or fault == "link down"  # where some were on the wire

    lab.set_up_router()
    wait_for(lambda: our_rules(lab) == rules and marker.metric("firewall_rules_present"), "the rules")
    assert (marker.metric("firewall_repairs_total") > 0) == (fault == "firewall reload")
    assert (detector.metric("errors_total", reason="link_down") > 0) == (fault == "link down")
    marker.mark["step"] = "12ms"
    marker.reload()
    stream = Stream(lab, 5001)
    assert wait_for(detector.tags, "the tag") == [TAG] and stream.finish().intact


def test_dwell_holds_through_wall_clock_steps_and_decoding_resumes(lab, embedder):
    def set_clock(offset):
        (lab.folder / "next").write_text(offset)
        (lab.folder / "next").replace(lab.folder / "clock")

    shim = lab.compile("tests/namespace/stepped_clock.c", "-shared", "-fPIC")
    marker = embedder(SELECT).start({"LD_PRELOAD": str(shim), "STEPPED_CLOCK": str(lab.folder / "clock")})
    stream = Stream(lab, 5001)
    for steps, offset in enumerate(["-3600", "3600", "0"], 1):
        stream.go_on(20)
        set_clock(offset)
        wait_for(lambda steps=steps: marker.log().count("the wall clock stepped") >= steps, "the step to be seen")
    assert decodes(lab) == TAG and stream.finish().intact
    assert marker.metric("dwell_seconds_bucket", le="0.1") == marker.metric("dwell_seconds_count")


@pytest.mark.usefixtures("one_cpu")
@pytest.mark.parametrize("nat", [False, True], ids=["stateless", "conntrack"])
@pytest.mark.parametrize("engine", ["native", "python"])
def test_odd_packets_are_forwarded_intact(engine, nat):
    with Lab(nat=nat) as lab:
        selectors = [{"destination_port": "5001-5005"}, {"source": INSIDE[4], "protocol": DCCP}]
        marker = daemons.embedder(lab, selectors, engine=engine).start()
        assert any("ct state" in rule for rule in our_rules(lab)) == nat

        def with_options(out):
            """One destination option, of the type 0x1E that is set aside for experiments."""
            out.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_DSTOPTS, bytes([0, 0, 0x1E, 4, 0, 0, 0, 0]))

        fragmented = [
            Stream(lab, port, version=version, size=4000, count=50) for port, version in [(5001, 4), (5002, 6)]
        ]
        extended = Stream(lab, 5003, version=6, count=50, prepare=with_options)
        offloaded = Stream(lab, 5004, "tcp", size=30_000, count=50)
        receiver = lab.monitor.socket(socket.AF_INET, socket.SOCK_RAW, DCCP)
        receiver.settimeout(10)
        for _ in range(2):
            lab.inside.socket(socket.AF_INET, socket.SOCK_RAW, DCCP).sendto(b"ab", (MONITOR[4], 0))
            assert receiver.recv(99)[IPV4_HEADER:] == b"ab"

        assert [stream.wait()[1:] for stream in (*fragmented, extended, offloaded)] == [INTACT] * 4
        assert marker.metric("unmarked_packets_total", reason="malformed") >= 1
        assert (marker.metric("unmarked_packets_total", reason="fragment") == 0) == nat
        packets = packets_by_port(marker)
        assert packets[5003] >= 49 and packets[5004] > 1000


@pytest.mark.parametrize("log", ["full disk", "blocked pipe"])
def test_a_stuck_log_or_scrape_delays_no_packet(lab, embedder, log):
    reading, writing = os.pipe()
    for end in (reading, writing):
        lab.callback(os.close, end)
    capacity = fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, 4096)
    os.write(writing, bytes(capacity))
    name = "\u20ac" * 100  # long lines fill the log's buffer with fewer flows
    selectors = [*SELECT, {"name": name, "destination_port": "10000-40000"}]
    marker = embedder(selectors, events="/dev/full" if log == "full disk" else "-").start(stdout=writing)
    for _ in range(40):
        lab.router.socket(socket.AF_INET, socket.SOCK_STREAM).connect(("127.0.0.1", daemons.PORTS["embedder"]))
    lab.monitor.run("iptables", "-A", "INPUT", "-p", "udp", "--dport", "10000:40000", "-j", "DROP")
    stream, sender = Stream(lab, 5001), lab.inside.socket(socket.AF_INET, socket.SOCK_DGRAM)
    ports = cycle(range(10_000, 40_000))

    def drops_events():
        for port in islice(ports, 200):
            for _ in range(1 + PROOF):  # conntrack keeps the first from the queue
                sender.sendto(b"", (MONITOR[4], port))
        return marker.metric("events_dropped_total")

    wait_for(drops_events, "dropped events", 60)
    assert decodes(lab) == TAG and stream.finish().intact
    marker.stop()
    assert not our_rules(lab)


def test_the_event_log_rotates_with_no_signal(lab, embedder):
    log = lab.folder / "events"
    embedder(SELECT, events=log).start()
    for port in (5001, 5002, 5003):
        Stream(lab, port, count=3).wait()
        wait_for(lambda: log.exists() and "mark_start" in log.read_text(), "the event")
        text = log.read_text()
        assert text.count('"event_type": "mark_start"') == 1 and f'"dest_port": {port}' in text and "\0" not in text
        if port == 5001:
            log.rename(lab.folder / "events.1")
        else:
            os.truncate(log, 0)


def test_a_start_that_fails_gives_one_line_and_leaves_no_rule(lab, embedder):
    def refused(status, *words, prefix=(), **settings):
        done = lab.router.run(*prefix, *embedder(SELECT, **settings).command, check=False)
        (line,) = done.stderr.splitlines()
        assert done.returncode == status and all(word in line for word in words), line

    refused(1, "no privilege", "CAP_NET_ADMIN", prefix=["setpriv", "--bounding-set", "-net_admin"])
    refused(1, "no NFQUEUE support", "modprobe", prefix=[lab.compile("tests/namespace/no_netfilter.c")])
    no_priority = "prlimit", "--rtprio=0", "setpriv", "--bounding-set", "-sys_nice"
    refused(1, "real-time priority", "LimitRTPRIO", prefix=no_priority)
    refused(1, "CPU 4000", "`cpus`", cpus=4000)
    refused(1, "event log", "create its folder", events=lab.folder / "none/events")
    refused(2, "no key file", "keygen", key_file=lab.folder / "none")
    Key.generate().save(open_key := lab.folder / "open")
    open_key.chmod(0o644)
    refused(2, "world-readable", "chmod 600", key_file=open_key)
    assert not our_rules(lab)

    embedder(SELECT).start()
    rules = our_rules(lab)
    refused(1, f"queue {QUEUE} is taken", "another number")
    refused(1, "19780", "another address", queue=5, metrics="127.0.0.1:19780")
    assert our_rules(lab) == rules


def test_a_second_router_carries_on_the_same_mark(lab, embedder):
    first = embedder([{"destination_port": 5001}]).start()
    stream = Stream(lab, 5001)
    stream.go_on(30)
    first.process.kill()
    lab.fail_over()
    second = embedder([{"destination_port": 5001}]).start()
    assert decodes(lab) == first.events("mark_start")[0]["mark_start"]["tag"]
    assert second.host is not first.host
