"""The kinds of value in a config, each taken in the ways that people type it."""

import re
from collections.abc import Callable
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainSerializer, PlainValidator

from .._flows.flow import PROTOCOLS
from .._flows.tunnel_ports import TunnelPort, parse_tunnel_port
from .._mark.challenge.terms import check_hold
from .._mark.rules import Ladder, as_ladder
from .._text.units import format_duration, format_tag, parse_duration, parse_tag

T = TypeVar("T")
_LAST_PORT = 65535


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, str_strip_whitespace=True, defer_build=True)


def _as_text(value: object) -> str:
    """Numbers are read as their text, so that `step = 12` is told what it lacks."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"expected one value, not {value!r}")
    return str(value).strip()


def _text(parse: Callable[[str], Any]) -> PlainValidator:
    return PlainValidator(lambda value: parse(_as_text(value)))


def parse_network(text: str) -> IPv4Network | IPv6Network:
    try:
        network = ip_network(text, strict=False)
    except ValueError:
        raise ValueError(f'{text!r} is not an address or prefix, like "192.0.2.0/24"') from None
    if "%" in text or network.network_address != ip_address(text.partition("/")[0]):
        raise ValueError(f'{text!r} is ambiguous; write "{network}" for the network, or the bare address')
    return network


def _ports(text: str) -> range:
    match = re.fullmatch(r"([0-9]{1,5})(?:\s*[-:]\s*([0-9]{1,5}))?", text)
    if match:
        first, last = int(match[1]), int(match[2] or match[1])
        if first <= last <= _LAST_PORT:
            return range(first, last + 1)
    raise ValueError(f'{text!r} is not a port or a range, like 443 or "5000-5100"')


def _protocol(text: str) -> int:
    name = {"icmpv6": "ipv6-icmp", "icmp6": "ipv6-icmp"}.get(text.lower(), text.lower())
    number = int(name) if re.fullmatch("[0-9]{1,3}", name) else PROTOCOLS.get(name, 0)
    if not 0 < number < 256:
        raise ValueError(f"{text!r} is not a protocol; use a number from 1 to 255, or {', '.join(PROTOCOLS)}")
    return number


def _interface(text: str) -> str:
    if not re.fullmatch(r"\w[\w.@-]{0,14}|\w[\w.@-]{0,13}\+", text, re.ASCII):
        raise ValueError(f'{text!r} is not an interface name, like "eth0", or "eth+" for all that begin so')
    return text


def _firewall_mark(text: str) -> tuple[int, int]:
    value, slash, mask = text.partition("/")
    try:
        mark = parse_tag(value), parse_tag(mask) if slash else 2**32 - 1
    except ValueError:
        raise ValueError(f'{text!r} is not a firewall mark, like 7 or "0x10/0xf0"') from None
    if mark[0] & ~mark[1]:
        raise ValueError(f"{text!r} can never match: the value has bits outside the mask")
    return mark


def _listen(text: str) -> tuple[str, int] | None:
    if text.lower() == "off":
        return None
    host, _, port = text.rpartition(":")
    host = "127.0.0.1" if host.lower() in ("", "localhost") else host.removeprefix("[").removesuffix("]")
    try:
        if 0 < int(port) <= _LAST_PORT:
            return str(ip_address(host)), int(port)
    except ValueError:
        pass
    raise ValueError(f'{text!r} is not an address to listen on, like "127.0.0.1:19780", or "off"')


def format_listen(address: tuple[str, int] | None) -> str:
    if address is None:
        return "off"
    return f"[{address[0]}]:{address[1]}" if ":" in address[0] else f"{address[0]}:{address[1]}"


def _format_ports(ports: range) -> int | str:
    return ports.start if len(ports) == 1 else f"{ports.start}-{ports[-1]}"


def _format_protocol(number: int) -> int | str:
    return next((name for name, known in PROTOCOLS.items() if known == number), number)


def _steps(value: object) -> Ladder:
    return as_ladder(parse_duration(_as_text(each)) for each in (value if isinstance(value, list) else [value]))


def _format_steps(steps: Ladder) -> str | list[str]:
    return format_duration(steps[0]) if len(steps) == 1 else [format_duration(step) for step in steps]


def _listed(value: object) -> object:
    if value == []:
        raise ValueError("an empty list is ambiguous; leave the key out instead")
    return value if isinstance(value, list) else [value]


Word = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
OneOrMore = Annotated[tuple[T, ...], BeforeValidator(_listed)]
Duration = Annotated[int, _text(parse_duration), PlainSerializer(format_duration)]
Hold = Annotated[int, _text(lambda text: check_hold(parse_duration(text))), PlainSerializer(format_duration)]
Steps = Annotated[Ladder, PlainValidator(_steps), PlainSerializer(_format_steps)]
Tag = Annotated[int, _text(parse_tag), PlainSerializer(format_tag)]
Network = Annotated[IPv4Network | IPv6Network, _text(parse_network), PlainSerializer(lambda network: str(network))]
Ports = Annotated[range, _text(_ports), PlainSerializer(_format_ports)]
Protocol = Annotated[int, _text(_protocol), PlainSerializer(_format_protocol)]
Interface = Annotated[str, _text(_interface)]
FirewallMark = Annotated[
    tuple[int, int], _text(_firewall_mark), PlainSerializer(lambda mark: "{:#x}/{:#x}".format(*mark))
]
PortOfTunnel = Annotated[TunnelPort, _text(parse_tunnel_port), PlainSerializer(lambda port: str(port))]
Listen = Annotated[tuple[str, int] | None, _text(_listen), PlainSerializer(format_listen)]
