"""Events in the shape of Suricata's EVE. docs/metrics-and-events.md is the reference."""

import json
import socket
import time
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import communityid

from .._flows.flow import ICMP, WITH_PORTS, Flow, Tunnel, endpoint, whereabouts
from .._text.units import MICROSECOND, SECOND

FORMAT_VERSION = 2  # the newest
LATTICE, CHALLENGE = "lattice", "challenge"  # the values of `scheme`

_HOST = socket.gethostname()
_COMMUNITY = communityid.CommunityID()
_REMEMBERED = 4096  # flows' ids. One costs more than the rest of its event, and a case logs a flow each round.


def timestamp(moment: int) -> str:
    seconds, rest = divmod(moment, SECOND)
    return f"{time.strftime('%Y-%m-%dT%H:%M:%S', time.gmtime(seconds))}.{rest // MICROSECOND:06d}+0000"


def flow_fields(flow: Flow) -> dict[str, Any]:
    fields: dict[str, Any] = {
        "src_ip": str(flow.source),
        "src_port": flow.source_port,
        "dest_ip": str(flow.destination),
        "dest_port": flow.destination_port,
        "proto": flow.protocol_name,
    }
    if flow.protocol not in WITH_PORTS:
        del fields["src_port"], fields["dest_port"]
    return fields | network_fields(flow.vlans, flow.tunnels)


def network_fields(vlans: Sequence[int], tunnels: Sequence[Tunnel]) -> dict[str, Any]:
    fields: dict[str, Any] = {"vlan": list(vlans)} if vlans else {}
    if tunnels:
        fields["tunnel"] = _tunnel_fields(tunnels)
    return fields


def _tunnel_fields(tunnels: Sequence[Tunnel]) -> dict[str, Any]:
    """The innermost, with the one that it lies in as its own `tunnel`."""
    *outer, tunnel = tunnels
    fields: dict[str, Any] = {"type": tunnel.type, "depth": len(tunnels)}
    if tunnel.source:
        fields |= {"src_ip": str(tunnel.source), "dest_ip": str(tunnel.destination)}
    if tunnel.id is not None:
        fields["id"] = tunnel.id
    if outer:
        fields["tunnel"] = _tunnel_fields(outer)
    return fields


def flow_in_words(fields: dict[str, Any]) -> str:
    """From the fields that `flow_fields` gives."""
    ends = (endpoint(fields[f"{side}_ip"], fields.get(f"{side}_port", 0)) for side in ("src", "dest"))
    tunnels: list[Tunnel] = []
    inner = fields
    while inner := inner.get("tunnel", {}):
        tunnels.insert(0, Tunnel(inner["type"], inner.get("src_ip"), inner.get("dest_ip"), inner.get("id")))
    return f"{fields['proto']} {' > '.join(ends)} {whereabouts(fields.get('vlan', ()), tunnels)}".rstrip()


@lru_cache(_REMEMBERED)
def community_id(flow: Flow) -> str:
    ports: tuple[int, ...] = ()
    if flow.protocol in ICMP:
        ports = flow.icmp_type, flow.icmp_code
    elif flow.protocol in communityid.PORT_PROTOS:
        ports = flow.source_port, flow.destination_port
    return str(_COMMUNITY.calc(communityid.FlowTuple(flow.protocol, flow.source, flow.destination, *ports)))


def event(kind: str, moment: int, flow: Flow | None, **details: object) -> str:
    """One line. The timestamp comes first, which is how `lines` finds its way after a cut-off line.

    Only a challenge's events have version 2, so that an older release refuses those and still reads the others.
    """
    fields = {
        "timestamp": timestamp(moment),
        "event_type": kind,
        "format_version": FORMAT_VERSION if details.get("scheme") == CHALLENGE else 1,
        "host": _HOST,
    }
    if flow:
        fields |= {**flow_fields(flow), "community_id": community_id(flow)}
    return json.dumps({**fields, kind: details}) + "\n"
