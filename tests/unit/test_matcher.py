"""Both engines' matchers give a packet to the selector that the roster would, and a change disturbs few challenges."""

from ipaddress import ip_address
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ipdmark._flows.flow import Flow
from ipdmark.embedder._engine import FOREVER, Tally
from ipdmark.embedder._engine.matcher import Matcher, TunnelSigns
from ipdmark.embedder._selectors.matching import Handover, as_ranges, matches_of
from ipdmark.embedder._selectors.roster import Roster
from tests.unit.challenged import HOST, INTERFACES, UDP, ChallengeBench, packet, roster_of
from tests.unit.test_engines import engines

ADDRESSES = {
    4: ["192.0.2.0", "192.0.2.1", "192.0.2.127", "192.0.2.128", "192.0.3.0", "0.0.0.1"],
    6: ["2001:db8::", "2001:db8::1", "2001:db8:0:1::1", "2001:db9::", "::1", "::c000:201"],
}
NETWORKS = [*ADDRESSES[4], *ADDRESSES[6], "192.0.2.0/25", "192.0.2.0/24", "0.0.0.0/0", "2001:db8::/64", "::/0"]
PORTS = [0, 22, "22-80", "80-443", "444-65535"]
CHOICES = {
    **dict.fromkeys(("source", "destination", "exclude_source", "exclude_destination"), NETWORKS),
    **dict.fromkeys(("source_port", "destination_port", "exclude_port"), PORTS),
    **dict.fromkeys(("in_interface", "out_interface"), ("lan0", "lan+", "wan", "absent")),
    "protocol": ["tcp", "udp", "gre"],
}
CHALLENGE = {"challenge": "400ms"}
GRE = 47


def random_selectors(rng, count):
    def pick(values):
        return values[rng.integers(len(values))]

    while count:
        keys = rng.choice(list(CHOICES), rng.integers(1, 4), replace=False).tolist()
        fields = {key: [pick(CHOICES[key]) for _ in range(rng.integers(1, 4))] for key in keys}
        fields |= pick([{}, {}, {}, {"firewall_mark": "0x3/0x3"}, {"firewall_mark": 3}]) | pick(
            [{}, CHALLENGE, CHALLENGE]
        )
        try:
            roster_of(fields)
        except ValueError:
            continue
        count -= 1
        yield fields


def taker(bench, way_in=2, **fields):
    """The number of the selector whose challenge takes this packet, if any does."""
    bench.deciding = False
    bench.offer(0, way_in, **fields)
    index = bench.engine.challenge_news()
    return Tally(*bench.engine.end_challenge(index, FOREVER, 0)).selector if index else None


@settings(max_examples=40)
@given(st.integers(0, 2**32))
def test_a_packet_goes_to_the_first_selector_that_names_its_flow(seed):
    rng = np.random.default_rng(seed)
    selectors = list(random_selectors(rng, 8))
    benches = [ChallengeBench(engine, *selectors) for engine in ("native", "python")]
    for _ in range(60):
        source, destination = rng.choice(ADDRESSES[rng.choice([4, 6])], 2).tolist()
        port, to_port = rng.choice([0, 21, 22, 80, 81, 443, 444, 65535], 2).tolist()
        protocol, way_in = rng.choice([6, UDP, GRE]).item(), rng.choice([2, 3, 5]).item()
        flow = Flow(ip_address(source), port, ip_address(destination), to_port, protocol)
        number, first = next(benches[0].roster.naming(flow, dict(INTERFACES)[way_in], "wan", 7), (None, None))
        fields = {"source": source, "port": port, "destination": destination, "to_port": to_port, "protocol": protocol}
        assert [taker(bench, way_in, **fields) for bench in benches] == [
            number if first and first.challenge else None
        ] * 2


@engines
def test_each_of_a_thousand_hosts_finds_its_own_selector(engine):
    hosts = [str(ip_address("10.0.0.0") + 2 * int(number)) for number in np.random.default_rng(0).permutation(1000)]
    bench = ChallengeBench(engine, *({"source": host, **CHALLENGE} for host in hosts))
    assert [taker(bench, source=host) for host in hosts] == list(range(1000))
    assert [taker(bench, source=other) for other in ("9.0.0.0", "10.0.0.1", "11.0.0.0")] == [None] * 3


@engines
@pytest.mark.parametrize("takes_outer", [False, True])
def test_the_packets_of_the_routers_own_tunnels_are_held_only_if_a_selector_may(engine, takes_outer):
    tunnels = TunnelSigns(as_ranges([GRE]), (), ())
    bench = ChallengeBench(engine, {"source": HOST, **CHALLENGE}, tunnels=tunnels, takes_outer=takes_outer)
    assert [taker(bench, 0, protocol=protocol) for protocol in (GRE, UDP)] == [0 if takes_outer else None] * 2
    assert taker(bench, 0, protocol=6) == taker(bench, 2, protocol=GRE) == 0


def test_tables_that_lead_outside_themselves_are_refused():
    bench = ChallengeBench("native")
    packed = Matcher(matches_of(roster_of({"source": HOST, **CHALLENGE}), (), bool)).packed
    for emptied in range(len(packed)):
        broken = SimpleNamespace(packed=(*packed[:emptied], b"", *packed[emptied + 1 :]))
        with pytest.raises(ValueError, match="no matcher"):
            bench.engine.set_matcher(broken, np.empty(0, np.uint32), 0)
    bench.send(0, 1, packet())


@pytest.mark.parametrize(
    ("before", "after", "disturbed"),
    [
        ([], [{"source": "192.0.2.9"}], False),
        ([], [{"source": "2001:db8::/32"}], False),
        ([{"source": HOST, "protocol": 6}], [], False),
        ([], [{"source": HOST, "protocol": 6}], True),
        ([], [{"destination_port": 22, **CHALLENGE}], True),
    ],
)
def test_only_a_selector_that_may_take_its_packets_disturbs_a_challenge(before, after, disturbed):
    own = roster_of({"source": "192.0.2.0/24", **CHALLENGE}).selectors.values()
    old, new = (
        Matcher(matches_of(Roster(own, roster_of(*others).selectors.values()), (), lambda _, it=outer: it))
        for others, outer in ((before, True), (after, False))
    )
    assert Handover(old, new).disturbs(0, ip_address(HOST), is_own=False) == disturbed
    assert Handover(old, new).disturbs(0, ip_address(HOST), is_own=True), "it may hold a tunnel's packets"
    assert Handover(old, Matcher()).disturbs(0, ip_address(HOST), is_own=False)
