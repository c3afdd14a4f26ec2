"""Checks an event's fields one by one, since a log may hold anything.

`optional` and `required` take one of the other functions here. Each of those turns a JSON value into one of ours, or
raises TypeError or ValueError.
"""

import re
import socket
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any, TypeVar

from .._flows.flow import Tunnel
from .._mark.rules import MAX_RUNGS
from .._text.times import NoZone, parse_timestamp
from .._text.units import SECOND

MAX_CAUTIONS = 16
MAX_WHOLE = 2**32
_MAX_COUNT = 2**64  # of packets
_MAX_SOUGHT = 1024  # keys, steps or holds of one daemon; a config allows far fewer
_MAX_NESTING = 8  # of VLANs, or of tunnels
_MAX_PORT = 65535
_MAX_PORTS = 1024  # in a list; a detector gives far fewer
MAX_SECONDS = 1e9  # of a duration, so that it can be added to any time in 63 bits

_Value = TypeVar("_Value")
Fields = dict[str, Any]


class Unusable(Exception):
    """An event of a type that is read, but not as it should be. The message says what is wrong."""


def optional(fields: Fields, name: str, parse: Callable[[Any], _Value]) -> _Value | None:
    if (value := fields.get(name)) is None:
        return None
    try:
        return parse(value)
    except Unusable as error:
        raise Unusable(f"{name} {error}") from None
    except (TypeError, ValueError, OverflowError):
        raise Unusable(f"{name} is not valid") from None


def required(fields: Fields, name: str, parse: Callable[[Any], _Value]) -> _Value:
    if (value := optional(fields, name, parse)) is None:
        raise Unusable(f"{name} is missing")
    return value


def nested(value: Any) -> Fields:
    if not isinstance(value, dict):
        raise TypeError
    return value


def _list(value: Any, most: int, parse: Callable[[Any], _Value]) -> tuple[_Value, ...]:
    if not isinstance(value, list) or len(value) > most:
        raise TypeError
    return tuple(map(parse, value))


def text(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError
    return unicodedata.normalize("NFC", value.strip())


def host(value: Any) -> str:
    """Filebeat and Logstash put an object in its place, whose `name` may have the domain too."""
    return text(value.get("hostname") or value.get("name") if isinstance(value, dict) else value)


def truth(value: Any) -> bool:
    return value if isinstance(value, bool) else one_of("true", "false")(value) == "true"


def one_of(*words: str) -> Callable[[Any], str]:
    return lambda value: words[words.index(text(value).lower())]


def key_id(value: Any) -> str:
    return text(value).lower()


def key_ids(value: Any) -> tuple[str, ...]:
    return _list(value, _MAX_SOUGHT, key_id)


def cautions(value: Any) -> tuple[str, ...]:
    return _list(value, MAX_CAUTIONS, text)


def _number(value: Any, low: float, high: float) -> float:
    """Log stores often give numbers back as strings, so those are taken too."""
    if isinstance(value, bool) or not low <= (number := float(value)) <= high:
        raise ValueError
    return number


def whole(value: Any, high: int = MAX_WHOLE) -> int:
    if not (number := _number(value, 0, high)).is_integer():
        raise ValueError
    return int(number)


def count(value: Any) -> int:
    return whole(value, _MAX_COUNT)


def chance(value: Any) -> float:
    return _number(value, 0, 1)


def duration(value: Any) -> int:
    return round(_number(value, -MAX_SECONDS, MAX_SECONDS) * SECOND)


def length(value: Any) -> int:
    """A duration that is not negative."""
    return round(_number(value, 0, MAX_SECONDS) * SECOND)


def lengths(value: Any) -> tuple[int, ...]:
    return _list(value, _MAX_SOUGHT, length)


def names(value: Any) -> tuple[str, ...]:
    return _list(value, _MAX_SOUGHT, text)


def key_steps(value: Any) -> tuple[tuple[str, int], ...]:
    pairs = _list(value, _MAX_SOUGHT, nested)
    return tuple((required(each, "key_id", key_id), required(each, "step_seconds", length)) for each in pairs)


def ladder(value: Any) -> tuple[int, ...]:
    return _list(value, MAX_RUNGS, duration)


def time(value: Any) -> int:
    try:
        return parse_timestamp(text(value))
    except NoZone:
        raise Unusable("has no time zone") from None


@lru_cache(256)
def protocol(value: Any) -> str:
    if not re.fullmatch(r"[A-Z0-9-]{1,16}", name := text(value).upper()):
        raise ValueError
    return name.replace("IPV6", "IPv6")


def port(value: Any) -> int:
    return whole(value, _MAX_PORT)


def ports(value: Any) -> tuple[int, ...]:
    return _list(value, _MAX_PORTS, port)


@lru_cache(4096)
def address(value: Any) -> str:
    with suppress(OSError):  # IPv4 has one spelling, which this checks many times quicker
        socket.inet_pton(socket.AF_INET, value)
        return str(value)
    return str(_ip(value))


def _ip(value: Any) -> IPv4Address | IPv6Address:
    return ip_address(text(value))


def vlans(value: Any) -> tuple[int, ...]:
    return _list(value, _MAX_NESTING, port)  # which has the same 16 bits


def tunnels(value: Any) -> tuple[Tunnel, ...]:
    """The outermost first. An event gives the innermost, with the one that it lies in as its own `tunnel`."""
    found: list[Tunnel] = []
    while value is not None and len(found) < _MAX_NESTING:
        fields = nested(value)
        tunnel = Tunnel(
            source=optional(fields, "src_ip", _ip),
            destination=optional(fields, "dest_ip", _ip),
            type=required(fields, "type", text),
            id=optional(fields, "id", whole),
        )
        found.insert(0, tunnel)
        value = fields.get("tunnel")
    return tuple(found)
