"""The decoder's findings as events and as status."""

from collections import Counter
from typing import Any

from ipdmark._capture.skips import Skips
from ipdmark._decode.findings import LIVE, Bystander, ChallengeState, Detected, Finding, FlowState, Proven, Sighted
from ipdmark._events.write import CHALLENGE, LATTICE, event, flow_fields, timestamp
from ipdmark._text.advice import ADVICE
from ipdmark._text.units import SECOND, format_duration, format_tag

_DELAY_DIGITS = 3  # of a second, since histories keep milliseconds
_KINDS = {
    Detected: "detection",
    Proven: "detection",
    Bystander: "bystander",
    Sighted: "sighting",
    FlowState: "undecoded",
}


def kind_of(finding: Finding) -> str:
    """Its `event_type`."""
    return _KINDS[type(finding)]


def _standing(state: FlowState) -> dict[str, object]:
    return {
        "packets": state.packets,
        "cause": state.cause,
        "step_seconds": state.step / SECOND,
        "jitter_seconds": None if state.jitter is None else state.jitter / SECOND,
        "evidence_bits": round(state.evidence_bits, 1),
        "needed_bits": None if state.needed_bits is None else round(state.needed_bits, 1),
        **({"suggested_step_seconds": state.suggested_step / SECOND} if state.suggested_step else {}),
    }


def _followed(finding: Proven | Sighted) -> dict[str, object]:
    proof, connections = finding.proof, finding.connections
    several = {"service_port": connections.service_port, "client_ports": connections.client_ports}
    return {
        "tag": format_tag(proof.tag),
        "scheme": CHALLENGE,
        "false_alarm": proof.false_alarm,
        "packets": proof.packets,
        "key_id": finding.key_id,
        "hold_seconds": proof.hold / SECOND,
        "start": timestamp(proof.start),
        "gates": proof.gates,
        "delay_seconds": round(proof.delay / SECOND, _DELAY_DIGITS),
        "clock_error_seconds": proof.clock_error / SECOND,
        "hastening_seconds": proof.hastening / SECOND,
        "connections": connections.count,
        **(several if connections.count > 1 else {}),
        "opened_by": connections.opened_by,
        "cautions": (),
    }


def finding_event(finding: Finding, sensor: str | None) -> str:
    named = {"sensor": sensor} if sensor else {}
    if isinstance(finding, FlowState):
        advice = ADVICE[str(finding.cause)]
        if finding.suggested_step:
            advice += f"; its gaps suggest a step of {format_duration(finding.suggested_step)}"
        return event("undecoded", finding.time, finding.flow, **_standing(finding), advice=advice, **named)
    if isinstance(finding, Proven | Sighted):
        return event(kind_of(finding), finding.proof.time, finding.flow, **_followed(finding), **named)
    detection = finding.detection
    return event(
        kind_of(finding),
        detection.time,
        finding.flow,
        tag=format_tag(detection.tag),
        scheme=LATTICE,
        false_alarm=detection.false_alarm,
        packets=detection.packets,
        key_id=finding.key_id,
        step_seconds=finding.step / SECOND,
        start=timestamp(detection.start),
        symbols=detection.symbols,
        symbol_errors=detection.symbol_errors,
        jitter_seconds=detection.jitter / SECOND,
        clock_offset_seconds=detection.clock_offset / SECOND,
        expected=detection.expected,
        cautions=detection.cautions,
        **named,
    )


def summary_event(moment: int, packets: int, flows: int, skips: Skips, found: Counter[str], drops: int = 0) -> str:
    """`found` counts events by their type."""
    return event(
        "summary",
        moment,
        None,
        packets=packets,
        flows=flows,
        skipped=+skips.reasons,
        **({"not_ip_types": dict(skips.types.most_common())} if skips.types else {}),
        detections=found["detection"],
        bystanders=found["bystander"],
        **({"sightings": found["sighting"]} if found["sighting"] else {}),
        capture_drops=drops,
    )


def describe_challenge(state: ChallengeState) -> dict[str, object]:
    return flow_fields(state.flow) | {
        "tag": format_tag(state.tag),
        "hold_seconds": state.hold / SECOND,
        "connections": state.connections,
        "sighted": state.sighted,
        "proven": state.proven,
        "evidence_bits": round(state.evidence_bits, 1),
        "needed_bits": round(state.needed_bits, 1),
    }


def describe(state: FlowState, now: int) -> dict[str, object]:
    return flow_fields(state.flow) | {
        "tag": None if state.tag is None else format_tag(state.tag),
        "role": state.role,
        "silent_seconds": round(max(0, now - state.time) / SECOND, 1),
        **_standing(state),
    }


def live_first(flows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Sorts what `describe` gave. Within the live and the silent, those that have had a look come first."""

    def place(flow: dict[str, Any]) -> tuple[bool, bool, float]:
        is_silent = flow["silent_seconds"] * SECOND > LIVE
        is_plain = flow["needed_bits"] is None and flow["cause"] != "other_step"
        return is_silent, is_plain, flow["silent_seconds"] if is_silent else 0

    return sorted(flows, key=place)
