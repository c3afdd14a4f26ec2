"""What a challenge's events have that the lattice's lack."""

from typing import NamedTuple

from . import fields
from .fields import Fields, optional, required
from .write import CHALLENGE, LATTICE

_SCHEMES = fields.one_of(LATTICE, CHALLENGE)
_PER = fields.one_of("host", "flow")
_ENDS = fields.one_of("source", "destination")


class Reading(NamedTuple):
    """How a flow's timing stood to a challenge's gates."""

    hold: int
    gates: int | None  # how many were weighed
    delay: int | None  # after a gate, within which the packets came
    clock_error: int  # this and the next are what a proof assumes
    hastening: int
    opened_by: str | None  # the end that sent the SYN: "source" or "destination"
    connections: int  # that were read together
    service_port: int | None  # which those have in common
    client_ports: tuple[int, ...]  # of the latest that came first after a gate


def hold_of(kind: str, details: Fields) -> int | None:
    """None for an event of the lattice. Older logs name no scheme."""
    implied = LATTICE if details.get("hold_seconds") is None else CHALLENGE
    scheme = optional(details, "scheme", _SCHEMES) or implied
    if scheme == CHALLENGE or kind == "sighting":
        return required(details, "hold_seconds", fields.length)
    return None


def is_per_host(details: Fields) -> bool:
    """Of a challenge's mark. One that does not say is not put down to a single flow."""
    return optional(details, "per", _PER) != "flow"


def reading_of(details: Fields, hold: int) -> Reading:
    return Reading(
        hold=hold,
        gates=optional(details, "gates", fields.whole),
        delay=optional(details, "delay_seconds", fields.duration),
        clock_error=required(details, "clock_error_seconds", fields.length),
        hastening=required(details, "hastening_seconds", fields.length),
        opened_by=optional(details, "opened_by", _ENDS),
        connections=optional(details, "connections", fields.whole) or 1,
        service_port=optional(details, "service_port", fields.port),
        client_ports=optional(details, "client_ports", fields.ports) or (),
    )
