"""From the results of a case's rounds to a verdict on each suspect, and on the case."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from ipaddress import IPv4Address, IPv6Address

from ..._text.units import format_duration
from ..._text.words import counted
from . import obstacles
from .obstacles import Obstacle, in_milliseconds
from .record import Clearance, Evidence, Facts, Outcome, Router, Suspect, Verdict
from .results import Result, Test

_BY_WEIGHT: tuple[Verdict, ...] = "proven", "seen", "inconclusive", "not_seen"
_CANDIDATES = _LISTED = 5  # connections of a host that was not narrowed, and addresses in a sentence

# What no miss rules out. Reports give this once, beside the verdicts.
NOT_EXCLUDED = (
    "A miss cannot exclude a relay that re-times or stores traffic, a longer delay, a tunnel with far more other "
    "traffic, a way out that skips the router, or what was sent at another time."
)

Host = tuple[int, IPv4Address | IPv6Address]  # the place of a router, and an address behind it


def clearing_hold(max_hold: int, results: Sequence[Result]) -> int:
    """The least at which a miss counts: that of the proofs, which has been shown to suffice, or else the longest."""
    proving = (each.round.hold for each in results if each.round.per == "host" and any(t.proof for t in each.tests))
    return max(proving, default=max_hold)


def outside(facts: Facts, evidence: Evidence) -> str:
    return f"{evidence.leg}{company(evidence)} at {facts.detector_at(evidence.place).name}"


def company(evidence: Evidence) -> str:
    return f" and {evidence.connections - 1:,} like it" if evidence.connections > 1 else ""


def judge(facts: Facts, results: Sequence[Result]) -> Outcome:
    suspects = sorted(_Bench(facts, results).suspects(), key=_rank)
    verdict = suspects[0].verdict
    reason = _summary(facts, [each for each in suspects if each.verdict == verdict])
    cautions = tuple(dict.fromkeys(_cautions(facts, suspects)))
    return Outcome(verdict=verdict, reason=reason, suspects=tuple(suspects), cautions=cautions)


def _rank(suspect: Suspect) -> tuple[int, int]:
    return _BY_WEIGHT.index(suspect.verdict), suspect.evidence.place.round if suspect.evidence else 0


class _Bench:
    def __init__(self, facts: Facts, results: Sequence[Result]) -> None:
        self._facts = facts
        self._hold = clearing_hold(facts.question.max_hold, results)
        self._tests: dict[str, dict[Host, list[Test]]] = {"host": defaultdict(list), "flow": defaultdict(list)}
        for result in results:
            for test in result.tests:
                self._tests[result.round.per][test.router, test.challenge.flow.src_ip].append(test)

    def suspects(self) -> Iterator[Suspect]:
        """Each host that sent, and whatever else was asked about and could not be told. There is always one."""
        senders = {address for router in self._facts.routers for address in router.senders}
        for place, router in enumerate(self._facts.routers):
            yield from (self._of_host(place, address) for address in router.senders)
            for prefix in self._facts.question.suspects:
                host = prefix.network_address if prefix.num_addresses == 1 else None
                is_accounted_for = host in senders if host else bool(senders)  # at another router, perhaps
                could_not_look = not router.senders and (router.fault or router.bypasses or not router.readings)
                if host in router.senders:
                    continue
                if router.is_full:
                    yield _inconclusive(router, str(host or prefix), obstacles.of_crowd(router))
                elif could_not_look or not is_accounted_for:
                    yield _inconclusive(router, str(host or prefix), self._of_silent(router))

    def _of_silent(self, router: Router) -> Obstacle:
        """A broken sensor is named before a silence."""
        facts = self._facts
        view = obstacles.of_view(facts)
        if not router.fault and not router.readings:
            return obstacles.unfinished(facts)
        if not router.fault and view and view.cause != "silent_target":
            return view
        return obstacles.of_silence(facts, router)

    def _of_host(self, place: int, address: IPv4Address | IPv6Address) -> Suspect:
        facts, router, tests = self._facts, self._facts.routers[place], self._tests["host"][place, address]
        suspect = partial(Suspect, router=router.name, address=str(address))
        if proof := next(filter(None, (each.proof for each in tests)), None):
            reason = f"{self._followed(proof)}, so it carries or waits on this host's packets."
            proven = suspect(verdict="proven", reason=reason, evidence=proof)
            return _narrowed(proven, self._tests["flow"][place, address])
        if sighting := next(filter(None, (each.sighting for each in reversed(tests))), None):
            reason = (
                f"The timing of {outside(facts, sighting)} depends on its gates, but that is no proof: its traffic "
                "came that way, and may only have shared a queue."
            )
            return suspect(verdict="seen", reason=reason, evidence=sighting)
        for test in reversed(tests):
            if clearance := self._clearance(test):
                return suspect(verdict="not_seen", reason=self._cleared(test, clearance), clearance=clearance)
        return _inconclusive(router, str(address), obstacles.of_suspect(facts, router, tests, self._hold))

    def _clearance(self, test: Test) -> Clearance | None:
        if test.hold < self._hold or not test.result.is_clear or test.is_faint:
            return None
        if obstacles.of_router(self._facts, test) or obstacles.of_watches(self._facts, test):
            return None
        return next(filter(None, (each.clearance(test.place) for each in test.weighings)))

    def _followed(self, proof: Evidence) -> str:
        return f"{outside(self._facts, proof)} followed its gates within {in_milliseconds(proof.delay)}"

    def _cleared(self, test: Test, clearance: Clearance) -> str:
        detector = self._facts.detector_at(clearance.place).name
        return (
            f"{counted(test.challenge.held, 'packet')} of it were held for up to {format_duration(test.hold)}. "
            f"The target's {clearance.packets:,} at {detector} were enough to tell, and did "
            f"not follow at any delay up to {in_milliseconds(clearance.delay)}. "
            "That does not exclude a relay that re-times."
        )


def _inconclusive(router: Router, address: str, obstacle: Obstacle) -> Suspect:
    cause, reason, remedy = obstacle
    return Suspect(
        router=router.name, address=address, verdict="inconclusive", reason=reason, cause=cause, remedy=remedy
    )


def _narrowed(proven: Suspect, tests: Sequence[Test]) -> Suspect:
    """By the tests of its connections."""
    proofs = [(proof.time, place) for place, each in enumerate(tests) if (proof := each.proof)]
    if proofs:
        test = tests[min(proofs)[1]]
        return proven.model_copy(update={"inside": test.challenge.flow, "inside_evidence": test.proof})
    with_signs = [each for each in tests if each.sighting or each.is_faint]
    likeliest = sorted(with_signs or tests, key=lambda each: -each.challenge.held)
    return proven.model_copy(update={"candidates": tuple(each.challenge.flow for each in likeliest[:_CANDIDATES])})


def _listed(names: Sequence[str]) -> str:
    if len(names) > _LISTED:
        names = [*names[: _LISTED - 1], f"{len(names) - _LISTED + 1:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _summary(facts: Facts, deciding: Sequence[Suspect]) -> str:
    first, target = deciding[0], facts.question.target
    hosts = _listed(
        [f"{each.address} behind {each.router}" if facts.routers[1:] else each.address for each in deciding]
    )
    if first.verdict == "proven":
        return f"The traffic of {target} carries or waits on the packets of {hosts}."
    if first.verdict == "seen":
        return f"Nothing is proven. The traffic of {hosts} came the way of {target}, and may only have shared a queue."
    if first.verdict == "not_seen":
        return f"The traffic of {target} did not follow that of {hosts}."
    alike = _listed(list(dict.fromkeys(each.address for each in deciding if each.cause == first.cause)))
    return f"Nothing can be said of {alike}. {first.reason}"


def _cautions(facts: Facts, suspects: Sequence[Suspect]) -> Iterator[str]:
    reasons = {each.reason for each in suspects}
    for sensor in (*facts.routers, *facts.detectors):
        if (obstacle := obstacles.of_link(sensor)) and obstacle.reason not in reasons:
            yield f"{obstacle.reason} {obstacle.remedy}"
    for router in facts.routers:
        if router.latecomers:
            hosts = _listed(list(map(str, router.latecomers)))
            yield f"{hosts} went untested, having sent nothing through {router.name} until the target had sent enough."
    if sum(each.verdict == "proven" for each in suspects) > 1:
        yield "Several are proven. On one path they form a chain, and the last to be proven is the farthest back."
    if brief := max((each.clearance.brief for each in suspects if each.clearance), default=0):
        yield f"The misses do not cover {counted(brief, 'flow')} of the target that sent only briefly."
    for place in {each.clearance.place.model_copy(update={"challenge": 0}) for each in suspects if each.clearance}:
        compared = {each.detector for each in facts.station_at(place).comparisons}
        for number, detector in enumerate(facts.detectors):
            if detector.packets.time and not detector.fault and number not in compared:
                yield f"The misses do not cover what {detector.name} saw of the target, which was not weighed."
    if any(each.clearance for each in suspects):
        yield NOT_EXCLUDED
        yield from (obstacles.first_packets_pass(router) for router in facts.routers if router.first_packets_pass)
