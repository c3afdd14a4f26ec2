"""Whole investigations on an injected clock: their course, their verdicts, and what each rests on."""

from ipaddress import ip_address
from itertools import combinations

import pytest

from ipdmark._investigate.case import file
from ipdmark._investigate.case.clock import Clock
from ipdmark._investigate.case.record import Reading
from ipdmark._text.units import MILLISECOND, SECOND
from tests.simulation.world import EPOCH, TARGET, World, office

SOURCE, INNOCENT = "192.0.2.10", "192.0.2.20"
INNOCENTS = "192.0.2.16/28"
SHORT, LONG = 400 * MILLISECOND, 1500 * MILLISECOND


def verdicts(case):
    return {(each.router, each.address): each.cause or each.verdict for each in case.outcome.suspects}


def by_address(case):
    return {address: verdict for (_, address), verdict in verdicts(case).items()}


def course(case):
    return [(each.per, each.hold, sum(len(station.challenges) for station in each.stations)) for each in case.rounds]


def held_until(router, address):
    return max((end - EPOCH) / SECOND for subject, _, _, end in router.spans if subject == ip_address(address))


@pytest.mark.parametrize("seed", range(3))
def test_the_source_is_named_released_and_narrowed_and_the_rest_are_tested_again(seed):
    world = office(seed, innocents=19)
    world.send((world.routers[0], SOURCE))
    case = world.investigate()

    proven, *others = case.outcome.suspects
    assert (case.outcome.verdict, proven.address, proven.inside.flow) == ("proven", SOURCE, world.source.inside())
    assert [each.verdict for each in others] == ["not_seen"] * 19
    assert course(case) == [("host", SHORT, 20), ("flow", SHORT, 2), ("host", SHORT, 19)]
    (named_at,) = (time for time, line in world.told if line.startswith(f"Proven: {SOURCE}"))
    assert held_until(world.routers[0], SOURCE) < named_at + 0.1
    assert named_at < 8 and world.seconds < 22
    assert file.verify(case).outcome == case.outcome


def test_a_miss_at_the_short_hold_clears_nobody():
    case = office().investigate(INNOCENTS)
    assert course(case) == [("host", SHORT, 3), ("host", LONG, 3)]
    assert case.outcome.verdict == "not_seen"
    assert all(each.clearance.place.round == 1 and each.clearance.delay > LONG for each in case.outcome.suspects)
    assert set(by_address(office().investigate(INNOCENTS, seconds=12)).values()) == {"too_little"}


def test_a_distant_source_is_proven_once_the_hold_is_wider():
    world = office(delay=250 * MILLISECOND)
    world.send((world.routers[0], SOURCE), rate=50)
    case = world.investigate()
    assert [each.flow for each in case.outcome.suspects[0].candidates] == [world.source.inside()]
    assert by_address(case)[SOURCE] == "proven" and by_address(case)[INNOCENT] == "not_seen"
    assert [hold for _, hold, _ in course(case)] == [SHORT, LONG, LONG, LONG]


def test_one_that_is_too_distant_to_prove_is_seen_and_the_rest_are_tested_without_it():
    case = office(delay=900 * MILLISECOND).investigate()
    assert (case.outcome.verdict, by_address(case)[SOURCE], by_address(case)[INNOCENT]) == ("seen", "seen", "not_seen")
    assert course(case)[-1] == ("host", LONG, 3)


def test_a_host_that_only_shares_a_queue_is_never_proven():
    world = World()
    router = world.router()
    world.detector()
    world.send((router, INNOCENT), rate=100)
    world.send((router, "198.18.0.1"), to=TARGET, rate=50, behind=(router, INNOCENT))
    assert by_address(world.investigate()) == {INNOCENT: "seen"}


@pytest.mark.parametrize(
    "path",
    [
        {"delay": 1800 * MILLISECOND},
        {"delay": 400 * MILLISECOND, "jitter": 400 * MILLISECOND},
        {"delay": 700 * MILLISECOND, "rate": 1.5},
    ],
    ids=["at the edge of the search", "with much jitter", "sparse"],
)
def test_a_carrier_within_the_stated_delay_is_not_cleared(path):
    assert {by_address(office(seed, 1, **path).investigate())[SOURCE] for seed in range(5)} <= {
        "proven",
        "seen",
        "faint",
    }


@pytest.mark.parametrize("elsewhere", [False, True], ids=["to the same service", "at another detector"])
def test_a_busy_conversation_does_not_vouch_for_a_sparse_one(elsewhere):
    world = office(innocents=1, rate=0.4, delay=700 * MILLISECOND)
    busy = world.send((world.routers[0], "198.18.0.1"), to=TARGET, rate=50)
    if elsewhere:
        world.source.seen_at, busy.seen_at = world.detectors[:1], [world.detector("other")]
    assert by_address(world.investigate(seconds=40))[INNOCENT] in ("too_little", "unfinished")


def test_a_conversation_that_has_ended_is_not_waited_for():
    world = office()
    world.send((world.routers[0], "198.18.0.1"), to=TARGET, stops=2.5)
    outcome = world.investigate(INNOCENTS, max_hold=SHORT).outcome
    assert outcome.verdict == "not_seen" and world.seconds < 15
    assert any("1 flow of the target" in caution for caution in outcome.cautions)


def test_a_second_source_that_begins_after_the_first_proof_is_found_too():
    world = office()
    world.send((world.routers[0], "192.0.2.11"), to=TARGET, starts=8)
    assert by_address(world.investigate())["192.0.2.11"] == "proven"


def test_short_tcp_connections_from_a_low_port_give_a_miss():
    world = office(rate=3, reconnects=True, is_tcp=True, service=61_000)
    assert world.investigate(INNOCENT, max_hold=SHORT).outcome.verdict == "not_seen"


def test_a_case_that_reaches_its_limit_of_packets_still_verifies(monkeypatch):
    monkeypatch.setattr("ipdmark._investigate.console.inquiry.MOST_RECORDED", 50)
    case = office().investigate(INNOCENTS)
    assert (
        40 < len(case.detectors[0].packets.time) <= 50 and "Give the target a port" in case.outcome.suspects[0].remedy
    )
    file.verify(case)


def test_a_source_that_was_pausing_joins_the_round():
    world = office(starts=2)
    world.send((world.routers[0], "198.18.0.1"), to=TARGET, service=8443)
    case = world.investigate()
    proven = case.outcome.suspects[0]
    assert (proven.address, proven.evidence.place.round, proven.evidence.place.station) == (SOURCE, 0, 1)
    tags = [each.tag for station in case.rounds[0].stations for each in station.challenges]
    assert len(set(tags)) == 4 and file.verify(case).outcome.verdict == "proven"


def test_check_ins_are_proven_together():
    world = office(rate=0.5, reconnects=True)
    proven = world.investigate().outcome.suspects[0]
    assert (proven.address, proven.verdict, proven.inside) == (SOURCE, "proven", None)
    assert proven.evidence.connections > 5 and proven.candidates


def test_a_chain_of_two_inside_hosts_is_uncovered_hop_by_hop():
    world = World()
    router = world.router()
    world.detector()
    world.send((router, SOURCE), (router, "192.0.2.11"), to=TARGET)
    world.send((router, INNOCENT))
    found = [(each.address, each.verdict) for each in world.investigate().outcome.suspects]
    assert found == [("192.0.2.11", "proven"), (SOURCE, "proven"), (INNOCENT, "not_seen")]


def test_a_host_is_held_at_one_router_at_a_time():
    world = World()
    inner, outer = world.router("inner", round_trip=30 * MILLISECOND), world.router("outer", offset=-3 * SECOND)
    world.detector()
    world.send((inner, SOURCE), (outer, SOURCE), to=TARGET)
    assert verdicts(world.investigate()) == {("inner", SOURCE): "proven", ("outer", SOURCE): "proven"}
    spans = [span[2:] for span in (*inner.spans, *outer.spans)]
    assert all(min(one[1], other[1]) - max(one[0], other[0]) <= 0 for one, other in combinations(spans, 2))


@pytest.mark.parametrize("guilty", ["north", "south"])
def test_one_private_address_at_two_sites_is_two_suspects(guilty):
    world = World()
    world.detector()
    for site in ("north", "south"):
        world.send((world.router(site), SOURCE), **({"to": TARGET} if site == guilty else {}))
    wanted = {(site, SOURCE): "proven" if site == guilty else "not_seen" for site in ("north", "south")}
    assert verdicts(world.investigate()) == wanted


def test_a_case_proves_nobody_more_often_than_its_allowance_says():
    """Every suspect shares the target's queue, and the clocks are as wrong as the links can hide."""
    outcomes = []
    for seed in range(30):
        world = World(seed)
        router = world.router(round_trip=40 * MILLISECOND)
        router.uplink_share, world.detector(round_trip=40 * MILLISECOND).uplink_share = 0, 1
        world.send((router, INNOCENT), rate=30)
        world.send((router, "198.18.0.1"), to=TARGET, delay=0, behind=(router, INNOCENT))
        outcomes.append(world.investigate(seconds=10, max_hold=SHORT, false_alarm=0.01).outcome.verdict)
    assert outcomes.count("proven") <= 1 and outcomes.count("seen") > 20


def test_the_shares_of_all_rounds_sum_to_at_most_one():
    case = office(delay=250 * MILLISECOND).investigate()
    assert 0.5 < sum(each.share for held in case.rounds for at in held.stations for each in at.challenges) <= 1


@pytest.mark.parametrize("uplink_share", [0, 0.5, 1])
def test_clocks_that_are_far_apart_are_aligned_within_the_stated_error(uplink_share):
    world = office()
    router, detector = world.routers[0], world.detectors[0]
    router.offset, detector.offset, detector.drift = 5 * SECOND, -3600 * SECOND, 40e-6
    router.uplink_share, detector.uplink_share = uplink_share, 1 - uplink_share
    case = world.investigate()
    assert by_address(case)[SOURCE] == "proven"
    for comparison in (each for held in case.rounds for each in held.stations[0].comparisons):
        time = comparison.until - router.offset
        assert (
            abs(router.wall(time) - detector.wall(time) - comparison.offset)
            <= comparison.clock_error
            < 15 * MILLISECOND
        )


@pytest.mark.parametrize("daemon", ["routers", "detectors"])
@pytest.mark.parametrize("step", [-2 * SECOND, -5 * MILLISECOND, 30 * MILLISECOND])
def test_no_evidence_spans_a_step_of_a_clock(daemon, step):
    world = office()
    world.at(3, getattr(world, daemon)[0], offset=step)
    case = world.investigate()
    assert case.rounds[0].stations[0].comparisons[0].until <= EPOCH + 3 * SECOND
    assert case.outcome.suspects[0].evidence.place.round == 1
    assert file.verify(case).outcome.verdict == "proven"


def test_a_step_between_a_request_and_its_answer_leaves_the_bounds_true():
    clock = Clock([Reading(0, 5 * MILLISECOND, 5 * MILLISECOND, 10 * MILLISECOND, 0, None)])
    clock.add(Reading(SECOND, 1005 * MILLISECOND, 3005 * MILLISECOND, 1010 * MILLISECOND, SECOND, None))
    assert clock.eras == [0, 1] and clock.usual(1).low <= 2 * SECOND <= clock.usual(1).high


def test_a_clock_that_drifts_out_of_the_stated_error_ends_the_comparison():
    world = office()
    router, detector = world.routers[0], world.detectors[0]
    router.round_trip = detector.round_trip = 0
    router.drift = 190e-6
    case = world.investigate(INNOCENTS, max_hold=SHORT, false_alarm=1e-100, seconds=40)
    assert len(case.rounds) > 1
    for each in (held.stations[0].comparisons[0] for held in case.rounds):
        assert router.wall(each.until) - each.until - each.offset <= each.clock_error


def test_a_distant_console_begins_with_a_longer_hold_unless_ntp_knows_better():
    def first_round(ntp_error, offset=0):
        world = office()
        for daemon in (*world.routers, *world.detectors):
            daemon.round_trip, daemon.ntp_error = 80 * MILLISECOND, ntp_error
        world.routers[0].offset = offset
        case = world.investigate()
        assert by_address(case)[SOURCE] == "proven"
        return case.rounds[0].hold, case.rounds[0].stations[0].comparisons[0].basis

    assert first_round(None) == (750 * MILLISECOND, "round_trips")
    assert first_round(2 * MILLISECOND) == (SHORT, "ntp")
    assert first_round(2 * MILLISECOND, offset=SECOND) == (750 * MILLISECOND, "round_trips")


def test_daemons_that_hang_hold_up_no_other():
    world = office()
    world.router("stuck").hangs_at = world.detector("deaf").hangs_at = 0
    world.detector("late").hangs_at = EPOCH + 2 * SECOND
    case = world.investigate()
    assert verdicts(case)["edge", SOURCE] == "proven" and verdicts(case)["stuck", "192.0.2.0/24"] == "no_router"
    assert min(time for time, line in world.told if line.startswith("Proven")) < 9
    assert any("deaf" in caution for caution in case.outcome.cautions)


OBSTACLES = {
    "a dead detector": ("no_detector", lambda world, router, detector: world.at(0, detector, dies_at=0)),
    "one that dies": ("no_detector", lambda world, router, detector: world.at(10, detector, dies_at=0)),
    "a router that dies": ("no_router", lambda world, router, detector: world.at(10, router, dies_at=0)),
    "an unplugged mirror": ("no_traffic", lambda world, router, detector: world.at(0, detector, is_plugged=False)),
    "one of two that is": ("no_traffic", lambda world, router, detector: world.at(0, detector, outages=1)),
    "a silent target": ("silent_target", lambda world, router, detector: world.at(0, world.source, to="203.0.113.1")),
    "one that stops": ("too_little", lambda world, router, detector: world.at(10, world.source, stops=0)),
    "a sparse one": ("too_little", lambda world, router, detector: world.at(0, world.source, rate=0.2)),
    "drops": ("drops", lambda world, router, detector: world.at(0, detector, dropping=0.05)),
    "an overflow": ("overflow", lambda world, router, detector: world.at(10, router, overflowing=True)),
    "offloading": ("bypass", lambda world, router, detector: world.at(10, router, bypasses=("offloading",))),
    "a small budget": ("budget", lambda world, router, detector: world.at(0, router, budget=SHORT)),
    "a slow link": ("clock", lambda world, router, detector: world.at(0, router, round_trip=1200 * MILLISECOND)),
}


@pytest.mark.parametrize("name", OBSTACLES)
def test_whatever_spoils_a_miss_is_named_with_its_remedy(name):
    cause, spoil = OBSTACLES[name]
    world = office(rate=20, starts=0.01)
    spoil(world, world.routers[0], world.detectors[0])
    case = world.investigate(INNOCENTS, seconds=60)
    assert (case.outcome.verdict, set(by_address(case).values())) == ("inconclusive", {cause})
    assert all(each.remedy for each in case.outcome.suspects)
    assert file.verify(case).outcome == case.outcome


@pytest.mark.parametrize(("reconnects", "verdict"), [(False, "not_seen"), (True, "bypass")])
def test_where_first_packets_pass_only_long_connections_give_a_miss(reconnects, verdict):
    world = office(reconnects=reconnects)
    world.routers[0].first_packets_pass = True
    outcome = world.investigate(INNOCENT, max_hold=SHORT).outcome
    assert [each.cause or each.verdict for each in outcome.suspects] == [verdict]
    assert "first packet" in f"{outcome.reason} {outcome.cautions}"


def test_nobody_is_held_while_the_target_is_silent():
    world = office(starts=30, stops=32)
    world.investigate(INNOCENTS)
    assert min(start for _, _, start, _ in world.routers[0].spans) > EPOCH + 30 * SECOND
    assert held_until(world.routers[0], INNOCENT) < 48


def test_a_silent_suspect_is_waited_for_and_is_not_cleared():
    world = office()
    assert by_address(world.investigate("192.0.2.99", INNOCENT, seconds=40)) == {
        "192.0.2.99": "silent_suspect",
        INNOCENT: "not_seen",
    }
    assert by_address(office().investigate("192.0.2.128/25", seconds=5)) == {"192.0.2.128/25": "silent_suspect"}

    world = office()
    world.send((world.routers[0], "192.0.2.99"), starts=30)
    assert set(by_address(world.investigate("192.0.2.99", INNOCENT)).values()) == {"not_seen"}


def test_a_host_that_stops_sending_is_not_cleared_and_a_latecomer_is_mentioned():
    world = office()
    world.send((world.routers[0], "192.0.2.30"), stops=3)
    world.send((world.routers[0], "192.0.2.31"), starts=15)
    world.send((world.routers[0], "192.0.2.29"), starts=30)
    case = world.investigate(INNOCENTS)
    assert by_address(case)["192.0.2.30"] == "silent_suspect" and by_address(case)["192.0.2.31"] == "not_seen"
    assert "192.0.2.29" not in by_address(case) and any("192.0.2.29" in caution for caution in case.outcome.cautions)


def test_an_interrupted_case_keeps_what_was_proven_and_clears_nobody_early():
    case = office().investigate(interrupted_at=13)
    assert (by_address(case)[SOURCE], by_address(case)[INNOCENT]) == ("proven", "unfinished")
