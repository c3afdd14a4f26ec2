"""A connection is told once, and from its client to its server, though a detector reports each direction apart."""

from collections.abc import Iterator

from .._events.read import Detection, LoggedFlow
from .join import Attribution, crowds

_WELL_KNOWN_BELOW = 1024  # ports that no client is given
_EPHEMERAL_FROM = 32768  # ports that Linux, Windows and macOS give to clients


def once_each(attributions: list[Attribution]) -> list[Attribution]:
    """In their order. It also sets `is_reply` and `reverse`."""
    for each in attributions:
        each.is_reply = _is_reply(each)
    left_out: set[int] = set()
    for own in crowds(attributions):
        left_out |= set(map(id, own)) - set(map(id, _with_reverses(_without_the_proven(own))))
    return [each for each in attributions if id(each) not in left_out] if left_out else attributions


def _is_reply(attribution: Attribution) -> bool:
    """By the best sign that there is. With none, a flow is told as it was seen."""
    seen, reading = attribution.detection.flow, attribution.detection.challenge
    if reading and reading.opened_by:
        return reading.opened_by == "destination"
    source, destination = seen.src_port, seen.dest_port
    if source is not None and destination is not None and source != destination:
        if reading and reading.service_port is not None:
            return source == reading.service_port
        if (source < _WELL_KNOWN_BELOW) != (destination < _WELL_KNOWN_BELOW):
            return source < _WELL_KNOWN_BELOW
    for marked in (span.mark.flow for span in attribution.origins):
        if isinstance(marked, LoggedFlow) and (marked.dest_ip, marked.dest_port) == (seen.dest_ip, destination):
            return False
        if isinstance(marked, LoggedFlow) and (marked.dest_ip, marked.dest_port) == (seen.src_ip, source):
            return True
    return source is not None and destination is not None and source < _EPHEMERAL_FROM <= destination


def _without_the_proven(attributions: list[Attribution]) -> list[Attribution]:
    """A flow is usually sighted before it is proven. The proof then says all that the sighting did."""
    proven = {
        (_mark(each), each.detection.vantage, flow)
        for each in attributions
        if each.detection.accuses and each.detection.challenge
        for flow in _flows_in(each.detection)
    }
    return [
        each
        for each in attributions
        if each.status != "sighting" or (_mark(each), each.detection.vantage, _as_read(each.detection)) not in proven
    ]


def _with_reverses(attributions: list[Attribution]) -> list[Attribution]:
    """A direction that accuses speaks for the connection, and of two alike the client's does.

    One that does not is no bystander of its own connection even at another sensor, as where routes are not symmetric.
    """
    speakers: dict[object, Attribution] = {}
    told_with_another = set()
    for each in sorted(attributions, key=lambda each: (not each.detection.accuses, each.is_reply)):
        detection, mark = each.detection, _mark(each)
        back, link = _as_read(detection).turned._replace(host=None), _link(detection)
        speaker = speakers.get((mark, back, link)) or (None if detection.accuses else speakers.get((mark, back, None)))
        if speaker:
            speaker.reverse += (each,)
            told_with_another.add(id(each))
            continue
        for flow in _flows_in(detection):
            for where in (link, None) if detection.accuses else (link,):
                speakers.setdefault((mark, flow._replace(host=None), where), each)
    return [each for each in attributions if id(each) not in told_with_another]


def _mark(attribution: Attribution) -> object:
    """A selector may fix one tag for marks of several hosts, in turn. Two directions may be read on two rungs."""
    key_id, _, hold = attribution.detection.code
    return key_id, hold, frozenset(span.name for span in attribution.origins)


def _link(detection: Detection) -> object:
    """As `vantage`, but equal for both directions."""
    tunnels = tuple(frozenset((tunnel.source, tunnel.destination)) for tunnel in detection.tunnels)
    return detection.flow.host, detection.sensor, detection.vlans, tunnels


def _as_read(detection: Detection) -> LoggedFlow:
    """Its flow. For connections that were read together, with no client's port."""
    return _with_client_port(detection, None) if detection.connections > 1 else detection.flow


def _flows_in(finding: Detection) -> Iterator[LoggedFlow]:
    yield from (_as_read(finding), finding.flow)
    if finding.challenge:
        yield from (_with_client_port(finding, port) for port in finding.challenge.client_ports)


def _with_client_port(detection: Detection, port: int | None) -> LoggedFlow:
    seen, reading = detection.flow, detection.challenge
    if reading and seen.dest_port == reading.service_port:
        return seen._replace(src_port=port)
    return seen._replace(dest_port=port)
