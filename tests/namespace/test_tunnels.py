"""A packet that meets the embedder's rules twice is held once, as the inside flow."""

import pytest

from lab.host import wait_for
from lab.network import MONITOR, OUTSIDE
from lab.traffic import Stream
from tests.namespace.checks import TUNNELLED, held_once, ip, iptables, set_firewall_mark, tunnel

VXLAN_PORT = 4789

pytestmark = pytest.mark.lab(jitter=None)


@pytest.mark.parametrize("own", [False, True], ids=["forwarded", "the router's own"])
@pytest.mark.parametrize(
    "criterion", [{"firewall_mark": 7}, {"protocol": "udp"}, {"destination": "0.0.0.0/0"}], ids=str
)
def test_a_selector_that_meets_a_tunnels_packets_too_marks_only_the_inside_flow(lab, embedder, criterion, own):
    tunnel(lab, "vxlan", "id", 1, "dstport", VXLAN_PORT)
    set_firewall_mark(lab, 7)
    marker = embedder([{**criterion, "exclude_source": "127.0.0.1"}], "40ms", rule="burst", budget="40ms").start()
    stream = Stream(lab, 5001, count=60, source=lab.router if own else None, sink=(lab.monitor, TUNNELLED))
    held_once(marker, stream)
    assert marker.metric("unmarked_packets_total", reason="tunnel") > 50


@pytest.mark.parametrize("way_out", [None, "wan"])
def test_a_tunnel_that_a_selector_means_is_marked_while_none_of_its_flows_is(lab, embedder, way_out):
    """The tunnel may be two flows: some kernels use the upper end of `srcport` too."""

    def outer_marks(kind):
        return [event for event in marker.events(kind) if event.get("dest_port") == VXLAN_PORT]

    tunnel(lab, "vxlan", "id", 1, "dstport", VXLAN_PORT, "srcport", 4000, 4001)
    outer = {"source": OUTSIDE[4], "destination_port": VXLAN_PORT, "out_interface": way_out}
    marker = embedder([outer, {"destination_port": 5001}], idle_timeout="1s").start()
    other = Stream(lab, 5002, sink=(lab.monitor, TUNNELLED))
    wait_for(lambda: outer_marks("mark_start"), "the tunnel to be marked")
    assert Stream(lab, 5001, count=100, sink=(lab.monitor, TUNNELLED)).wait().intact
    started = sorted(event["src_port"] for event in outer_marks("mark_start"))
    ended = sorted((event["src_port"], event["mark_end"]["reason"]) for event in outer_marks("mark_end"))
    assert started in ([4000], [4001], [4000, 4001])
    assert ended == [(port, "tunnel") for port in started]
    wait_for(lambda: len(outer_marks("mark_start")) > len(started), "the tunnel to be marked again")
    assert other.finish().intact


@pytest.mark.both_engines
def test_a_packet_that_is_routed_through_the_router_twice(embedder, lab):
    """Out by one end of a veth pair and in by the other, as between two VRFs."""
    iptables(lab, "-t nat -F")
    lab.router.connect("there", lab.router, "back")
    lab.router.configure("there", "203.0.113.1/30")
    lab.router.configure("back", address="02:00:00:00:00:02")
    ip(
        lab.router,
        "neigh add 203.0.113.2 lladdr 02:00:00:00:00:02 dev there",
        "rule add iif lan table 100",
        f"route add {MONITOR[4]} via 203.0.113.2 table 100",
    )
    for device in ("all", "back"):
        lab.router.sysctl(f"net/ipv4/conf/{device}/rp_filter", 0)
    marker = embedder([{"destination_port": 5001}], "40ms", rule="burst", budget="40ms").start()
    held_once(marker, Stream(lab, 5001, count=60))
    assert marker.metric("unmarked_packets_total", reason="second_pass") == 60
