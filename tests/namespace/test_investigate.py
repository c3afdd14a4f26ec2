"""`ipdmark investigate` finds the source, through real relays and routers."""

import os
import time
from contextlib import suppress
from itertools import product
from pathlib import Path

from ipdmark._investigate.case.gates import station_key
from ipdmark._text.units import MILLISECOND, SECOND
from lab import daemons
from lab.host import Host, wait_for
from lab.network import MONITOR
from lab.relay import relay, relayed
from tests.namespace.cases import PATIENCE, Office, host, side_by_side, socket_of, spans_held

CLOCK_OFF = 5  # seconds
PRIVATE = "10.0.0.2"


def verdicts(suspects):
    return {each["address"]: each["verdict"] for each in suspects}


def command_lines(pid):
    """Those of its descendants, with their environments."""
    found = set()
    with suppress(OSError):
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            with suppress(OSError):
                found |= {Path(f"/proc/{child}/{name}").read_bytes() for name in ("cmdline", "environ")}
            found |= command_lines(child)
    return found


def test_a_source_is_proven_over_ssh_with_no_key_and_a_wrong_clock():
    with Office() as office:
        (office.folder / "clock").write_text(str(CLOCK_OFF))
        shim = office.compile("tests/namespace/stepped_clock.c", "-shared", "-fPIC")
        office.embedder.start({"LD_PRELOAD": str(shim), "STEPPED_CLOCK": str(office.folder / "clock")})
        office.detector.start()
        edge, sensor = office.console.join("edge", office.embedder), office.console.join("exit", office.detector)
        streams = [office.datagrams(host(number), 6000 + number) for number in (11, 12)]
        for number, port in ((11, 5001), (12, 5002), (12, 5003)):
            relayed(office, host(number), port)
        case = office.investigate(["192.0.2.0/24"], 5003, "--reason", "alert 7", routers=[edge], detector=sensor)
        shown = set()

        def look():
            shown.update(command_lines(os.getpid()))
            time.sleep(0.1)
            return case.has_ended()

        wait_for(look, "the case to close", PATIENCE)
        suspects = case.close()
        assert verdicts(suspects) == {host(12): "proven", host(11): "not_seen"}, str(case)
        assert f"\nProven: {host(12)}" in f"\n{case}"
        assert suspects[0]["inside"] and suspects[0]["inside"]["dest_port"] == 5003, str(case)
        (comparison,) = case.case["rounds"][0]["stations"][0]["comparisons"]
        assert abs(comparison["offset"] - CLOCK_OFF * SECOND) <= comparison["clock_error"] < SECOND
        assert "alert 7" in office.embedder.event_log.read_text()
        deliveries = [stream.finish() for stream in streams]
        assert all(each.intact for each in deliveries), deliveries

        assert any(b"ipdmark\0agent" in each for each in shown)
        shown |= {daemon.scrape().encode() for daemon in (office.embedder, office.detector)}
        shown |= {each.read_bytes() for each in office.folder.rglob("*") if each.is_file() and each != case.file}
        secret = case.case["secret"]
        keys = [station_key(secret, number, 0).secret for number in range(len(case.case["rounds"]))]
        for key, text in product([bytes.fromhex(secret), *keys], shown):
            assert key not in text and key.hex().encode() not in text


def behind(office, router, interface, gateway, address):
    """A new host on a new segment."""
    inside = Host(office)
    router.connect(interface, inside, "eth0")
    router.configure(interface, f"{gateway}/24")
    router.sysctl("net/ipv4/ip_forward", 1)
    inside.configure("eth0", f"{address}/24")
    inside.route(gateway)
    return inside


def embedder_on(office, router):
    return daemons.Daemon(office, router, "embedder", None, None, {"priority": daemons.PRIORITY}).keyless().start()


def a_chain_is_uncovered_hop_by_hop(office):
    """The source's packets cross the router to a stepping stone, and from there cross it again."""
    stone = "10.1.0.2"
    relay(behind(office, office.router, "dmz", "10.1.0.1", stone), 5001, MONITOR[4], 5001)
    relayed(office, host(11), 5001, first_hop=stone)
    case = office.investigate([host(11), stone], 5001)
    yield
    assert list(verdicts(case.close()).items()) == [(stone, "proven"), (host(11), "proven")], str(case)


def two_routers_on_one_path_take_turns(office):
    inner, source = behind(office, office.router, "core", "10.2.0.1", "10.2.0.2"), "10.3.0.2"
    office.router.run("ip", "route", "add", source, "via", "10.2.0.2")
    relayed(office, source, 5002, host=behind(office, inner, "lan", "10.3.0.1", source))
    routers = office.embedder, embedder_on(office, inner)
    case = office.investigate([source], 5002, routers=list(map(socket_of, routers)))
    yield
    assert [(each["address"], each["verdict"]) for each in case.close()] == [(source, "proven")] * 2, str(case)
    outer_spans, inner_spans = (spans_held(each, source) for each in routers)
    assert outer_spans and inner_spans
    for one, other in product(outer_spans, inner_spans):
        assert one[1] <= other[0] or other[1] <= one[0]


def one_private_address_is_told_apart_at_two_sites(office):
    """The source is at the second, so that the first has had its turn in vain."""
    routers = []
    for number, port in ((4, 5003), (5, 5004)):
        router = behind(office, office.monitor, f"site{number}", f"10.{number}.0.1", f"10.{number}.0.2")
        router.run("iptables", "-t", "nat", "-A", "POSTROUTING", "-o", "eth0", "-j", "MASQUERADE")
        relayed(office, PRIVATE, port, host=behind(office, router, "lan", "10.0.0.1", PRIVATE))
        routers.append(socket_of(embedder_on(office, router)))
    case = office.investigate([PRIVATE], 5004, routers=routers)
    yield
    found = {each["router"]: (each["address"], each["verdict"]) for each in case.close()}
    assert found == {routers[0]: (PRIVATE, "not_seen"), routers[1]: (PRIVATE, "proven")}, str(case)


def the_hold_widens_for_a_far_relay(office):
    """The target is 160 ms from the router, which is more than a third of 400 ms."""
    relayed(office, host(11), 5001)
    case = office.investigate([host(11)], 5001)
    yield
    (suspect,) = case.close()
    assert suspect["verdict"] == "proven", str(case)
    holds = [each["hold"] for each in case.case["rounds"]]
    assert holds[0] == 400 * MILLISECOND < holds[suspect["evidence"]["place"]["round"]]


def test_sources_are_found_along_harder_paths():
    with Office() as office, Office(beyond=300 * MILLISECOND) as distant:
        side_by_side(
            the_hold_widens_for_a_far_relay(distant.start()),
            a_chain_is_uncovered_hop_by_hop(office.start()),
            two_routers_on_one_path_take_turns(office),
            one_private_address_is_told_apart_at_two_sites(office),
        )
