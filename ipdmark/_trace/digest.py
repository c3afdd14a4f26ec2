"""As much of an answer's findings as a page needs, however many there are."""

import heapq
from operator import attrgetter

from .._events.read import Detection
from .answer import Findings
from .join import Attribution
from .paths import Path
from .spans import Span

_KEPT = 2000  # of each list. A page shows fewer, but its headline speaks of all that are kept.
_ORDER = attrgetter("order")


class Digest:
    def __init__(self) -> None:
        self.attributions: list[Attribution] = []  # the first, as in the next two
        self.paths: list[Path] = []
        self.unseen: list[Span] = []
        self.cautioned = 0  # findings, of all
        self.weakest: dict[tuple[str, bool], Detection] = {}  # of each kind and scheme

    def add(self, findings: Findings) -> None:
        self.attributions = heapq.nsmallest(_KEPT, self.attributions + findings.attributions, key=_ORDER)
        self.paths = heapq.nsmallest(_KEPT, self.paths + findings.paths, key=_ORDER)
        self.unseen = heapq.nsmallest(_KEPT, self.unseen + findings.unseen, key=_ORDER)
        for each in findings.attributions:
            self.cautioned += bool(each.cautions)
            detection = each.detection
            sort = detection.kind, bool(detection.challenge)
            if sort not in self.weakest or detection.false_alarm > self.weakest[sort].false_alarm:
                self.weakest[sort] = detection
