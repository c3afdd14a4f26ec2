"""A console's case on a real router: it holds whom it is told to, harms nothing, and ends by itself."""

import json
import time
from ipaddress import ip_address

import numpy as np
import pytest

from ipdmark import Key
from ipdmark._flows.flow import Flow
from ipdmark._investigate.reach.link import Link, exchange
from ipdmark._link.messages import Hello, Hold, Status, Tell
from ipdmark._link.terms import LEASE
from ipdmark._mark.challenge.gates import Gates
from ipdmark._mark.challenge.release import releases
from ipdmark._text.units import MILLISECOND, SECOND
from lab import daemons
from lab.host import wait_for
from lab.network import INSIDE, MONITOR, OUTSIDE
from lab.traffic import Recording, Stream
from tests.namespace.checks import TUNNELLED, our_rules, tunnel

SUSPECTS = "192.0.2.0/24", "2001:db8:1::/64"
HOST = Flow(ip_address(INSIDE[4]), 1, ip_address(MONITOR[4]), 1, 17)
KEYS = [bytes([number]).hex() * 32 for number in (0xA1, 0xB2, 0xC3, 0xD4, 0xE5)]
SHORT, LONG = 150 * MILLISECOND, 300 * MILLISECOND
CLOCK_READING = MILLISECOND  # the error in turning monotonic time into wall-clock time

pytestmark = pytest.mark.lab(jitter=None)


class Console:
    def __init__(self, router, case):
        hello = Hello(daemon="embedder", case=case, reason="ticket 7", sudo_user="ann", origin="203.0.113.9")
        self.link = Link(str(router.settings["status_socket"]), hello, time.time_ns)
        self._answer()

    def ask(self, request):
        """None if it is refused."""
        self.link.ask(request)
        return self._answer()

    def _answer(self):
        answers = exchange([self.link], 30)
        return answers[0][1] if answers else None


@pytest.mark.usefixtures("one_cpu")
@pytest.mark.both_engines
def test_a_case_counts_holds_widens_and_narrows_with_no_loss_or_reordering(lab, embedder):
    router = embedder([]).keyless().start()
    recordings = [Recording(lab, lab.router, side, "udp dst portrange 5001-5003") for side in ("lan", "wan")]
    streams = [
        Stream(lab, port, version=6 if port == 5003 else 4, gap=0.004, count=10**5) for port in (5001, 5002, 5003)
    ]
    console = Console(router, "c1")
    rounds = []  # each with its gates, the ports that they hold, and its span

    def hold(ports, key=None, held=(), **more):
        request = Hold(**{"suspects": SUSPECTS, "hold": SHORT} | more, key=key, held=[(each, 7) for each in held])
        assert console.ask(request), console.link.fault
        began = time.time_ns()
        time.sleep(3 * request.hold / SECOND)
        told = console.ask(Tell())
        gates = Gates(Key(bytes.fromhex(key)), 7, request.hold) if key else None
        rounds.append((gates, ports, began, time.time_ns() - request.hold))
        assert not told.is_full and not told.bypasses and not any(each.overflows for each in told.senders)
        return told.senders

    assert {str(each.flow.source) for each in hold([])} >= set(INSIDE.values())
    assert not router.events("mark_start") and router.metric("challenges") == 0
    for key in KEYS[:2]:
        assert [each.flow.source for each in hold([5001, 5002], key, [HOST]) if each.held] == [HOST.source]
    hold([5001, 5002], KEYS[2], [HOST], hold=LONG)
    narrow = {"suspects": [INSIDE[4]], "per": "flow"}
    flows = {each.flow.destination_port: each.flow for each in hold([], **narrow)}
    assert flows.keys() == {5001, 5002}
    hold([5002], KEYS[3], [flows[5002]], **narrow)
    hold([5001, 5002], KEYS[4], [HOST])
    status, standing = router.status(), console.ask(Status())
    outputs = json.dumps(status) + router.scrape() + standing.model_dump_json()
    assert [(each["src_ip"], each["case"]) for each in status["challenges"]] == [(INSIDE[4], "c1")]
    assert [(each.name, each.count, each.hold) for each in standing.holding] == [("case-c1", 1, SHORT)]
    assert standing.packets > 500 and standing.drops == 0
    console.link.close()
    wait_for(lambda: not our_rules(lab), "the rules to go")
    for stream in streams:
        stream.go_on(20)
    deliveries = [stream.finish() for stream in streams]
    assert all(each.intact for each in deliveries), deliveries

    came, left = (each.times() for each in recordings)
    for port in (5001, 5002, 5003):
        count = min(len(came[port]), len(left[port]))
        arrivals, departures = came[port][-count:], left[port][-count:]
        for gates, ports, began, ended in rounds:
            within = (began < arrivals) & (arrivals < ended)
            if port not in ports:
                assert np.median((departures - arrivals)[within]) < 10 * MILLISECOND
                continue
            soonest, latest = (releases(gates, arrivals[within] + error) for error in (-CLOCK_READING, SHORT // 20))
            late = np.median(departures[within] - latest)
            assert (departures[within] > soonest - CLOCK_READING).all() and late < SHORT / 10

    router.stop()
    changes = [event["selector"] for event in router.events("selector")]
    assert [(each["action"], each.get("why")) for each in changes] == [("add", None)] * 4 + [("remove", "console left")]
    asked = {(each["case"], each["uid"], each["sudo_user"], each["origin"], each["reason"]) for each in changes}
    assert asked == {("c1", 0, "ann", "203.0.113.9", "ticket 7")}
    ends = [event["mark_end"] for event in router.events("mark_end")]
    assert len(router.events("mark_start")) == len(ends) == len(KEYS)
    assert all(end["packets"] > 20 and end["max_dwell_seconds"] <= end["hold_seconds"] for end in ends)
    outputs += "".join(path.read_text() for path in router.folder.iterdir() if path.is_file())
    assert not any(key[:16] in outputs for key in KEYS)


def test_a_case_outranks_other_selectors_outlasts_a_reload_and_lapses(lab):
    router = daemons.embedder(lab, [{"source": INSIDE[4]}]).start()
    stream = Stream(lab, 5001, gap=0.004, count=10**5)
    request = Hold(suspects=SUSPECTS, hold=SHORT, key=KEYS[0], held=[(HOST, 7)])

    def are_held():
        return [each["case"] for each in router.status()["challenges"] if each["packets"]]

    def are_on_the_lattice():
        return [each["dest_port"] for each in router.status()["flows"] if "tag" in each]

    wait_for(are_on_the_lattice, "the lattice's mark")
    first = Console(router, "first")
    assert first.ask(request)
    first.link.close()
    console = Console(router, "again")
    assert console.ask(request), console.link.fault
    router.reload()
    wait_for(lambda: are_held() == ["again"] and not are_on_the_lattice(), "the hold")
    assert console.ask(Tell())
    fell_silent = time.monotonic_ns()

    rival = Console(router, "rival")
    assert not rival.ask(request.model_copy(update={"held": ()})) and "case again of " in str(rival.link.fault)
    assert "case-again" in router.select("list").stdout
    refused = router.select("remove", "case-again", check=False)
    assert refused.returncode and "of a case" in refused.stderr
    wait_for(lambda: not router.status()["cases"], "the lease to lapse", 3 * LEASE / SECOND)
    assert time.monotonic_ns() - fell_silent > LEASE - SECOND
    wait_for(are_on_the_lattice, "the lattice to go on")

    last = Console(router, "last")
    assert last.ask(request)
    wait_for(are_held, "the hold")
    router.stop()
    assert stream.finish().intact and not our_rules(lab)
    endings = [
        (each["case"], each["why"]) for event in router.events("selector") if "why" in (each := event["selector"])
    ]
    assert endings == [("first", "console left"), ("again", "lease lapsed"), ("last", "embedder stopped")]
    assert not list(router.folder.glob("*.selectors.json"))


def test_a_packet_that_enters_a_tunnel_is_held_once_though_the_router_is_a_suspect_too(lab):
    tunnel(lab, "vxlan", "id", "7", "dstport", "4789")
    lab.monitor.run("ip", "route", "add", INSIDE[4], "dev", "tunnel")
    router = daemons.embedder(lab, []).keyless().start()
    console = Console(router, "c1")
    held = [(HOST, 7), (HOST._replace(source=ip_address(OUTSIDE[4])), 8)]
    assert console.ask(Hold(suspects=[INSIDE[4], OUTSIDE[4]], hold=LONG, key=KEYS[0], held=held))
    assert Stream(lab, 5001, count=40, sink=(lab.monitor, TUNNELLED)).wait().intact
    packets = {str(each.flow.source): each.held for each in console.ask(Tell()).senders}
    assert packets.pop(INSIDE[4]) == 40
    assert sum(packets.values()) < 10, "a first gate that comes at once can be quicker than the main thread"
