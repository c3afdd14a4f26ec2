"""A case as one self-contained web page, for a colleague who does not know ipdmark."""

from collections.abc import Iterable, Iterator, Sequence
from xml.etree.ElementTree import Element

from ... import __version__
from ..._command.markup import Child, document, lines, node, section
from ..._link.values import Leg
from ..._text.units import format_duration
from ..._text.words import counted
from ..case import verdicts
from ..case.record import Case, Clearance, Evidence, Suspect
from ..case.verdicts import NOT_EXCLUDED
from . import phrases, picture, records
from .phrases import Group, Source
from .scenes import scenes

_MOST_PICTURES = 4
_MOST_GROUPS = 20  # of each verdict
_MOST_NAMED = 100  # addresses or runs of them, in one list
_MOST_CAUTIONS = 20

_STYLE = """
.verdict { font: bold .8rem ui-monospace, monospace; padding: .15rem .5rem; border: 1px solid; border-radius: 3px;
  white-space: nowrap; vertical-align: .1em; margin-right: .3rem }
.verdict.proven { background: #a3231b; border-color: #a3231b; color: #fff }
.verdict.seen { color: #2458a6 }
.verdict.not_seen { color: #17785a }
.verdict.inconclusive { color: #7d4b00; border-style: dashed }
.finding small { display: block; font-size: .95rem }
h3 { font-size: 1rem; margin: 1.25rem 0 .25rem; break-after: avoid }
.facts th { width: 8rem; line-height: 1.5rem }
tr, li { break-inside: avoid }
.wide { overflow-x: auto; font-size: .9rem }
.wide td { overflow-wrap: normal }
.wide td:first-child, .wide small { overflow-wrap: anywhere }
.wide td:first-child { min-width: 5rem }
.command { user-select: all }
"""
_OF_A_PROOF = (
    "A relay's onward leg or a tunnel carries a host's packets. A reply or an acknowledgement waits on them, and is "
    "proven too, so note who opened the connection.",
    "The host need not be the source. If it is a resolver or a file server, whoever waits for its answers is proven. "
    "If it is a relay, the source is behind it.",
    "It says nothing of what was sent, or of who used the host. No payload was recorded.",
)
_OF_SEVERAL = "Short connections were read together, and are proven together. Behind a proxy, some may be other users'."


def page(case: Case, source: Source) -> str:
    reason = f" The reason given: {case.question.reason}" if case.question.reason else ""
    body = node(
        "body",
        node("h1", "Investigation"),
        _finding(case),
        *_pictures(case),
        *section("The question", [node("p", phrases.question(case, _MOST_NAMED), " ", phrases.asked(case), reason)]),
        *section("Suspects", list(_suspects(case))),
        *section("Cautions", list(_cautions(case))),
        *section("What a proof means", list(_meaning(case))),
        *section("How sure this is", list(_certainty(case))),
        *section("Rounds", records.rounds(case)),
        *section("Clocks", records.clocks(case)),
        *section("Sensors", records.sensors(case)),
        *section("Check it yourself", list(_check(case, source))),
    )
    return document(f"Case {case.case}: {case.outcome.verdict}", _STYLE + picture.STYLE, body)


def _badge(verdict: str) -> Element:
    return node(f"span.verdict.{verdict}", verdict)


def _finding(case: Case) -> Element:
    outcome = case.outcome
    small = node("small", f"Suspects: {phrases.tally(outcome.suspects)}. {phrases.NOTES.get(outcome.verdict, '')}")
    name = "p.finding.caution" if outcome.verdict == "inconclusive" else "p.finding"
    return node(name, _badge(outcome.verdict), " ", outcome.reason, " ", small)


def _pictures(case: Case) -> Iterator[Element]:
    yield from (picture.figure(case, scene) for scene in scenes(case, _MOST_PICTURES))
    if (count := sum(bool(each.evidence) for each in case.outcome.suspects)) > _MOST_PICTURES:
        yield node("p.note", f"Only the first {_MOST_PICTURES} of {count:,} suspects with evidence are pictured.")


def _facts(rows: Iterable[tuple[str, Sequence[Child]]]) -> Element:
    return node("table.facts", *(node("tr", node("th", label), node("td", *cell)) for label, cell in rows))


def _suspects(case: Case) -> Iterator[Element]:
    shown, left = phrases.groups(case, _MOST_GROUPS)
    for group in shown:
        yield node("h3", _badge(group.first.verdict), " ", group.hosts(_MOST_NAMED))
        yield _facts([("Meaning", [phrases.MEANINGS[group.first.verdict]]), *_particulars(case, group)])
    if left:
        yield node("p.caution", phrases.left_over(left))


def _particulars(case: Case, group: Group) -> Iterator[tuple[str, Sequence[Child]]]:
    first = group.first
    if first.evidence:
        yield from _evidence(case, first, first.evidence)
    elif first.clearance:
        yield from _conditions(case, [each.clearance for each in group.suspects if each.clearance])
    else:
        yield "Cause", [phrases.cause(group)]
        yield "Remedy", [first.remedy]


def _leg(leg: Leg, where: str) -> list[Child]:
    return [node("code", str(leg)), where, node("br"), node("small", "Community ID ", node("code", leg.community_id))]


def _evidence(case: Case, suspect: Suspect, evidence: Evidence) -> Iterator[tuple[str, Sequence[Child]]]:
    if suspect.inside:
        yield "Inside leg", _leg(suspect.inside, f" at {suspect.router}")
    elif evidence.is_proof:
        perhaps = " These are its likeliest, and none of them is proven:" if suspect.candidates else ""
        candidates = (node("div", *_leg(each, "")) for each in suspect.candidates)
        yield "Inside leg", [f"The host was not narrowed to one connection.{perhaps}", *candidates]

    opener = phrases.opener(evidence)
    opened = f"Opened by {opener}" if opener else "The detector did not see who opened it"
    leg = _leg(evidence.leg, f"{verdicts.company(evidence)} at {case.detector_at(evidence.place).name}")
    yield "Outside leg" if evidence.is_proof else "Flow that moved", [*leg, node("br"), node("small", opened)]
    if evidence.is_proof:
        yield "Evidence", [_proof(case, evidence)]
        if suspect.inside_evidence:
            yield "Narrowed by", [_proof(case, suspect.inside_evidence)]
        yield "Assumes", [phrases.assumptions(case, evidence)]
    else:
        yield "To settle it", ["Ask again about this host alone, with a longer --max-hold or a nearer detector."]


def _proof(case: Case, evidence: Evidence) -> str:
    took = phrases.seconds(evidence.time - case.station_at(evidence.place).start)
    when = f"{took} into round {evidence.place.round + 1}"
    return f"It {phrases.hits(evidence)}, {when}. The false alarm bound is {phrases.bound(evidence)}."


def _conditions(case: Case, clearances: Sequence[Clearance]) -> Iterator[tuple[str, Sequence[Child]]]:
    first = clearances[0]
    station, detector = case.station_at(first.place), case.detector_at(first.place)
    yield "Sent, and held", [f"{phrases.held(case, clearances)}, in round {first.place.round + 1}, with no overflow"]
    sighted = f"a carrier would have been sighted within {phrases.seconds(first.enough_at - station.start)}"
    yield "The target sent", [f"{phrases.enough(case, first)}: {sighted}"]
    watched = phrases.seconds(case.comparison_at(first.place).until - station.start)
    drops = f"dropped {first.drops:,} of {counted(first.seen + first.drops, 'packet')}"
    yield "Watched", [f"by {detector.name} for {watched}, which had no outage and {drops}"]
    yield "Covers", [f"{phrases.covered(first)} from the router to the detector"]
    yield "Leaves open", [NOT_EXCLUDED]


def _cautions(case: Case) -> Iterator[Element]:
    """What a miss leaves open stands with each miss."""
    return (node("p.caution", each) for each in phrases.cautions(case, _MOST_CAUTIONS) if each != NOT_EXCLUDED)


def _meaning(case: Case) -> Iterator[Element]:
    proofs = [each.evidence for each in case.outcome.suspects if each.evidence and each.evidence.is_proof]
    if proofs:
        several = [_OF_SEVERAL] if any(each.connections > 1 for each in proofs) else []
        yield node(
            "p",
            "The outside leg ",
            node("b", "carries or waits on"),
            " packets that the router held. Sharing a queue with them is not enough to be proven, since a queue can "
            "delay a packet, but not bring it forward.",
        )
        yield node("ul", *(node("li", each) for each in (*_OF_A_PROOF, *several)))


def _certainty(case: Case) -> Iterator[Element]:
    if case.outcome.verdict != "proven":
        yield node("p", "Nothing is proven. The bound on wrong proofs says nothing of how likely a miss is.")
        return
    yield node(
        "p",
        "The chance that this case proves a host whose packets the target neither carries nor waits on is at most ",
        node("b", f"{case.question.false_alarm:g}"),
        ", over all its suspects, rounds and holds together. Each proof's own bound is the least such figure that it "
        "would still have met. Both assume that:",
    )
    assumed = (
        "the detector's times, once corrected, are behind the router's clock by no more than the error under Clocks;",
        f"holding one host brings no other packet forward by more than {format_duration(case.question.hastening)} "
        "(the hastening), as Wi-Fi or a relay that flushes all its connections together might;",
        "holding adds no packet to another flow, as offloads at a detector might;",
        "nobody who sent the target's packets knew the gates, which came from a secret drawn for this case.",
    )
    yield node("ul", *(node("li", each) for each in assumed))


def _check(case: Case, source: Source) -> Iterator[Element]:
    if not source.path:
        yield node("p.caution", phrases.NOT_KEPT)
    else:
        digest = node("code", source.sha256) if source.sha256 else "not known, since it is not a plain file"
        command = node("code.command", phrases.verify_command(source.path))
        how = f"It weighs the recorded times again, with no daemon and no key. {phrases.CHECKS}"
        whoever = "Whoever has the file could have made up its times, so keep its SHA-256 where they cannot change it."
        yield _facts(
            [
                ("Case file", [node("code", source.path)]),
                ("SHA-256", [digest]),
                ("Command", list(lines(command, f"{how} {whoever}"))),
            ]
        )
    verified = ", which weighed it again and came to these verdicts" if source.is_verified else ""
    yield node("p.note", f"Case {case.case}. This page was written by ipdmark {__version__}{verified}.")
