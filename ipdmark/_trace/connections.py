"""A flow is usually sighted before it is proven. The proof then says all that the sighting did."""

from collections.abc import Iterator

from .._events.read import Detection, LoggedFlow
from .join import Attribution


def without_the_proven(attributions: list[Attribution]) -> list[Attribution]:
    """Leaves out each sighting of a flow that is proven among these, at the same sensor and by the same challenge."""
    proven = {
        (_challenge(each), flow)
        for each in attributions
        if each.detection.accuses and each.detection.challenge
        for flow in _flows_in(each.detection)
    }
    return [
        each
        for each in attributions
        if each.status != "sighting" or (_challenge(each), _as_read(each.detection)) not in proven
    ]


def _challenge(attribution: Attribution) -> object:
    """A selector may fix one tag for challenges of several hosts, in turn."""
    detection = attribution.detection
    return detection.vantage, detection.tag, detection.code, frozenset(span.name for span in attribution.origins)


def _as_read(detection: Detection) -> LoggedFlow:
    """Its flow. For connections that were read together, with no client's port."""
    return _with_client_port(detection, None) if detection.connections > 1 else detection.flow


def _flows_in(proof: Detection) -> Iterator[LoggedFlow]:
    yield from (_as_read(proof), proof.flow)
    if proof.challenge:
        yield from (_with_client_port(proof, port) for port in proof.challenge.client_ports)


def _with_client_port(detection: Detection, port: int | None) -> LoggedFlow:
    seen, reading = detection.flow, detection.challenge
    if reading and seen.dest_port == reading.service_port:
        return seen._replace(src_port=port)
    return seen._replace(dest_port=port)
