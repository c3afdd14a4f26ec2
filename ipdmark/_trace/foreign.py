"""What the decoder finds in someone else's capture, as a detector there would have logged it."""

from .._decode.findings import Bystander, Detected, Proven, Sighted
from .._events.challenges import Reading
from .._events.read import Detection, LoggedFlow
from .._events.write import community_id
from .._flows.flow import WITH_PORTS, Flow

Shown = Detected | Bystander | Proven | Sighted

_KINDS = {Detected: "detection", Proven: "detection", Bystander: "bystander", Sighted: "sighting"}


def as_logged(finding: Shown, capture: str, offset: int, shares: int) -> Detection:
    """`offset` had been taken off the packets' times, and the try had one of so many `shares` of the bound."""
    flow = finding.flow
    found = finding.proof if isinstance(finding, Proven | Sighted) else finding.detection
    logged = Detection(
        time=found.time + offset,
        flow=_seen_in(capture, flow),
        community_id=community_id(flow),
        tag=found.tag,
        key_id=finding.key_id,
        step=None,
        start=found.start + offset,
        clock_offset=offset,
        false_alarm=found.false_alarm * shares,
        error_rate=None,
        cautions=(),
        kind=_KINDS[type(finding)],
        foreign=True,
        vlans=flow.vlans,
        tunnels=flow.tunnels,
    )
    if isinstance(finding, Proven | Sighted):
        return logged._replace(challenge=_reading(finding))
    read = finding.detection
    return logged._replace(
        step=read.step,
        clock_offset=read.clock_offset + offset,
        error_rate=read.symbol_errors / read.symbols if read.symbols else None,
        cautions=read.cautions,
    )


def _seen_in(capture: str, flow: Flow) -> LoggedFlow:
    has_ports = flow.protocol in WITH_PORTS
    source_port, destination_port = (flow.source_port, flow.destination_port) if has_ports else (None, None)
    return LoggedFlow(
        capture, str(flow.source), source_port, str(flow.destination), destination_port, flow.protocol_name
    )


def _reading(finding: Proven | Sighted) -> Reading:
    proof, connections = finding.proof, finding.connections
    return Reading(
        hold=proof.hold,
        gates=proof.gates,
        delay=proof.delay,
        clock_error=proof.clock_error,
        hastening=proof.hastening,
        opened_by=connections.opened_by,
        connections=connections.count,
        service_port=connections.service_port,
        client_ports=connections.client_ports,
    )
