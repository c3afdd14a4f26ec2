"""From logs and a question to an answer. Its findings come some tags at a time, since there may be millions."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from .._events.read import Detection, place_of
from .._files.source import Input
from .._text.errors import Warn
from .._text.words import counted, printable
from .cautions import Signs
from .choose import Chosen, choose
from .connections import once_each
from .coverage import Caution, Coverage, Health, Place
from .index import Index, indexed
from .join import Attribution, History, is_marked_flow
from .paths import Path, all_paths, long_paths
from .question import Question
from .spans import Requests, Span
from .stretches import Stretch
from .undecoded import Misses, undecoded

if TYPE_CHECKING:  # they take long to load
    from .capture import Capture
    from .clickhouse import Store


@dataclass
class Findings:
    """Those of some tags. Within a tag they are in order."""

    attributions: list[Attribution] = field(default_factory=list)
    long_paths: list[Path] = field(default_factory=list)
    unseen: list[Span] = field(default_factory=list)

    @property
    def paths(self) -> list[Path]:
        return all_paths(self.attributions, self.long_paths)


Listener = Callable[[Findings], None]


@dataclass
class Answer:
    """All of it but the findings themselves."""

    question: Question
    inputs: list[Input]
    of_capture: bool
    statuses: Counter[str] = field(default_factory=Counter)
    proven: int = 0
    warnings: list[str] = field(default_factory=list)
    coverage: Coverage = field(default_factory=Coverage)
    undecoded: Misses = field(default_factory=lambda: Misses(0, []))


def investigate(
    files: Sequence[Input],
    question: Question,
    now: int,
    listeners: Sequence[Listener],
    warn: Warn,
    store: "Store | None" = None,
    capture: "Capture | None" = None,
) -> Answer:
    asked_of_store = Question(None, question.tag, *capture.reach, unseen=True) if capture else question
    logs: list[Input] = [store.ask(asked_of_store)] if store else list(files)
    answer = Answer(question, logs, of_capture=bool(capture))

    def note(warning: str) -> None:
        answer.warnings.append(warning)
        warn(warning)

    with indexed(logs, question) as index:
        try:
            joiner = _Joiner(answer, index, (asked_of_store.since, asked_of_store.until))
            for chosen in _chosen(index, question, capture.detections(index, note) if capture else None):
                findings = joiner.findings(chosen)
                for listener in listeners:
                    listener(findings)
            if capture:
                answer.coverage = joiner.health.of_the_logs(*capture.reach)
            else:
                answer.coverage, answer.undecoded = joiner.coverage(now), undecoded(index, question)
        finally:
            index.tell_troubles(note)
    if joiner.cases:
        note(_left_out(joiner.cases))
    if capture:
        answer.inputs, answer.warnings = [*logs, *capture.sources], [*capture.warnings, *answer.warnings]
    return answer


def _chosen(index: Index, question: Question, found: list[Detection] | None) -> Iterator[Chosen]:
    return (choose(part, question, found) for part in (index.parts() if found is None else [index]))


class _Joiner:
    """Makes the findings, and counts them into the answer."""

    def __init__(self, answer: Answer, index: Index, reach: Stretch) -> None:
        self.health = Health(index, answer.question, reach)
        self.cases: Counter[str] = Counter()  # marks that are left out
        self._answer, self._question, self._has_losses = answer, answer.question, bool(index.losses)
        self._places: set[Place] = set()
        self._inside: Counter[Place] = Counter()  # findings that may say no more than that a mark left its router

    def findings(self, chosen: Chosen) -> Findings:
        findings, question = Findings(), self._question
        requests = Requests(chosen.requests)
        found = []
        for tag in chosen.marks if question.unseen else chosen.detections:
            history = History(chosen.marks.get(tag, []), requests, chosen.has_marks)
            detections = chosen.detections.get(tag, [])
            if question.sensors:
                detections = [each for each in detections if each.foreign or question.is_at(each.site)]
            if question.unseen:
                findings.unseen += self._unseen(history, history.attributions(detections))
            else:
                found += history.attributions(detections)
        Signs(chosen.bystanders, self.health.routers_gaps, self._has_losses).add_to(found)
        findings.attributions = once_each(self._asked(found))
        findings.long_paths = long_paths(findings.attributions)
        self._count(findings)
        return findings

    def _asked(self, attributions: list[Attribution]) -> list[Attribution]:
        if self._answer.of_capture:  # its own, and what the operator's detectors saw of the same marks
            marks = {span.name for each in attributions if each.detection.foreign for span in each.origins}
            attributions = [e for e in attributions if e.detection.foreign or any(s.name in marks for s in e.origins)]
        if self._question == Question():
            return attributions
        return [each for each in attributions if _is_asked(each, self._question)]

    def _unseen(self, history: History, attributions: list[Attribution]) -> Iterator[Span]:
        asked = [(each, span) for each in attributions for span in each.origins if _is_asked_of(span, self._question)]
        seen_further = {span.name for each, span in asked if not is_marked_flow(each.detection, span)}
        self._places.update(each.detection.site for each, _ in asked)
        inside = {(each.detection.site, span.name) for each, span in asked if span.name not in seen_further}
        self._inside.update(place for place, _ in inside)
        for span in history.unseen():
            if not _is_asked_of(span, self._question):
                continue
            if span.mark.case:
                self.cases[span.mark.case] += 1
            else:
                yield span

    def _count(self, findings: Findings) -> None:
        found = findings.attributions
        self._answer.statuses.update([each.status for each in found] + ["unseen"] * len(findings.unseen))
        self._answer.proven += sum(each.proven for each in found if each.detection.challenge)
        self._places |= {each.detection.site for each in found}
        for each in found:
            if each.status == "attributed" and is_marked_flow(each.detection, each.origins[0]):
                self._inside[each.detection.site] += 1

    def coverage(self, now: int) -> Coverage:
        coverage = self.health.coverage(self._places, now)
        if not self._question.sensors:
            coverage.cautions += (self._of_inside(place) for place in sorted(self._inside, key=str))
        return coverage

    def _of_inside(self, place: Place) -> Caution:
        count = self._inside[place]
        if self._question.unseen:
            what = f"{counted(count, 'mark')} only in the marked traffic itself, and such marks are not listed"
        else:
            what = f"the mark in the marked traffic itself in {counted(count, 'finding')}"
        advice = "If it is inside the network, that says nothing of where traffic came out; ask others with --sensor"
        return Caution("inside_sensor", f"{place_of(*place)} read {what}. {advice}", *place)


def _left_out(cases: Counter[str]) -> str:
    first, *others = sorted(cases)
    whose = f"case {printable(first)}" + (f" and {counted(len(others), 'other')}" if others else "")
    marks = counted(cases.total(), "mark")
    return f"left out {marks} of {whose}; no detector reads those, and the case file has the verdict"


def _is_asked(attribution: Attribution, question: Question) -> bool:
    detection = attribution.detection
    if not (question.since <= detection.time <= question.until and question.tag in (None, detection.tag)):
        return False
    return not question.names_flows or question.names([detection, *(span.mark for span in attribution.origins)])


def _is_asked_of(span: Span, question: Question) -> bool:
    return (span.start or 0) <= question.until and question.since <= span.until and question.names([span.mark])
