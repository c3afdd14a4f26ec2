"""What an analyst wants to know of the logs."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network

from .._events import fields
from .._events.read import Detection, LoggedFlow, Mark, Sender, Undecoded
from .._text.errors import UsageError
from .._text.times import FOREVER, clock
from .._text.units import format_tag


def without_zone(address: str) -> str:
    """One of IPv6 may end in a percent sign and any text at all."""
    return address.partition("%")[0]


def parse_host(text: str) -> IPv4Network | IPv6Network:
    """An address with a prefix length, as `ip address` prints it, means the whole prefix."""
    bare = text.strip().replace("[.]", ".").removeprefix("[").removesuffix("]")  # reports often defang addresses
    try:
        return ip_network(without_zone(bare), strict=False)
    except ValueError:
        raise UsageError(f'{text!r} is not an address or prefix, like "192.0.2.2" or "192.0.2.0/24"') from None


def parse_community_id(text: str) -> str:
    """Of version 1, with or without the "1:". A tool that prints JSON may have escaped its slashes."""
    digest = text.strip().strip('"').replace("\\/", "/").removeprefix("1:")
    if not re.fullmatch(r"[A-Za-z0-9+/]{27}=", digest):
        raise UsageError(f'{text!r} is not a Community ID, like "1:LQU9qZlK+B5F3KDmev6m5PMibrg="')
    return f"1:{digest}"


def parse_sensors(names: Iterable[str]) -> tuple[str, ...]:
    sensors = tuple(dict.fromkeys(map(fields.text, names)))
    if "" in sensors:
        raise UsageError("a sensor's name cannot be empty")
    return sensors


@dataclass(frozen=True)
class Question:
    """An answer meets all that is given. With `unseen` it holds marks, and otherwise detections."""

    host: IPv4Network | IPv6Network | None = None
    tag: int | None = None
    since: int = 0
    until: int = FOREVER
    unseen: bool = False
    port: int | None = None
    community_id: str | None = None
    sensors: tuple[str, ...] = ()  # their names or their hosts'; what others read counts for nothing

    def __post_init__(self) -> None:
        if self.since > self.until:
            raise UsageError(f"`since` ({clock(self.since)}) is later than `until` ({clock(self.until)}), in UTC")

    @cached_property
    def addresses(self) -> tuple[bytes, bytes]:
        """The first and the last of `host`, packed. With none, they are empty."""
        return (self.host.network_address.packed, self.host.broadcast_address.packed) if self.host else (b"", b"")

    @cached_property
    def names_flows(self) -> bool:
        return (self.host, self.port, self.community_id) != (None, None, None)

    def names(self, events: Sequence[Detection | Mark]) -> bool:
        """Each part may be met by another event: the host by an inside flow, say, and the port beyond a relay."""
        flows = [event.flow for event in events]
        has_ends = any(map(self.has_host, flows)) and any(map(self.has_port, flows))
        return has_ends and any(map(self.has_community_id, events))

    def has_host(self, flow: LoggedFlow | Sender) -> bool:
        return not self.host or any(ip_address(each) in self.host for each in flow.addresses)

    def has_port(self, flow: LoggedFlow | Sender) -> bool:
        return self.port is None or (isinstance(flow, LoggedFlow) and self.port in (flow.src_port, flow.dest_port))

    def has_community_id(self, event: Detection | Mark | Undecoded) -> bool:
        return self.community_id in (None, event.community_id)

    def is_at(self, site: tuple[str | None, str | None]) -> bool:
        """Takes a detector's host, and its sensor's name."""
        return not self.sensors or any(name in self.sensors for name in site)

    def __str__(self) -> str:
        parts = []
        if self.host:
            parts.append(f"host {self.host if self.host.num_addresses > 1 else self.host.network_address}")
        if self.port is not None:
            parts.append(f"port {self.port}")
        if self.community_id:
            parts.append(f"Community ID {self.community_id}")
        if self.sensors:
            parts.append(f"sensor {' or '.join(self.sensors)}")
        if self.tag is not None:
            parts.append(f"tag {format_tag(self.tag)}")
        if self.since:
            parts.append(f"since {clock(self.since)} UTC")
        if self.until < FOREVER:
            parts.append(f"until {clock(self.until)} UTC")
        return ", ".join(parts)
