"""The places where one mark was seen, nearest first."""

from collections import defaultdict

from msgspec import Struct

from .join import Attribution, crowds
from .spans import Span


class Path(Struct):
    """One origin, and each place where it was seen."""

    origin: Span
    hops: list[Attribution]

    @property
    def order(self) -> tuple[int, int]:
        return min(each.detection.time for each in self.hops), self.origin.mark.tag


def long_paths(attributions: list[Attribution]) -> list[Path]:
    """Those with several places. It also sets each attribution's `hop`."""
    by_origin: dict[object, list[Attribution]] = defaultdict(list)
    for each in attributions:
        if each.status == "attributed":
            each.hop = 1
    for own in crowds(attributions):
        for each in own:
            if each.hop:
                by_origin[each.origins[0].name].append(each)
    return [_path(hops) for hops in by_origin.values() if len(hops) > 1]


def all_paths(attributions: list[Attribution], long: list[Path]) -> list[Path]:
    told = {id(each) for path in long for each in path.hops}
    return long + [Path(each.origins[0], [each]) for each in attributions if each.hop and id(each) not in told]


def _path(hops: list[Attribution]) -> Path:
    hops = _nearest_first(hops)
    for hop, each in enumerate(hops, 1):
        each.hop = hop
    return Path(max((each.origins[0] for each in hops), key=lambda span: span.until), hops)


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
