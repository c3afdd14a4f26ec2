"""Signs in the logs that a detection of the lattice is really a bystander. A challenge's proof covers those."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from .._events.read import Detection
from .join import Attribution

_FAINT = 0.2  # of symbols wrong


def with_cautions(attributions: list[Attribution], bystanders: Iterable[Detection]) -> list[Attribution]:
    """The detector cannot tell every bystander from a carrier, and older ones told none, or forgot them."""
    findings = *bystanders, *(each.detection for each in attributions)
    called_bystander = {_at_any_sensor(each) for each in findings if each.kind == "bystander"}
    groups: dict[object, list[Detection]] = defaultdict(list)
    for each in attributions:
        if each.is_open_to_doubt:
            groups[_group(each)].append(each.detection)

    def cautioned(each: Attribution) -> Attribution:
        one = each.detection
        at_once = (other for other in groups[_group(each)] if other.start <= one.time and one.start <= other.time)
        signs = {
            "faint": (one.error_rate or 0) >= _FAINT,
            "spread": each.status == "attributed" and any(_is_unrelated(one, other) for other in at_once),
            "once_bystander": _at_any_sensor(one) in called_bystander,
        }
        return replace(each, signs=tuple(sign for sign, shown in signs.items() if shown))

    return [cautioned(each) if each.is_open_to_doubt else each for each in attributions]


def _at_any_sensor(detection: Detection) -> object:
    """Equal for one flow, wherever it was seen."""
    return detection.flow._replace(host=None)


def _group(attribution: Attribution) -> object:
    """Equal for one sensor's detections of one mark."""
    origin = attribution.origins[0].mark.flow if attribution.status == "attributed" else None
    return attribution.detection.place, attribution.detection.tag, origin


def _is_unrelated(one: Detection, other: Detection) -> bool:
    return _ends(other) != _ends(one) and not _holds(one, other) and not _holds(other, one)


def _holds(outer: Detection, inner: Detection) -> bool:
    ends = set(outer.flow.addresses)
    return any({str(tunnel.source), str(tunnel.destination)} == ends for tunnel in inner.tunnels)


def _ends(detection: Detection) -> set[object]:
    """Equal for a flow and its replies."""
    seen = detection.flow
    return {seen.proto, (seen.src_ip, seen.src_port), (seen.dest_ip, seen.dest_port)}
