"""A case as one line of Elastic Common Schema, for a SIEM.

Only a proof is an alert, and only a proven host is in the schema's own fields, where rules and risk scores find it.
"""

import json
from collections.abc import Iterable
from typing import Any, get_args

from ..._text.times import moment_of
from ..case.record import Case, Evidence, Suspect, Verdict
from . import phrases
from .phrases import Source

_SCHEMA = "9.4.0"
_MOST_LISTED = 50  # entries in any list; `ipdmark.counts` has the whole numbers
_OUTCOMES: dict[Verdict, str] = {
    "proven": "success",
    "not_seen": "success",
    "seen": "unknown",
    "inconclusive": "unknown",  # "failure" could be read as an attack that failed
}

Fields = dict[str, Any]


def ecs(case: Case, source: Source) -> str:
    outcome = case.outcome
    proofs = [(each, each.evidence) for each in outcome.suspects if each.evidence and each.verdict == "proven"]
    ends = [str(address) for _, evidence in proofs for address in (evidence.leg.src_ip, evidence.leg.dest_ip)]
    line = {
        "@timestamp": _timestamp(case.ended),
        "ecs": {"version": _SCHEMA},
        "message": phrases.finding(case),
        "event": _event(case),
        "observer": {"product": "ipdmark", "version": case.version, "hostname": case.host},
        **(_inside(proofs[0][0]) if proofs else {}),
        "related": {"ip": _few([str(case.question.target.address), *(each.address for each, _ in proofs), *ends])},
        "ipdmark": {
            **_own(case, source),
            "proofs": [_proof(case, suspect, evidence) for suspect, evidence in proofs[:_MOST_LISTED]],
        },
    }
    return json.dumps(_without_empty(line), separators=(",", ":")) + "\n"


def _timestamp(time: int) -> str:
    return moment_of(time).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _few(names: Iterable[str | None]) -> list[str]:
    return list(dict.fromkeys(filter(None, names)))[:_MOST_LISTED]


def _without_empty(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: kept for name, each in value.items() if (kept := _without_empty(each)) not in (None, [], {})}
    return list(map(_without_empty, value)) if isinstance(value, list) else value


def _event(case: Case) -> Fields:
    verdict = case.outcome.verdict
    return {
        "kind": "alert" if verdict == "proven" else "event",
        "category": ["network", "intrusion_detection"] if verdict == "proven" else ["network"],
        "type": ["info"],
        "action": f"investigation-{verdict}",
        "outcome": _OUTCOMES[verdict],
        "id": case.case,
        "module": "ipdmark",
        "dataset": "ipdmark.case",
        "start": _timestamp(case.started),
        "end": _timestamp(case.ended),
        "duration": case.ended - case.started,
    }


def _inside(suspect: Suspect) -> Fields:
    """The host, and its connection if it was narrowed to one."""
    if not (leg := suspect.inside):
        return {"source": {"ip": suspect.address}}
    name = leg.flow.protocol_name.lower()
    return {
        "source": {"ip": suspect.address, "port": leg.src_port or None},
        "destination": {"ip": str(leg.dest_ip), "port": leg.dest_port or None},
        "network": {
            "community_id": leg.community_id,
            "iana_number": str(leg.protocol),
            "transport": None if name.isdigit() else name,
            "type": f"ipv{leg.src_ip.version}",
        },
    }


def _own(case: Case, source: Source) -> Fields:
    """Suspects are listed by verdict. A SIEM flattens a list of objects, and could then pair any with `proven`."""
    asked, suspects = case.question, case.outcome.suspects
    by_verdict = {name: [each.address for each in suspects if each.verdict == name] for name in get_args(Verdict)}
    return {
        "verdict": case.outcome.verdict,
        "target": {"ip": str(asked.target.address), "port": asked.target.port},
        "asked_by": case.user,
        "reason": asked.reason,
        "false_alarm": asked.false_alarm,
        "counts": {verdict: len(addresses) for verdict, addresses in by_verdict.items()},
        "suspects": {verdict: _few(addresses) for verdict, addresses in by_verdict.items()},
        "causes": _few(each.cause for each in suspects),
        "remedies": _few(each.remedy for each in suspects),
        "cautions": phrases.cautions(case, _MOST_LISTED - 1),
        "case_file": {"path": source.path, "sha256": source.sha256, "verified": source.is_verified},
    }


def _proof(case: Case, suspect: Suspect, evidence: Evidence) -> Fields:
    return {
        "address": suspect.address,
        "router": suspect.router,
        "detector": case.detector_at(evidence.place).name,
        "inside": suspect.inside and suspect.inside.model_dump(mode="json", exclude_defaults=True),
        "outside": evidence.leg.model_dump(mode="json", exclude_defaults=True),
        "opened_by": evidence.opened_by,
        "connections": evidence.connections,
        "false_alarm": evidence.false_alarm,
    }
