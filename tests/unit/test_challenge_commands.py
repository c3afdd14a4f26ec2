"""`ipdmark mark --challenge`, and the detector on what it writes."""

import json
import socket
import struct
from pathlib import Path

import numpy as np
import pytest

from bench.channels import lognormal_flow
from ipdmark import Challenge, embed, read_flows
from tests.unit.captures import ARP, MS, T0, pcap, udp
from tests.unit.commands import at_a_terminal, events_of, run
from tests.unit.wrappers import WRAPPERS, datagram, ethernet, ip

pytestmark = pytest.mark.usefixtures("in_tmp_path", "key_file")

TAG = "0xc0ffee42"
CHALLENGE = "--key-file", "key", "--challenge", "400ms"
SYN, ACK, FIN = 0x02, 0x10, 0x01


def hold(packets):
    Path("in").write_bytes(pcap(sorted(packets)))
    return run("ipdmark", "mark", "in", "held", *CHALLENGE, "--tag", TAG)


def read(*options):
    return run("ipdmark-detector", "--read", "held", *CHALLENGE, *options)


def times(seed, count=400):
    flow = lognormal_flow(np.random.default_rng(seed), count)
    return (flow - flow[0] + T0).tolist()


def numbered(seed, port):
    return [(time, udp(port, number=number)) for number, time in enumerate(times(seed))]


def test_all_flows_wait_for_the_same_gates_and_each_is_proven(key):
    done = hold([*numbered(1, 1), *numbered(2, 2), (T0, ARP)])
    assert "marked 800 of 801 packets in 2 flows" in done.stderr
    arrivals, left = (np.sort(np.concatenate(list(read_flows(name).values()))) for name in ("in", "held"))
    assert left.tolist() == embed(arrivals, key, int(TAG, 16), Challenge(400 * MS)).releases.tolist()

    done = read("--expect", TAG, "--expect", "1", "--clock-error", "10ms", "--hastening", "0s", "--sensor", "dmz")
    events = events_of(done, "detection")
    assert sorted(event["src_port"] for event in events) == [1, 2] and len(events_of(done, "sighting")) == 2
    wanted = {"tag": TAG, "scheme": "challenge", "key_id": key.id, "hold_seconds": 0.4, "connections": 1}
    wanted |= {"clock_error_seconds": 0.01, "hastening_seconds": 0, "sensor": "dmz", "opened_by": None}
    assert wanted.items() <= events[0]["detection"].items() and events[0]["format_version"] == 2
    assert events_of(done, "summary")[0]["summary"]["sightings"] == 2
    assert not events_of(read("--expect", "1"), "sighting")


def segment(source_port, destination_port, flags, number, *hosts):
    header = struct.pack("!HHIIBBHHH", source_port, destination_port, number, 0, 0x50, flags, 1000, number, 0)
    return ethernet(ip(socket.IPPROTO_TCP, header, *hosts, number=number))


def test_the_handshake_tells_the_service_port_and_who_opened():
    """Each connection is only an opening and a closing, from a port below the service's."""
    client, server, packets = "192.0.2.2", "198.51.100.2", []
    for number in range(40):
        for place, (asked, answered) in enumerate([(SYN, SYN | ACK), (FIN | ACK, FIN | ACK)]):
            time, serial = T0 + (2 * number + place) * 700 * MS, 2 * number + place
            packets.append((time, segment(1000 + number, 50000, asked, serial, client, server)))
            packets.append((time, segment(50000, 1000 + number, answered, serial, server, client)))
    hold(packets)
    found = {event["src_ip"]: event["detection"] for event in events_of(read("--expect", TAG), "detection")}
    assert {host: (each["opened_by"], each["service_port"]) for host, each in found.items()} == {
        client: ("source", 50000),
        server: ("destination", 50000),
    }
    assert found[client]["connections"] == len(found[client]["client_ports"]) > 3


@pytest.mark.parametrize(("name", "others"), [("vxlan", 0), ("erspan 2", 0), ("gre", 12)])
def test_a_flow_is_proven_inside_its_tunnel_which_is_then_not_named(name, others):
    def wrapped(port, number):
        inner = ip(socket.IPPROTO_UDP, datagram(port, 9, number.to_bytes(4)), number=number)
        return ethernet(WRAPPERS[name].around(inner, 4, number=number))

    packets = [(time, wrapped(5000, number)) for number, time in enumerate(times(1))]
    hold(packets + [(T0 + number * 500 * MS, wrapped(1, 1000 + number)) for number in range(others)])
    *sooner, last = (each for each in events_of(read("--expect", TAG), "detection") if each.get("src_port") != 1)
    assert (last["src_port"], last["tunnel"]["depth"]) == (5000, 1)
    assert [each["proto"] for each in sooner] == (["GRE"] if others else [])  # which has more packets to go by


def test_the_routers_log_gives_the_tag_and_a_detector_that_would_miss_it_says_so(key):
    hold(numbered(1, 1))
    details = {"tag": TAG, "scheme": "challenge", "hold_seconds": 0.4, "key_id": key.id, "per": "host"}
    line = {"timestamp": "2027-01-15T08:00:00Z", "event_type": "mark_start", "format_version": 2, "proto": "GRE"}
    Path("log").write_text(json.dumps({**line, "src_ip": "10.0.0.1", "dest_ip": "10.0.0.2", "mark_start": details}))
    _, shown = at_a_terminal(Path.cwd(), "ipdmark-detector --read held --key-file key --challenge 1s --expect-log log")
    assert f"{TAG}  UDP 192.0.2.1:1 > 198.51.100.7:53, after" in shown and ": proven" in shown
    done = run("ipdmark-detector", "--read", "held", "--key-file", "key", "--step", "12ms", "--expect-log", "log")
    assert done.stderr.count("give --challenge") == 1 and not events_of(done, "detection")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("ipdmark mark in out --challenge 400ms", "needs --tag"),
        ("ipdmark mark in out --challenge 400ms --tag 1 --step 12ms", "--step is for the lattice"),
        ("ipdmark mark in out --challenge 400ms --tag 1 --budget 100ms", "--budget is for the lattice"),
        ("ipdmark mark in out --challenge 11s --tag 1", "from 60ms to 10s"),
        ("ipdmark mark in out", "'--step', or else '--challenge'"),
        ("ipdmark-detector --read in", "--step or --challenge"),
        ("ipdmark-detector --read in --challenge 400ms", "give --expect or --expect-log"),
        ("ipdmark-detector --read in --challenge 10ms --expect 1", "from 60ms to 10s"),
        ("ipdmark-detector --check --challenge 400ms --expect 1 --clock-error 140ms", "over three times as long"),
        ("ipdmark-detector --config empty.toml --read in", "nothing to look for"),
        ("ipdmark-detector --config many.toml --check --challenge 1s --challenge 2s", "at most 1,024 challenges"),
    ],
)
def test_bad_usage_names_its_cause(words, cause):
    Path("in").write_bytes(pcap([(T0, udp())]))
    Path("empty.toml").write_text("[mark]\n")
    Path("many.toml").write_text(f"[detector]\nexpect = {list(range(600))}\n")
    assert cause in run(*words.split(), "--key-file", "key", status=2).stderr
