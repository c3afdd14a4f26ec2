"""The question, from what was typed."""

import re
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv6Address, ip_address

from .._config.values import parse_network
from .._link.terms import LONGEST_CASE, MOST_PREFIXES
from .._link.values import LONGEST_TEXT, Target
from .._mark.challenge.terms import check_hold
from .._text.errors import UsageError
from .._text.units import SECOND
from .case.record import LEAST_FALSE_ALARM, MOST_FALSE_ALARM, Question

_LAST_PORT = 65535


def _address(text: str, option: str) -> IPv4Address | IPv6Address:
    try:
        if "%" not in text:
            address = ip_address(text.strip())
            return (address.ipv4_mapped or address) if address.version == 6 else address
    except ValueError:
        pass
    raise UsageError(f"{option}: {text!r} is not an IP address; names are not looked up, since a detector sees none")


def _target(text: str) -> Target:
    match = re.fullmatch(r"\[(.+)\](?::(\w+))?|([^:]+):(\w+)", text.strip())
    if not match:
        return Target(address=_address(text, "--target"))
    address, port = _address(match[1] or match[3], "--target"), match[2] or match[4]
    if port and not (re.fullmatch("[0-9]{1,5}", port) and 0 < int(port) <= _LAST_PORT):
        raise UsageError(f"--target: {port!r} is not a port, from 1 to {_LAST_PORT}")
    return Target(address=address, port=int(port) if port else None)


def parse_question(
    suspects: Sequence[str],
    target: str,
    via: str | None,
    reason: str | None,
    *,
    duration: int,
    max_hold: int,
    false_alarm: float,
    hastening: int,
) -> Question:
    try:
        prefixes = tuple(dict.fromkeys(parse_network(one.strip()) for each in suspects for one in each.split(",")))
    except ValueError as error:
        raise UsageError(f"--suspect: {error}") from None
    relay = None if via is None else _address(via, "--via")
    if len(prefixes) > MOST_PREFIXES:
        raise UsageError(f"--suspect may be given at most {MOST_PREFIXES} times; use wider prefixes")
    if relay and (other := next((each for each in prefixes if each.version != relay.version), None)):
        raise UsageError(f"{other} cannot send to --via {relay}, which has another IP version")
    if not SECOND <= duration <= LONGEST_CASE:
        raise UsageError("--for must be from 1s to 1h")
    if not LEAST_FALSE_ALARM <= false_alarm <= MOST_FALSE_ALARM:
        raise UsageError(f"--false-alarm must be from {LEAST_FALSE_ALARM} to {MOST_FALSE_ALARM}")
    if hastening > SECOND:
        raise UsageError("--hastening must be at most 1s")
    if reason and len(reason) > LONGEST_TEXT:
        raise UsageError(f"--reason may have at most {LONGEST_TEXT} characters")
    return Question(
        suspects=prefixes,
        target=_target(target),
        via=relay,
        reason=reason or None,
        duration=duration,
        max_hold=check_hold(max_hold),
        false_alarm=false_alarm,
        hastening=hastening,
    )
