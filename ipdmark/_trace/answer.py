"""From logs and a question to an answer."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from .._events.read import Detection
from .._files.source import Input
from .._text.errors import Warn
from .._text.words import counted, printable
from .cautions import with_cautions
from .choose import choose
from .index import indexed
from .join import Attribution, join
from .question import Question
from .sightings import without_the_proven
from .spans import Span

if TYPE_CHECKING:  # they take long to load
    from .capture import Capture
    from .clickhouse import Store


@dataclass(frozen=True)
class Path:
    """One origin, and each place where it was seen."""

    origin: Span
    hops: list[Attribution]


@dataclass(frozen=True)
class Answer:
    question: Question
    attributions: list[Attribution]  # detections in time order, and then bystanders and sightings
    paths: list[Path]
    unseen: list[Span]
    inputs: list[Input]
    warnings: list[str]
    of_capture: bool = False

    @property
    def carriers(self) -> list[Attribution]:
        return [each for each in self.attributions if each.detection.accuses]

    @property
    def bystanders(self) -> list[Attribution]:
        return [each for each in self.attributions if each.status == "bystander"]

    @property
    def sightings(self) -> list[Attribution]:
        return [each for each in self.attributions if each.status == "sighting"]


def investigate(
    files: Sequence[Input],
    question: Question,
    warn: Warn,
    store: "Store | None" = None,
    capture: "Capture | None" = None,
) -> Answer:
    warnings = []

    def note(warning: str) -> None:
        warnings.append(warning)
        warn(warning)

    asked_of_store = Question(None, question.tag, *capture.reach, unseen=True) if capture else question
    logs: list[Input] = [store.ask(asked_of_store)] if store else list(files)
    with indexed(logs, question) as index:
        try:
            chosen = choose(index, question, capture.detections(index, note) if capture else None)
        finally:
            index.tell_troubles(note)
    attributions, unseen = join(chosen)
    if question.unseen:
        spans = [span for span in unseen if _is_asked_of(span, question)]
        if cases := [span.mark.case for span in spans if span.mark.case]:
            note(_left_out(cases))
        return Answer(question, [], [], [span for span in spans if not span.mark.case], logs, warnings)
    attributions = with_cautions(attributions, chosen.bystanders)
    if capture:
        attributions = list(_about_the_capture(attributions))
        logs, warnings = [*logs, *capture.sources], [*capture.warnings, *warnings]
    asked = [each for each in attributions if _is_asked(each, question)]
    attributions, paths = _with_paths(without_the_proven(asked))
    return Answer(question, attributions, paths, [], logs, warnings, of_capture=bool(capture))


def _left_out(cases: list[str]) -> str:
    """Takes the case of each mark."""
    first, *others = dict.fromkeys(cases)
    whose = f"case {printable(first)}" + (f" and {counted(len(others), 'other')}" if others else "")
    return (
        f"left out {counted(len(cases), 'mark')} of {whose}; no detector reads those, and the case file has the verdict"
    )


def _is_asked(attribution: Attribution, question: Question) -> bool:
    detection = attribution.detection
    flows = detection.flow, *(span.mark.flow for span in attribution.origins)
    in_time = question.since <= detection.time <= question.until
    return in_time and question.tag in (None, detection.tag) and any(map(question.names, flows))


def _is_asked_of(span: Span, question: Question) -> bool:
    return (span.start or 0) <= question.until and question.since <= span.until and question.names(span.mark.flow)


def _about_the_capture(attributions: list[Attribution]) -> Iterator[Attribution]:
    """Its own, and what the operator's detectors saw of the same marks."""
    marks = {span.name for each in attributions if each.detection.foreign for span in each.origins}
    return (each for each in attributions if each.detection.foreign or any(s.name in marks for s in each.origins))


def _along_the_path(detections: dict[int, Detection]) -> list[int]:
    """Their keys, nearest first.

    A detector's offset grows with its delay from the router, while the time of its report depends on luck too. Offsets
    are known to within a slot. Among those that close, the one that needed the larger step has had the longer way.
    """
    ranks = {}
    stretch = 0  # counts the groups of offsets that are that close
    before = None
    for at, one in sorted(detections.items(), key=lambda item: (item[1].foreign, item[1].lag or 0)):
        offset, step = one.lag or 0, one.step or 0
        if before and offset - (before.lag or 0) > max(step, before.step or 0) // 2:
            stretch += 1
        ranks[at] = one.foreign, stretch, step, offset, one.start, one.time
        before = one
    return sorted(ranks, key=ranks.__getitem__)


def _with_paths(attributions: list[Attribution]) -> tuple[list[Attribution], list[Path]]:
    by_origin: dict[object, dict[int, Detection]] = defaultdict(dict)
    for at, each in enumerate(attributions):
        if each.status == "attributed":
            by_origin[each.origins[0].name][at] = each.detection
    numbered, paths = list(attributions), []
    for members in map(_along_the_path, by_origin.values()):
        for hop, at in enumerate(members, 1):
            numbered[at] = replace(attributions[at], hop=hop)
        origin = max((attributions[at].origins[0] for at in members), key=lambda span: span.until)
        paths.append(Path(origin, [numbered[at] for at in members]))
    return numbered, paths
