"""Why nothing can be said of a suspect, and what to do about it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..._link.messages import Bypass
from ..._mark.challenge.terms import MIN_HOLD
from ..._text.units import MILLISECOND, format_duration
from ..._text.words import counted
from .alignment import align, is_readable
from .clock import Clock
from .record import Cause, Detector, Facts, Router, Sensor
from .results import Test
from .weighing import Weighing

_DROPS_THAT_MATTER = 0.01  # of a detector's packets; the control has met those of the target, so fewer do no harm
_LONG_ENOUGH = 10  # packets in the mean connection, so that its first one hardly matters
_MORE_TIME = "Ask again with a longer --for."
_BYPASSES: dict[Bypass, tuple[str, str]] = {
    "offloading": (
        "offloads flows to a flowtable, where they skip the hold",
        "Exempt the suspects from the flowtable, and ask again.",
    ),
    "own_rules": (
        "has manage_firewall = false, so only what its own rules send to the queue is held",
        "Set manage_firewall = true there, and ask again.",
    ),
    "redirected": (
        "redirects packets to a program of its own, where they skip the hold",
        "Ask about the address from which that program sends.",
    ),
}


class Obstacle(NamedTuple):
    cause: Cause
    reason: str
    remedy: str


def in_milliseconds(duration: int) -> str:
    return format_duration(round(duration / MILLISECOND) * MILLISECOND)


def of_link(sensor: Sensor) -> Obstacle | None:
    if not sensor.fault:
        return None
    cause: Cause = "no_router" if isinstance(sensor, Router) else "no_detector"
    kind = cause.removeprefix("no_")
    what = "was lost" if sensor.readings else "could not be asked"
    return Obstacle(
        cause, _sentence(f"the {kind} {sensor.name} {what}: {sensor.fault.cause}"), _sentence(sensor.fault.remedy)
    )


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:].removesuffix('.')}."


def of_view(facts: Facts) -> Obstacle | None:
    """Unless some detector has seen the target."""
    if any(detector.packets.time for detector in facts.detectors):
        return None
    obstacles = [_of_blind(facts, detector) for detector in facts.detectors]
    return min(obstacles, key=lambda each: each.cause == "silent_target")  # a broken one may be the one that matters


def _of_blind(facts: Facts, detector: Detector) -> Obstacle:
    if obstacle := of_link(detector):
        return obstacle
    if not detector.health:
        return unfinished(facts)
    health, where = detector.health[-1], ", ".join(detector.interfaces)
    if health.outages or not health.seen:
        what = f"found {where} down" if health.outages else f"saw no packet at all on {where}"
        remedy = "Check that its mirror is plugged in, and its `interface` and `filter`."
        return Obstacle("no_traffic", f"The detector {detector.name} {what}, so the target was not in view.", remedy)
    reason = f"The detector {detector.name} saw {counted(health.seen, 'packet')}, and none of {facts.question.target}."
    filtered = ", and that its `filter` lets it through" if detector.filtered else ""
    remedy = (
        f"Check that the target is spelled as the detector sees it{filtered}. If it sends seldom, give a longer --for."
    )
    return Obstacle("silent_target", reason, remedy)


def of_silence(facts: Facts, router: Router, while_held: bool = False) -> Obstacle:
    if obstacle := of_link(router) or of_bypass(router):
        return obstacle
    via = f" to {facts.question.via}" if facts.question.via else ""
    when = " while it was to be held" if while_held else ""
    remedy = f"Check the address{', --via' if via else ''}, and that it has no other way out or other IP version."
    reason = f"It sent nothing{via} through {router.name}{when}."
    return Obstacle("silent_suspect", reason, f"{remedy} If it sends seldom, give a longer --for.")


def of_bypass(router: Router) -> Obstacle | None:
    if not router.bypasses:
        return None
    reason, remedy = _BYPASSES[router.bypasses[0]]
    return Obstacle("bypass", f"The router {router.name} {reason}.", remedy)


def first_packets_pass(router: Router) -> str:
    return f"The router {router.name} lets each connection's first packet pass unheld, since its NAT may go by chance."


def of_crowd(router: Router) -> Obstacle:
    reason = f"More hosts sent than the router {router.name} has room to tell apart, so some were not tested."
    return Obstacle("overflow", reason, "Ask about a narrower prefix, or give --via.")


def unfinished(facts: Facts) -> Obstacle:
    if facts.is_interrupted:
        return Obstacle("unfinished", "The case was interrupted before it had been tested in full.", "Ask again.")
    return Obstacle("unfinished", "The case ended before it had been tested in full.", _MORE_TIME)


def of_router(facts: Facts, test: Test) -> Obstacle | None:
    """What keeps this test from clearing its suspect, wherever it was watched."""
    router, challenge = facts.routers[test.router], test.challenge
    if obstacle := of_bypass(router):
        return obstacle
    if challenge.overflows:
        reason = f"{challenge.overflows:,} of its {challenge.held:,} packets did not wait for their gates."
        return Obstacle("overflow", reason, "Raise `max_held` on the router, or hold less with --via.")
    if not challenge.held and test.had_enough:
        return of_silence(facts, router, while_held=True)
    return None


def of_watches(facts: Facts, test: Test) -> Obstacle | None:
    """What keeps the detectors from clearing it. One must have had enough, and none may have missed packets."""
    going = [each for each in test.weighings if each.is_going or each.enough_at]
    if obstacle := next(filter(None, (_of_losses(facts, test, each) for each in going)), None):
        return obstacle
    if test.had_enough:
        return None
    short = sorted(test.weighings, key=lambda each: not each.is_owing)
    return _of_shortage(facts, test, short[0]) if short else unfinished(facts)


def _of_losses(facts: Facts, test: Test, weighing: Weighing) -> Obstacle | None:
    detector = facts.detector_at(weighing.terms.place)
    seen, drops, left_out, outages = weighing.losses()
    if outages:
        reason = f"An interface of the detector {detector.name} has been down during the case."
        return Obstacle("no_traffic", reason, "Check its mirror, and ask again.")
    if left_out:
        reason = f"The target had more flows or packets than could be weighed from {detector.name}."
        return Obstacle("drops", reason, "Give the target a port, or ask about fewer suspects.")
    if drops > _DROPS_THAT_MATTER * (seen + drops):
        reason = f"The detector {detector.name} dropped {drops:,} of {seen + drops:,} packets during the test."
        return Obstacle("drops", reason, "Give it a `filter`, more `workers` or more `buffer_mib`.")
    router = facts.routers[test.router]
    if router.first_packets_pass and len(detector.packets.time) < _LONG_ENOUGH * len(detector.flows):
        reason = f"{first_packets_pass(router)} The target's connections have few others."
        return Obstacle("bypass", reason, "See the router's warning in `ipdmark status`.")
    return None


def _of_shortage(facts: Facts, test: Test, weighing: Weighing) -> Obstacle:
    detector = facts.detector_at(weighing.terms.place)
    if obstacle := of_link(detector) or of_link(facts.routers[test.router]):
        return obstacle
    if facts.is_interrupted:
        return unfinished(facts)
    if not weighing.packets:
        reason = f"The detector {detector.name} saw no more of the target once the test had begun."
        if not weighing.losses().seen:
            return Obstacle(
                "no_traffic", f"{reason} It saw no other packet either.", "Check its mirror, and ask again."
            )
        return Obstacle("silent_target", reason, "Ask again while the target is sending.")
    sent = f"The target sent {counted(weighing.packets, 'packet')} in the test at {format_duration(test.hold)}"
    reason = f"{sent}. Not all its flows sent enough for a carrier to have been sighted."
    return Obstacle("too_little", reason, f"{_MORE_TIME} If the target has several flows, give its port.")


def of_suspect(facts: Facts, router: Router, tests: Sequence[Test], hold: int) -> Obstacle:
    """For one that sent, and that none of its tests has proven, sighted, or cleared at this hold."""
    return next(filter(None, _suspects_obstacles(facts, router, tests, hold)), None) or unfinished(facts)


def _suspects_obstacles(facts: Facts, router: Router, tests: Sequence[Test], hold: int) -> Iterator[Obstacle | None]:
    """The weightiest first."""
    yield of_link(router)
    yield of_view(facts)
    watching = [each for each in facts.detectors if each.packets.time]
    if all(each.fault for each in watching):
        yield of_link(watching[0])
    yield of_bypass(router)
    yield _of_clocks(router, watching, min(hold, router.challenge_budget), tests)
    if tests:
        test = tests[-1]
        yield of_router(facts, test)
        yield of_watches(facts, test)
        if test.is_faint:
            reason = "The target's timing showed some sign of its gates, but not enough to count."
            yield Obstacle("faint", reason, "Ask again about this host alone, with a longer --for.")
    if router.challenge_budget < hold:
        budget = format_duration(router.challenge_budget)
        reason = f"The router {router.name} holds for at most {budget}, and a miss at so short a hold clears nobody."
        yield Obstacle("budget", reason, f"Raise its `challenge_budget`, or settle for --max-hold {budget}.")


def _of_clocks(router: Router, watching: Sequence[Detector], hold: int, tests: Sequence[Test]) -> Obstacle | None:
    if tests and tests[-1].weighings and all(each.is_broken for each in tests[-1].weighings):
        reason = "A clock stepped or drifted during the test, or the link became too slow to follow it."
        return Obstacle("clock", reason, "Ask again once the clocks have settled.")
    if tests or hold < MIN_HOLD:
        return None
    clock, last = Clock(router.readings), len(router.readings) - 1
    alignments = [align(clock, last, Clock(each.readings), len(each.readings) - 1, hold) for each in watching]
    best = min(alignments, key=lambda each: each.clock_error)
    if is_readable(best.clock_error, hold):
        return None
    error = in_milliseconds(best.clock_error)
    reason = f"The clocks are known only to within {error}, too roughly for a hold of {format_duration(hold)}."
    return Obstacle("clock", reason, "Run the console nearer to the daemons, or give a longer --max-hold.")
