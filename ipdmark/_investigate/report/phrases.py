"""What every form of a report says in the same words, and which suspects it names together."""

import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from ..._text.times import clock
from ..._text.units import SECOND, format_bound, format_duration
from ..._text.words import counted
from ..case.obstacles import in_milliseconds
from ..case.record import Case, Clearance, Evidence, Place, Suspect, Verdict
from ..case.verdicts import outside

CHECKS = "That checks the reasoning, not that the recording is honest."
VERIFIED = f"The recorded times bear this out. {CHECKS}"
NOT_KEPT = "The case file was not kept, so this cannot be checked."
NOTES: dict[Verdict, str] = {"seen": "This accuses nobody.", "inconclusive": "This is not an all-clear."}
MEANINGS: dict[Verdict, str] = {
    "proven": "The target's traffic carries or waits on this host's packets.",
    "seen": "Its traffic came that way, and may only have shared a queue. This accuses nobody.",
    "inconclusive": "The test could not be made in full. This clears nobody.",
    "not_seen": "It was held, the target was well watched and sent enough to tell, and its timing did not follow.",
}

_SHORTEST_RANGE = 3  # of addresses


class Source(NamedTuple):
    """The case file, as far as it was kept and can be read again."""

    path: str | None = None
    sha256: str | None = None
    is_verified: bool = False


class Group(NamedTuple):
    """Suspects behind one router, of which the same is said."""

    suspects: Sequence[Suspect]

    @property
    def first(self) -> Suspect:
        return self.suspects[0]

    def hosts(self, most: int) -> str:
        return f"{addresses((each.address for each in self.suspects), most)} behind {self.first.router}"


def groups(case: Case, most: int) -> tuple[list[Group], list[Suspect]]:
    """Up to `most` of each verdict, so that no verdict crowds out another, and the suspects that are left over."""
    alike: dict[object, list[Suspect]] = defaultdict(list)
    for each in case.outcome.suspects:
        cleared_in = each.clearance and each.clearance.place.model_copy(update={"challenge": 0})
        alike[each.router, each.verdict, each.evidence, cleared_in, each.cause, each.remedy].append(each)
    shown, left, counts = [], [], Counter[Verdict]()
    for suspects in alike.values():
        counts[suspects[0].verdict] += 1
        if counts[suspects[0].verdict] <= most:
            shown.append(Group(suspects))
        else:
            left += suspects
    return shown, left


def tally(suspects: Iterable[Suspect]) -> str:
    return ", ".join(f"{count:,} {verdict}" for verdict, count in Counter(each.verdict for each in suspects).items())


def left_over(suspects: Sequence[Suspect]) -> str:
    return f"Not shown: {tally(suspects)}. The case file has them all."


def addresses(names: Iterable[str], most: int) -> str:
    """In order, with runs such as 192.0.2.20-38, of which up to `most` are spelled out."""
    runs = list(_runs(names))
    left = sum(count for _, count in runs[most:])
    return ", ".join(name for name, _ in runs[:most]) + (f" and {left:,} more" if left else "")


def _runs(names: Iterable[str]) -> Iterator[tuple[str, int]]:
    """Each with its number of addresses. Only IPv4 hosts form runs."""
    parts = {name: name.split(".") for name in names}
    hosts = sorted(tuple(map(int, each)) for each in parts.values() if all(map(str.isdigit, each)))
    for _, numbered in groupby(enumerate(hosts), key=lambda each: (each[1][:-1], each[1][-1] - each[0])):
        run = [host for _, host in numbered]
        spelled = [".".join(map(str, host)) for host in run]
        if len(run) >= _SHORTEST_RANGE:
            yield f"{spelled[0]}-{run[-1][-1]}", len(run)
        else:
            yield from ((name, 1) for name in spelled)
    yield from ((name, 1) for name, each in parts.items() if not all(map(str.isdigit, each)))


def seconds(duration: int) -> str:
    return f"{duration / SECOND:,.1f}s"


def finding(case: Case) -> str:
    return f"{case.outcome.reason} {NOTES.get(case.outcome.verdict, '')}".rstrip()


def question(case: Case, most: int) -> str:
    asked = case.question
    prefixes = addresses((str(each[0] if each.num_addresses == 1 else each) for each in asked.suspects), most)
    via = f", by way of {asked.via}" if asked.via else ""
    return f"Which of {prefixes} is behind the traffic of {asked.target}{via}?"


def asked(case: Case) -> str:
    took = seconds(case.ended - case.started)
    ending = f"was interrupted after {took}" if case.is_interrupted else f"took {took}"
    return f"Asked by {case.user} on {case.host} at {clock(case.started)} UTC. It {ending}."


def verify_command(path: str) -> str:
    return f"ipdmark verify {shlex.quote(f'./{path}' if path.startswith('-') else path)}"


def opener(evidence: Evidence) -> str | None:
    """The address that began the connection, if the detector saw that."""
    ends = {"source": evidence.leg.src_ip, "destination": evidence.leg.dest_ip}
    return str(ends[evidence.opened_by]) if evidence.opened_by else None


def not_narrowed(suspect: Suspect) -> str:
    if not suspect.candidates:
        return "not narrowed to a connection"
    others = f" or {counted(len(suspect.candidates) - 1, 'other')}" if suspect.candidates[1:] else ""
    return f"not narrowed; perhaps {suspect.candidates[0]}{others}"


def hits(evidence: Evidence) -> str:
    followed = f"followed {counted(evidence.gates, 'gate')} within {in_milliseconds(evidence.delay)}"
    return f"{followed}, in {counted(evidence.packets, 'packet')}"


def bound(evidence: Evidence) -> str:
    return format_bound(evidence.false_alarm)


def assumptions(case: Case, evidence: Evidence) -> str:
    error = in_milliseconds(case.comparison_at(evidence.place).clock_error)
    return f"clocks within {error} and hastening up to {format_duration(case.question.hastening)}"


def hold_at(case: Case, place: Place) -> str:
    return format_duration(case.rounds[place.round].hold)


def held(case: Case, clearances: Sequence[Clearance]) -> str:
    """Of suspects that were cleared together."""
    counts = [case.station_at(each.place).challenges[each.place.challenge].held for each in clearances]
    each = f"{min(counts):,} to {max(counts):,} packets" if len(set(counts)) > 1 else counted(counts[0], "packet")
    return f"{each}{' each' if counts[1:] else ''}, for up to {hold_at(case, clearances[0].place)}"


def enough(case: Case, clearance: Clearance) -> str:
    return f"{counted(clearance.packets, 'packet')} at {case.detector_at(clearance.place).name}, enough to tell"


def covered(clearance: Clearance) -> str:
    return f"delays of up to {in_milliseconds(clearance.delay)}"


def cause(group: Group) -> str:
    """Of an `inconclusive`, whose figures may differ from host to host."""
    is_shared = all(each.reason == group.first.reason for each in group.suspects)
    return group.first.reason if is_shared else f"{group.first.address}, for one: {group.first.reason}"


def details(case: Case, group: Group) -> Iterator[tuple[str, str]]:
    """A few short facts, each with a label."""
    first = group.first
    if first.evidence and first.verdict == "proven":
        yield "inside", str(first.inside or not_narrowed(first))
        yield "outside", outside(case, first.evidence)
        yield "evidence", hits(first.evidence)
        yield "bound", f"{bound(first.evidence)} on the chance of a wrong proof"
        yield "assumes", assumptions(case, first.evidence)
    elif first.evidence:
        yield "moved", outside(case, first.evidence)
        yield "meaning", "it may only have shared a queue, so this accuses nobody"
    elif first.clearance:
        yield "held", held(case, [each.clearance for each in group.suspects if each.clearance])
        yield "target", enough(case, first.clearance)
        yield "covers", covered(first.clearance)
    else:
        yield "cause", cause(group)
        yield "remedy", first.remedy or ""


def cautions(case: Case, most: int) -> list[str]:
    """Those of single sensors come first, and are the ones to be left out."""
    every = list(case.outcome.cautions)
    if len(every) <= most:
        return every
    return [*every[-most:], f"The case file has {counted(len(every) - most, 'more caution')}."]
