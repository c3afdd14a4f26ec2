"""Which new flows both engines admit while other hosts scan, on an injected clock."""

from ipaddress import ip_address

import numpy as np
import pytest

from ipdmark import Flow, Policy
from ipdmark._text.units import SECOND
from ipdmark.embedder._engine import FOREVER, RECORD, Counts, Unmarked
from ipdmark.embedder._engine.admission import PROOF
from tests.unit.captures import MS
from tests.unit.challenged import packet
from tests.unit.test_engines import Bench, engines

QUIET, QUIET_6, NOISY = "192.0.2.2", "2001:db8:0:1::2", "192.0.2.16"
FAR = {4: "198.51.100.7", 6: "2001:db8:ff::7"}
SCAN_GAP = SECOND // 20_000  # between flows
PORT_AT = {4: 20, 6: 40}


class Router(Bench):
    """Its main thread decides on flows only when it is told to."""

    def __init__(self, engine, max_flows=200_000):
        super().__init__(engine, Policy(12 * MS), max_flows, seconds=0)
        self.now = 0
        self._packets = {}  # by source

    def offer(self, source, port, packets=1):
        if source not in self._packets:
            version = ip_address(source).version
            self._packets[source] = PORT_AT[version], packet(source, destination=FAR[version])
        at, headers = self._packets[source]
        for _ in range(packets):
            self.number += 1
            self.turn(self.now, headers[:at] + port.to_bytes(2) + headers[at + 2 :])

    def decide(self, most=1000):
        """Gives the flows, in the order that they were shown."""
        records = np.zeros(most, RECORD)
        records = records[: self.engine.undecided(records)]
        records["selector"] = 0
        self.engine.decide(records)
        return [(str(flow.source), flow.source_port) for flow in map(Flow.unpack, records["flow"].tolist())]

    def packets_to_admit(self, source, port):
        """None if it is not admitted at all."""
        for packets in range(1, 2 * PROOF):
            self.offer(source, port)
            if (source, port) in self.decide():
                return packets
        return None

    def scan(self, source_of, ports, packets_of=lambda port: 1 + port % 10):
        for port in ports:
            self.now += SCAN_GAP
            self.offer(source_of(port), port, packets_of(port))
            if port % 50 == 0:
                self.decide()
        self.decide()


@pytest.mark.parametrize(
    ("source_of", "quiet", "packets"),
    [
        (lambda port: NOISY, QUIET, 1),
        (lambda port: f"192.0.2.{16 + port % 200}", QUIET, 1),
        (lambda port: f"192.0.2.{16 + port // 1000}", QUIET, 1),
        (lambda port: f"2001:db8:0:2::{port:x}", QUIET_6, 1),
        (lambda port: f"2001:db8:0:1::1:{port:x}", QUIET_6, PROOF),
    ],
    ids=["one host", "200 hosts", "one host after another", "all of another /64", "all of its own /64"],
)
def test_both_engines_admit_a_quiet_host_beside_a_scan_and_little_of_the_scan(source_of, quiet, packets):
    outcomes = []
    for engine in ("native", "python"):
        router, needed = Router(engine), []
        for round_ in range(3):
            router.scan(source_of, range(round_ * 1500, (round_ + 1) * 1500))
            needed.append(router.packets_to_admit(quiet, round_))
        router.scan(lambda port: source_of(port // 2), range(5000, 5500))
        assert max(needed) <= packets and len(router.left) == router.number
        outcomes.append(router.counts().flat[Counts.FLOWS])
    assert outcomes[0] == pytest.approx(outcomes[1], abs=3) and outcomes[0] < 2020  # their trials hash differently


@engines
def test_a_scanning_hosts_own_flows_are_admitted_if_they_last_and_at_once_when_it_has_calmed(engine):
    router = Router(engine)
    router.scan(lambda _: NOISY, range(3000))
    assert router.packets_to_admit(NOISY, 5000) == PROOF
    router.now += 20 * SECOND
    assert router.packets_to_admit(NOISY, 5001) == 1


@engines
def test_the_line_for_a_decision_is_short_and_in_order_and_has_room_for_a_quiet_host(engine):
    router = Router(engine)
    for port in range(900):
        router.offer(f"192.0.2.{16 + port % 3}", port, PROOF)
    router.offer(QUIET, 900)
    line = router.decide()
    assert len(line) < 512 and line[-1] == (QUIET, 900) and line == sorted(line, key=lambda flow: flow[1])
    assert router.packets_to_admit("192.0.2.18", 899) == 1


@engines
@pytest.mark.parametrize(
    ("source_of", "quiet"),
    [
        (lambda port: NOISY, QUIET),
        (lambda port: f"192.0.2.{16 + port % 20}", QUIET),
        (lambda port: f"2001:db8:0:2::{port:x}", QUIET_6),
    ],
    ids=["one host", "20 hosts", "all of another /64"],
)
def test_hosts_that_would_fill_the_table_leave_places_to_a_quiet_one(engine, source_of, quiet):
    router = Router(engine, max_flows=400)
    router.scan(source_of, range(600), lambda _: PROOF)
    counts = router.counts()
    assert counts.flat[Counts.FLOWS] >= 350 and counts.unmarked[Unmarked.FLOW_LIMIT] > 0
    assert [router.packets_to_admit(quiet, port) for port in range(7)] == [1] * 7
    assert router.packets_to_admit(source_of(600), 600) is None
    router.engine.end(router.flows(), FOREVER)
    assert router.packets_to_admit(source_of(600), 600)


@engines
def test_flows_that_send_by_turns_do_not_keep_each_other_out(engine):
    """They are so many that hundreds share a bucket, and some of those with two others."""
    router, waiting = Router(engine), set(range(9000))
    for turn in range(5 * PROOF):
        for port in sorted(waiting):
            router.offer(NOISY, port)
            if router.number % 100 == 0 or len(waiting) < 100:
                waiting.difference_update(port for _, port in router.decide(100))
        assert len(waiting) > 7900 if turn < PROOF - 1 else len(waiting) < 200
    assert not waiting
