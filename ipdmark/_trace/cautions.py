"""Signs in the logs that a finding is wrong: that a detection of the lattice is a bystander, or an origin is lost."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from .._events.read import SLACK, Detection
from .join import Attribution
from .stretches import Stretches

_FAINT = 0.2  # of symbols wrong


class Signs:
    """The detector cannot tell every bystander from a carrier, and older ones told none, or forgot them."""

    def __init__(self, bystanders: Iterable[Detection], routers_gaps: Stretches, has_losses: bool) -> None:
        self._called_bystander = set(map(_at_any_sensor, bystanders))
        self._gaps, self._has_losses = routers_gaps or None, has_losses

    def add_to(self, attributions: list[Attribution]) -> None:
        """Takes all of one tag."""
        groups: dict[object, list[Detection]] = defaultdict(list)
        for each in attributions if len(attributions) > 1 else ():
            if each.is_open_to_doubt:
                groups[_group(each)].append(each.detection)
        for each in attributions:
            if each.detection.accuses:
                signs = self._signs(each, groups[_group(each)] if groups else [])
                each.cautions = tuple(dict.fromkeys((*each.cautions, *signs)))

    def _signs(self, each: Attribution, group: list[Detection]) -> Iterator[str]:
        one = each.detection
        if not one.challenge:  # a proof covers bystanders
            if (one.error_rate or 0) >= _FAINT:
                yield "faint"
            if group and each.status == "attributed" and any(_is_rival(one, other) for other in group):
                yield "spread"
            if self._called_bystander and _at_any_sensor(one) in self._called_bystander:
                yield "once_bystander"
        if self._has_losses:
            yield "lost_records"
        if self._gaps:
            first, last = one.window
            if self._gaps.within(min([first, *(span.start - SLACK for span in each.origins if span.start)]), last):
                yield "log_gap"


def _at_any_sensor(detection: Detection) -> object:
    """Equal for one flow, wherever it was seen."""
    return detection.flow._replace(host=None)


def _group(attribution: Attribution) -> object:
    """Equal for one sensor's detections of one mark."""
    origin = attribution.origins[0].mark.flow if attribution.status == "attributed" else None
    return attribution.detection.place, attribution.detection.tag, origin


def _is_rival(one: Detection, other: Detection) -> bool:
    """Whether it had the mark at the same time, and is unrelated."""
    at_once = other.start <= one.time and one.start <= other.time
    return at_once and _ends(other) != _ends(one) and not _holds(one, other) and not _holds(other, one)


def _holds(outer: Detection, inner: Detection) -> bool:
    ends = set(outer.flow.addresses)
    return any({str(tunnel.source), str(tunnel.destination)} == ends for tunnel in inner.tunnels)


def _ends(detection: Detection) -> set[object]:
    """Equal for a flow and its replies."""
    seen = detection.flow
    return {seen.proto, (seen.src_ip, seen.src_port), (seen.dest_ip, seen.dest_port)}
