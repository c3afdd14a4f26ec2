"""The places where one mark was seen, nearest first."""

from collections import defaultdict
from typing import NamedTuple

from .join import Attribution
from .spans import Span


class Path(NamedTuple):
    """One origin, and each place where it was seen."""

    origin: Span
    hops: list[Attribution]

    @property
    def order(self) -> tuple[int, int]:
        return min(each.detection.time for each in self.hops), self.origin.mark.tag


def paths_of(attributions: list[Attribution]) -> list[Path]:
    """It also sets each one's `hop`."""
    by_origin: dict[object, list[Attribution]] = defaultdict(list)
    for each in attributions:
        if each.status == "attributed":
            by_origin[each.origins[0].name].append(each)
    return list(map(_path, by_origin.values()))


def _path(hops: list[Attribution]) -> Path:
    origin = hops[0].origins[0]
    if len(hops) > 1:
        hops = _nearest_first(hops)
        origin = max((each.origins[0] for each in hops), key=lambda span: span.until)
    for hop, each in enumerate(hops, 1):
        each.hop = hop
    return Path(origin, hops)


def _nearest_first(hops: list[Attribution]) -> list[Attribution]:
    """A detector's offset grows with its delay from the router, while the time of its report depends on luck too.

    Offsets are known to within a slot. Among those that close, the one that needed the larger step has had the longer
    way.
    """
    ranked = []
    stretch = 0  # counts the groups of offsets that are that close
    before = None
    for each in sorted(hops, key=lambda each: (each.detection.foreign, each.detection.lag or 0)):
        one = each.detection
        offset, step = one.lag or 0, one.step or 0
        if before and offset - (before.lag or 0) > max(step, before.step or 0) // 2:
            stretch += 1
        ranked.append(((one.foreign, stretch, step, offset, one.start, one.time), each))
        before = one
    return [each for _, each in sorted(ranked, key=lambda pair: pair[0])]
