"""What `ipdmark select` does, and a way there that loads no click.

A script may start dozens of these commands at once, and loading click takes longer than all the rest. So a plain,
well-formed command line is read here. Any other, and so all help and every mistake in an option, is left to select.py.
"""

import json
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from .._daemon.status import Report, command, default_sockets, is_listening
from .._text.errors import Error, UsageError
from .._text.times import clock, parse_span, parse_timestamp, roughly
from .._text.units import SECOND, format_duration
from .._text.words import printable, who

# The keys of a selector, each with its option's placeholder and help.
LISTS = {
    "source": ("ADDRESS", "An inside address or prefix."),
    "destination": ("ADDRESS", "An address or prefix."),
    "protocol": ("NAME", "Such as tcp, udp, or a number."),
    "source_port": ("PORT", "A port, or a range such as 5000-5100."),
    "destination_port": ("PORT", "The same."),
    "in_interface": ("NAME", "A final + matches any ending."),
    "out_interface": ("NAME", "The same."),
    "exclude_source": ("ADDRESS", "Leave out the flows from here."),
    "exclude_destination": ("ADDRESS", "Leave out the flows to here."),
    "exclude_port": ("PORT", "Leave out the flows with this port at either end."),
}
SINGLES = {
    "firewall_mark": ("VALUE[/MASK]", "Packets that your firewall has marked so."),
    "tag": ("TAG", "One tag for all its flows. Left out, each gets its own."),
    "mark_for": ("DURATION", "With --rest-for: mark each flow for this long,"),
    "rest_for": ("DURATION", "then leave it at full speed for this long, and so on."),
    "challenge": ("HOLD", "Challenge in place of the lattice: packets wait for gates, this long at most, as in 400ms."),
    "per": ("host|flow", "With --challenge: a tag for each source address (the default), or for each flow."),
}

Call = tuple[Callable[..., None], dict[str, Any]]  # a command's work, and its arguments


def add(duration: int, name: str | None, reason: str | None, socket: str | None, **keys: Any) -> None:
    lists = {key: [one for each in keys[key] for one in each.split(",")] for key in LISTS if keys[key]}
    singles = {key: keys[key] for key in SINGLES if keys[key] is not None}
    fields = {"name": name, "select": lists | singles, "duration": format_duration(duration), "reason": reason}
    answer = _ask(socket, action="add", **fields)
    selector = answer["selector"]
    verb = "added" if answer["action"] == "add" else "extended"
    print(f"{verb} {printable(selector['name'])}, until {_end(selector)}")


def list_(as_json: bool, socket: str | None) -> None:
    selectors = _ask(socket, action="list")["selectors"]
    if as_json:
        print(json.dumps(selectors, indent=2))
    elif selectors:
        _show(selectors)
    else:
        print("No selector has been added.")


def remove(name: str, reason: str | None, socket: str | None) -> None:
    answer = _ask(socket, action="remove", name=name, reason=reason)
    print(f"removed {printable(answer['selector']['name'])}")


def plain_call(words: Sequence[str]) -> Call | None:
    """For the words after `select`. None unless click would surely make the same of them."""
    lists, singles = dict.fromkeys(LISTS, ()), dict.fromkeys(SINGLES)
    match words:
        case ["add", *rest]:
            found = _options(rest, {"for": None, "name": None, "reason": None, "socket": None, **lists, **singles})
            if found and found["for"]:
                with suppress(UsageError):
                    duration = parse_span(found.pop("for"))
                    return add, found | {"duration": duration}
        case ["remove", name, *rest] if not name.startswith("-"):
            if found := _options(rest, {"reason": None, "socket": None}):
                return remove, found | {"name": name}
        case ["list", *rest]:
            as_json = rest[:1] == ["--json"]
            if found := _options(rest[as_json:], {"socket": None}):
                return list_, found | {"as_json": as_json}
    return None


def _options(words: Sequence[str], defaults: dict[str, Any]) -> dict[str, Any] | None:
    """Each must be one of these, with its value after it or after an equals sign."""
    keys = {option_of(key): key for key in defaults}
    found, rest = dict(defaults), iter(words)
    for word in rest:
        option, equals, attached = word.partition("=")
        value = attached if equals else next(rest, None)
        if not (key := keys.get(option)) or not value:
            return None
        found[key] = (*found[key], value) if key in LISTS else value
    return found


def option_of(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def _ask(socket: str | None, **fields: object) -> Report:
    answer = command(socket or _only_embedder(), {**fields, "sudo_user": os.environ.get("SUDO_USER")})
    for warning in answer.get("warnings", ()):
        print(f"warning: {printable(warning)}", file=sys.stderr)
    return answer


def _only_embedder() -> str:
    paths = [path for path in default_sockets() if "embedder" in path and is_listening(path)]
    if not paths:
        remedy = "if it has a `status_socket`, give --socket" if os.geteuid() == 0 else "run as root, or give --socket"
        raise Error(f"no running embedder was found; {remedy}")
    if len(paths) > 1:
        raise UsageError(f"several embedders are running; give --socket and one of {', '.join(paths)}")
    return paths[0]


def _end(selector: Report) -> str:
    expires = parse_timestamp(selector["expires"])
    left = round(selector["seconds_left"] * SECOND)
    return f"{clock(expires)} UTC ({roughly(left)})"


def _criteria(fields: Report) -> str:
    texts = {key: ",".join(map(str, value)) if key in LISTS else value for key, value in fields.items()}
    return ", ".join(f"{key} {text}" for key, text in texts.items())


def _show(selectors: list[Report]) -> None:
    from .._command.figures import text_table
    from .._command.shell import console

    table = text_table("name", "flows", "until", "asked by", "reason")
    for each in selectors:
        cells = each["name"], _criteria(each["select"]), _end(each), who(each["user"], each["sudo_user"])
        table.add_row(*map(printable, [*cells, each["reason"] or ""]))
    console().print(table)
