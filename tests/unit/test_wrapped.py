"""Tunnels, mirrors and VLANs: what the reader finds in them, and what the commands then say."""

import json
from ipaddress import ip_address
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from bench.channels import STEP, lognormal_flow
from ipdmark import Flow, Policy, UsageError, embed, read_flows
from ipdmark._capture import Reader
from ipdmark._cli import ipdmark
from ipdmark._decode.decoder import Decoder
from ipdmark._flows.tunnel_ports import parse_tunnel_port, with_defaults
from tests.unit.captures import ARP, MS, T0, Reading, pcap, tshark
from tests.unit.commands import events_of, run, trace
from tests.unit.logs import start
from tests.unit.wrappers import WRAPPERS, datagram, ethernet, ip

pytestmark = pytest.mark.usefixtures("in_tmp_path")

HOSTS = {4: ("192.0.2.2", "198.51.100.2"), 6: ("2001:db8:1::2", "2001:db8:2::2")}
VXLAN, ERSPAN = WRAPPERS["vxlan"], WRAPPERS["erspan 2"]
TAG = 0x5EED1E55


def packet(port=10000, version=4, number=0):
    return ip(17, datagram(port, 9000, number.to_bytes(4)), *HOSTS[version], number=number)


def flow(port=10000, version=4, **networks):
    source, destination = map(ip_address, HOSTS[version])
    return Flow(source, port, destination, 9000, 17, **networks)


def reading(*frames, **options):
    Path("in").write_bytes(pcap((T0 + number * 200 * MS, frame) for number, frame in enumerate(frames)))
    return Reading("in", **options)


def test_every_wrapper_gives_the_inner_flow_that_tshark_sees_and_its_outer_one():
    cases = [(name, outer, inner) for name in WRAPPERS for outer in (4, 6) for inner in (4, 6)]
    read = reading(
        *(
            ethernet(WRAPPERS[name].around(packet(version=inner, number=number), outer))
            for number, (name, outer, inner) in enumerate(cases)
        )
    )
    flows, rows = read.flows, tshark("in", "udp.srcport", innermost=True)
    assert (read.skipped, len(flows)) == ({}, 2 * len(cases))
    unconfirmed = {name for (name, *_), row in zip(cases, rows, strict=True) if row["udp.srcport"] != "10000"}
    assert unconfirmed <= {"erspan 3 of ip", "vxlan on linux's port"}  # which tshark leaves closed
    for (name, outer, inner), ours, around in zip(cases, flows[::2], flows[1::2], strict=True):
        tunnel = WRAPPERS[name].tunnel(outer)
        assert ours == flow(version=inner, tunnels=(tunnel,)), name
        assert (around.source, around.destination, around.tunnels) == (tunnel.source, tunnel.destination, ())


@given(st.lists(st.tuples(st.sampled_from(list(WRAPPERS.values())), st.sampled_from([4, 6])), min_size=1, max_size=6))
def test_tunnels_nest_to_a_depth_of_four(layers):
    wrapped = packet()
    for wrapper, version in reversed(layers):
        wrapped = wrapper.around(wrapped, version)
    read, tunnels = reading(ethernet(wrapped)), tuple(wrapper.tunnel(version) for wrapper, version in layers)
    assert [each.tunnels for each in read.flows] == [tunnels[:depth] for depth in range(min(len(layers), 4), -1, -1)]
    assert read.skipped == ({"tunnel_too_deep": 1} if len(layers) > 4 else {})


@pytest.mark.parametrize("wrapper", WRAPPERS.values(), ids=WRAPPERS)
def test_a_tunnel_that_is_cut_short_keeps_its_outer_flow_and_says_so(wrapper):
    frame = ethernet(wrapper.around(packet()))
    named, whole = 34 + (4 if wrapper.port else 0), len(frame) - 8  # to the end of the outer ports, and the inner
    read = reading(*(frame[:size] for size in range(named, len(frame) + 1)))
    assert sum(not each.tunnels for each in read.flows) == read.records
    assert read.skipped == {"tunnel_truncated": whole - named}
    assert "capture more" in read.warnings[0]


def test_a_first_fragment_is_enough():
    whole = VXLAN.around(ip(17, datagram(10000, 9000, bytes(1400))))[20:]
    first, rest = (ip(17, part, fragment=at) for part, at in ((whole[:800], 0x2000), (whole[800:], 100)))
    read = reading(ethernet(first), ethernet(rest), ethernet(rest))
    assert [each.source_port for each in read.flows] == [10000, 50000]
    assert (read.skipped, read.warnings) == ({"fragment": 2}, [])


@pytest.mark.parametrize("port", [2152, 4789, 6081, 37008])
@pytest.mark.parametrize("payload", [b"", b"GET", b"\xf7" * 100, bytes(100)])
def test_other_traffic_to_a_tunnels_port_is_only_itself(port, payload):
    read = reading(ethernet(ip(17, datagram(1, port, payload))) + bytes(40))
    assert ([each.destination_port for each in read.flows], read.skipped) == ([port], {})


def test_what_is_not_ip_in_a_mirror_only_joins_the_outer_flow():
    read = reading(ethernet(ip(47, bytes.fromhex(ERSPAN.head) + ARP)))
    assert ([each.protocol for each in read.flows], read.skipped) == ([47], {})


def test_the_same_addresses_in_other_networks_are_other_flows():
    other_network = VXLAN._replace(id=43, head="08000000 00002b00")
    frames = [
        ethernet(packet(number=1)),
        ethernet(packet(number=2), 5),
        ethernet(packet(number=3), 5, 6),
        ethernet(VXLAN.around(packet())),
        ethernet(VXLAN.around(packet(), 6)),
        ethernet(other_network.around(packet())),
        ethernet(VXLAN.around(packet(number=4), vlans=[5])),
        ethernet(packet(number=5), 0xE000),  # a priority, and no VLAN
        ethernet(VXLAN.around(packet(number=6), source_port=50001), 9),  # the same tunnel by another way
    ]
    reading(*frames)
    assert {each: len(times) for each, times in read_flows("in").items() if each.source_port == 10000} == {
        flow(): 2,
        flow(vlans=(5,)): 1,
        flow(vlans=(5, 6)): 1,
        flow(tunnels=(VXLAN.tunnel(),)): 2,
        flow(tunnels=(VXLAN.tunnel(6),)): 1,
        flow(tunnels=(other_network.tunnel(),)): 1,
        flow(vlans=(5,), tunnels=(VXLAN.tunnel(),)): 1,
    }


def test_a_network_that_is_forgotten_stays_apart_and_is_called_unknown():
    frame = ethernet(WRAPPERS["gtp-u"].around(packet()))
    read = reading(*(frame[:46] + number.to_bytes(4) + frame[50:] for number in range(300_000)))
    inner = np.concatenate(read.batches)[::2]
    assert len(np.unique(inner["network"])) == 300_000
    oldest, latest = ([read.flow_of(each).tunnels[0] for each in part] for part in (inner[:100], inner[-100:]))
    assert [tunnel.id for tunnel in latest] == list(range(299_900, 300_000))
    assert {tunnel.type for tunnel in oldest} == {"GTP-U", "unknown"}
    assert all(tunnel.id in (number, None) for number, tunnel in enumerate(oldest))


def test_ports_can_be_added_and_closed():
    frames = ethernet(VXLAN._replace(port=9999).around(packet(1))), ethernet(VXLAN.around(packet(2)))
    assert [each.source_port for each in reading(*frames).flows] == [50000, 2, 50000]
    ports = [parse_tunnel_port(text) for text in (" VXLAN = 9999", "none:4789")]
    assert [each.source_port for each in reading(*frames, tunnel_ports=ports).flows] == [1, 50000, 50000]


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["4789"], "like"),
        (["vxlan=0"], "like"),
        (["vxlan=65536"], "like"),
        (["gre=47"], "use one of vxlan"),
        (["vxlan=1", "gtpu=1"], "both vxlan and gtp-u"),
    ],
)
def test_a_bad_port_is_named(texts, cause):
    with pytest.raises(UsageError, match=cause):
        with_defaults(map(parse_tunnel_port, texts))


def write_tunnel(key, wrapper, counts, marked):
    """Flows from port 10000 up with so many packets in 30 s. `marked` is one of their ports, or the "tunnel"."""
    rng, rows = np.random.default_rng(3), []
    for port, count in enumerate(counts, 10000):
        times = lognormal_flow(rng, count, 30_000 * MS // count)
        times += T0 - times[0] + port
        times = embed(times, key, TAG, Policy(STEP)).releases if port == marked else times
        rows += [(time, port) for time in times.tolist()]
    times, ports = zip(*sorted(rows), strict=True)
    times = embed(times, key, TAG, Policy(STEP)).releases.tolist() if marked == "tunnel" else times
    frames = (ethernet(wrapper.around(packet(port, number=number), number=number)) for number, port in enumerate(ports))
    Path("in").write_bytes(pcap(zip(times, frames, strict=True)))


def detect(key_file, *more):
    return run("ipdmark-detector", "--read", "in", "--key-file", key_file, "--step", "12ms", *more)


def test_a_mark_inside_names_that_flow_alone_through_to_the_trace(key, key_file):
    write_tunnel(key, VXLAN._replace(port=9999), [1500, 600], marked=10000)
    (outer,) = events_of(detect(key_file), "detection")  # with the tunnel closed, it shows the mark faintly
    assert outer["dest_port"] == 9999

    done = detect(key_file, "--tunnel-port", "vxlan=9999")
    event, _ = map(json.loads, done.stdout.splitlines())
    tunnel = {"type": "VXLAN", "depth": 1, "src_ip": "203.0.113.1", "dest_ip": "203.0.113.2", "id": 42}
    assert (event["src_ip"], event["src_port"], event["tunnel"]) == ("192.0.2.2", 10000, tunnel)
    assert event["detection"]["cautions"] == []

    log = start(-1, tag=hex(TAG), key_id=key.id)
    capture = "--capture", "in", "--keys", str(key_file), "--clock-offset", "0s", "--tunnel-port", "vxlan=9999"
    for logs, options in (((log, done.stdout), ()), ((log,), capture)):
        *_, finding = trace(*logs, options=("--json", *options))[0]  # under a wide window, the tunnel comes first
        assert (finding["status"], finding["seen"]["tunnel"], finding["cautions"]) == ("attributed", tunnel, [])
    assert "in VXLAN 42 (203.0.113.1 > 203.0.113.2)" in trace(log, done.stdout, options=())[0]


@pytest.mark.parametrize(("counts", "doubted"), [([1000, 500], 0), ([1000, 150], 1)])
def test_a_mark_on_the_tunnel_names_it_and_doubts_the_flows_inside(key, key_file, counts, doubted):
    write_tunnel(key, WRAPPERS["gre"], counts, marked="tunnel")
    outer, *inner, _ = map(json.loads, detect(key_file).stdout.splitlines())
    assert (outer["proto"], outer["detection"]["cautions"], "tunnel" in outer) == ("GRE", [], False)
    assert [event["detection"]["cautions"] for event in inner] == [["tunnel_first"]] * doubted


def test_a_tunnel_with_one_flow_is_reported_once_as_that_flow(key, key_file):
    write_tunnel(key, ERSPAN, [1000], marked=10000)
    (finding,), _ = trace(start(-1, tag=hex(TAG), key_id=key.id), detect(key_file).stdout)
    assert (finding["seen"]["proto"], finding["seen"]["tunnel"]["type"], finding["cautions"]) == ("UDP", "ERSPAN", [])


def reported(key, ports, seed=0):
    """The source ports in the findings on a marked GRE tunnel whose packets have these ones inside. Its own is 0."""
    times = embed(lognormal_flow(np.random.default_rng(seed), len(ports)), key, TAG, Policy(STEP)).releases.tolist()
    frames = (ethernet(WRAPPERS["gre"].around(packet(port, number=n), number=n)) for n, port in enumerate(ports))
    Path("in").write_bytes(pcap(zip(times, frames, strict=True)))
    reader = Reader(["in"], warn=pytest.fail)
    decoder = Decoder([(key, STEP)], namer=reader.dissector.flow)
    found = [each for packets in reader for each in decoder.feed(packets)]
    return [each.flow.source_port for each in (*found, *decoder.finish())]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("others", [[0], [60], range(0, 400, 50), range(30)], ids=["first", "amid", "some", "before"])
def test_so_it_is_if_the_tunnel_has_had_a_few_other_packets(key, others, seed):
    assert reported(key, [20000 + number if number in others else 10000 for number in range(400)], seed) == [10000]


def test_a_tunnel_is_reported_after_all_if_its_one_flow_ends_too_soon(key):
    assert reported(key, [*range(20000, 20030), *[10000] * 85, *range(30000, 30200)]) == [0]


def test_a_marked_tunnel_is_reported_if_a_second_flow_joins_it_in_time(key):
    assert reported(key, [10000 + (number >= 50 and number % 2) for number in range(400)]) == [0]


@pytest.mark.parametrize("field", ['"vlan": "x"', '"vlan": [1e9]', '"tunnel": 3', '"tunnel": {"src_ip": "::1"}'])
def test_a_detection_stands_when_a_shipper_has_used_these_fields(field):
    line = start(0).replace("mark_start", "detection").replace('"tag"', '"false_alarm": 1e-9, "tag"')
    (finding,), warnings = trace("{" + field + ", " + line[1:])
    assert (warnings, {"vlan", "tunnel"} & set(finding["seen"])) == ("", set())


def test_the_planner_sees_the_flows_inside(key):
    write_tunnel(key, VXLAN._replace(port=9999), [200, 100], marked=None)
    arguments = ["plan", "in", "--jitter", "1ms", "--json", "--tunnel-port", "vxlan=9999"]
    printed = CliRunner().invoke(ipdmark, arguments, catch_exceptions=False).stdout
    assert "UDP 192.0.2.2:10001 > 198.51.100.2:9000 in VXLAN 42 (203.0.113.1 > 203.0.113.2)" in printed
