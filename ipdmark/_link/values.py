"""The kinds of value in messages and case files. Both come from elsewhere, so each is checked and bounded."""

from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from typing import Annotated, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    computed_field,
    model_validator,
)

from .._events.write import community_id
from .._flows.flow import NAME, Flow, Tunnel, endpoint, name_of
from .._text.words import printable

LONGEST_TEXT = 500  # characters
_LAST_MOMENT = 2**62  # in the year 2116; sums of two fit 64 bits
_MOST_TUNNELS, _MOST_VLANS = 5, 2

# One packet of a target. `flags` are the two bytes of _c/headers.h that follow a flow's identity, the first one lowest.
SEEN = np.dtype([("time", "<i8"), ("flow", "<u2"), ("size", "<u2"), ("flags", "<u2")])


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True, hide_input_in_errors=True)


def _unscoped(value: object) -> str:
    """An IPv6 address may end in a scope, which can be any text."""
    if isinstance(value, int | bytes) or "%" in str(value):
        raise ValueError("not an IP address")
    return str(value)


def _address(value: object) -> IPv4Address | IPv6Address:
    return ip_address(_unscoped(value))


def _prefix(value: object) -> IPv4Network | IPv6Network:
    return ip_network(_unscoped(value))


def _flow(value: object) -> Flow:
    if isinstance(value, Flow):
        return value
    if not isinstance(value, str) or len(value) != 2 * NAME:
        raise ValueError("not the name of a flow")
    return Flow.unpack(bytes.fromhex(value))


def _shown(text: str) -> str:
    return printable(text[:LONGEST_TEXT])[:LONGEST_TEXT]


Text = Annotated[str, AfterValidator(_shown)]  # one short line that cannot steer a terminal
CaseId = Annotated[str, Field(pattern=r"^[0-9a-z-]{1,40}$")]
Moment = Annotated[int, Field(ge=0, le=_LAST_MOMENT)]
Count = Moment
Offset = Annotated[int, Field(ge=-_LAST_MOMENT, le=_LAST_MOMENT)]
Byte = Annotated[int, Field(ge=0, lt=2**8)]
Port = Annotated[int, Field(ge=0, lt=2**16)]
Tag = Annotated[int, Field(ge=0, lt=2**32)]
Address = Annotated[IPv4Address | IPv6Address, PlainValidator(_address), PlainSerializer(lambda each: str(each))]
Prefix = Annotated[IPv4Network | IPv6Network, PlainValidator(_prefix), PlainSerializer(lambda each: str(each))]
FlowName = Annotated[Flow, PlainValidator(_flow), PlainSerializer(lambda each: name_of(each).hex())]  # no tunnels


class Target(Record):
    """Either end of the suspicious traffic."""

    address: Address
    port: Port | None = None

    def __str__(self) -> str:
        return endpoint(str(self.address), self.port or 0)


class Wrapping(Record):
    """A `Tunnel`."""

    type: Text
    src_ip: Address | None = None
    dest_ip: Address | None = None
    id: Tag | None = None


class Leg(Record):
    """A `Flow`, in the words of an event."""

    src_ip: Address
    src_port: Port = 0
    dest_ip: Address
    dest_port: Port = 0
    protocol: Byte
    icmp_type: Byte = 0
    icmp_code: Byte = 0
    vlan: Annotated[tuple[Port, ...], Field(max_length=_MOST_VLANS)] = ()
    tunnels: Annotated[tuple[Wrapping, ...], Field(max_length=_MOST_TUNNELS)] = ()

    @model_validator(mode="after")
    def _has_one_version(self) -> Self:
        if self.src_ip.version != self.dest_ip.version:
            raise ValueError("its addresses differ in IP version")
        return self

    @computed_field  # type: ignore[prop-decorator]
    @property
    def community_id(self) -> str:
        return community_id(self.flow)

    @property
    def flow(self) -> Flow:
        ends = self.src_ip, self.src_port, self.dest_ip, self.dest_port
        tunnels = tuple(Tunnel(each.type, each.src_ip, each.dest_ip, each.id) for each in self.tunnels)
        return Flow(*ends, self.protocol, self.icmp_type, self.icmp_code, self.vlan, tunnels)

    @classmethod
    def of(cls, flow: Flow) -> Self:
        return cls(
            src_ip=flow.source,
            src_port=flow.source_port,
            dest_ip=flow.destination,
            dest_port=flow.destination_port,
            protocol=flow.protocol,
            icmp_type=flow.icmp_type,
            icmp_code=flow.icmp_code,
            vlan=flow.vlans,
            tunnels=tuple(
                Wrapping(type=each.type, src_ip=each.source, dest_ip=each.destination, id=each.id)
                for each in flow.tunnels
            ),
        )

    def __str__(self) -> str:
        return str(self.flow)
