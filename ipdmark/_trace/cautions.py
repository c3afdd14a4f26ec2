"""Signs in the logs that a finding is wrong: that a detection of the lattice is a bystander, or an origin is lost."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from .._events.read import SLACK, Detection
from .join import Attribution, crowds
from .stretches import Stretch, Stretches

_FAINT = 0.2  # of symbols wrong


class Signs:
    """The detector cannot tell every bystander from a carrier, and older ones told none, or forgot them."""

    def __init__(self, bystanders: Iterable[Detection], routers_gaps: Stretches, has_losses: bool) -> None:
        self._called_bystander = set(map(_at_any_sensor, bystanders))
        self._gaps, self._has_losses = routers_gaps or None, has_losses

    def add_to(self, attributions: list[Attribution]) -> None:
        spread = {id(each) for own in crowds(attributions) for each in _spread(own)}
        for each in attributions:
            one, signs = each.detection, []
            if not one.accuses:
                continue
            if not one.challenge:  # a proof covers bystanders
                if (one.error_rate or 0) >= _FAINT:
                    signs.append("faint")
                if spread and id(each) in spread:
                    signs.append("spread")
                if self._called_bystander and _at_any_sensor(one) in self._called_bystander:
                    signs.append("once_bystander")
            if self._has_losses:
                signs.append("lost_records")
            if self._gaps and self._gaps.within(*_marking(each)):
                signs.append("log_gap")
            if signs or each.cautions:
                each.cautions = tuple(dict.fromkeys((*each.cautions, *signs)))


def _marking(attribution: Attribution) -> Stretch:
    """From when its origins began, to the end of its evidence."""
    first, last = attribution.detection.window
    return min([first, *(span.start - SLACK for span in attribution.origins if span.start)]), last


def _spread(attributions: list[Attribution]) -> Iterator[Attribution]:
    groups: dict[object, list[Attribution]] = defaultdict(list)
    for each in attributions:
        if each.is_open_to_doubt and each.status == "attributed":
            groups[each.detection.place, each.origins[0].mark.flow].append(each)
    for group in groups.values():
        yield from (each for each in group if any(_is_rival(each.detection, other.detection) for other in group))


def _at_any_sensor(detection: Detection) -> object:
    """Equal for one flow, wherever it was seen."""
    return detection.flow._replace(host=None)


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
