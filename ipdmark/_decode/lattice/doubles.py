"""A tunnel that holds just one flow is that flow over again, so only the flow is reported: its event names both.

The flow table keeps an outer flow from the readers while it has had no other packet at all. This is for the rest: a
tunnel with a few packets of its own, such as ARP, or with other flows in its past.
"""

from collections.abc import Hashable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..findings import Bystander, Detected
from ..nesting import ends_around, ends_of
from .watch import Watch

_COMPARED = 64  # of the latest trains
_SAME = 0.95  # share of those that the inner flow must have too
_TRIED = 8  # inner flows, those with the latest looks
_PATIENCE = 0.5  # for the inner flow to give the tag, as a share of the time that the outer one took


class _Waiting(NamedTuple):
    finding: Detected | Bystander
    inner: Watch
    until: float


class Doubles:
    def __init__(self) -> None:
        self._inside: dict[Hashable, dict[Watch, None]] = {}  # by the tunnel's ends, the latest last
        self._waiting: dict[Watch, list[_Waiting]] = {}  # by outer flow

    def note(self, watch: Watch, ended: bool) -> None:
        """Takes each flow as it is attended to."""
        for ends in ends_around(watch.flow):
            inside = self._inside.setdefault(ends, {})
            inside.pop(watch, None)
            if not ended:
                inside[watch] = None
            if not inside:
                del self._inside[ends]

    def hold(self, outer: Watch, lane: int, finding: Detected | Bystander) -> bool:
        """Keeps a finding back if its flow is the double of one inside."""
        starts = outer.starts(lane, _COMPARED)
        for inner in islice(reversed(self._inside.get(ends_of(outer.flow), {})), _TRIED):
            if np.isin(starts, inner.starts(lane, _COMPARED)).mean() >= _SAME:
                read = finding.detection
                until = read.time + _PATIENCE * (read.time - read.start)
                self._waiting.setdefault(outer, []).append(_Waiting(finding, inner, until))
                return True
        return False

    def release(self, outer: Watch, ended: bool) -> Iterator[Detected | Bystander]:
        """Those that the flow inside has failed to give."""
        for each in self._waiting.pop(outer, ()):
            if each.inner.knows(each.finding.detection.tag):
                continue
            if ended or outer.last.time >= each.until:
                yield each.finding
            else:
                self._waiting.setdefault(outer, []).append(each)
