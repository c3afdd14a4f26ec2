"""What an analyst wants to know of the logs."""

from dataclasses import dataclass
from functools import cached_property
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network

from .._events.read import LoggedFlow, Sender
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


@dataclass(frozen=True)
class Question:
    """An answer meets all that is given. With `unseen` it holds marks, and otherwise detections."""

    host: IPv4Network | IPv6Network | None = None
    tag: int | None = None
    since: int = 0
    until: int = FOREVER
    unseen: bool = False

    def __post_init__(self) -> None:
        if self.since > self.until:
            raise UsageError(f"`since` ({clock(self.since)}) is later than `until` ({clock(self.until)}), in UTC")

    @cached_property
    def addresses(self) -> tuple[bytes, bytes]:
        """The first and the last of `host`, packed. With none, they are empty."""
        return (self.host.network_address.packed, self.host.broadcast_address.packed) if self.host else (b"", b"")

    def names(self, flow: LoggedFlow | Sender) -> bool:
        return not self.host or any(ip_address(each) in self.host for each in flow.addresses)

    def __str__(self) -> str:
        parts = []
        if self.host:
            parts.append(f"host {self.host if self.host.num_addresses > 1 else self.host.network_address}")
        if self.tag is not None:
            parts.append(f"tag {format_tag(self.tag)}")
        if self.since:
            parts.append(f"since {clock(self.since)} UTC")
        if self.until < FOREVER:
            parts.append(f"until {clock(self.until)} UTC")
        return ", ".join(parts)
