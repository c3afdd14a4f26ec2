"""`ipdmark select`."""

import json
import os
from collections.abc import Callable
from typing import Any, TypeVar

import click

from .._command.options import SPAN
from .._command.shell import console, warn
from .._daemon.status import Report, command, default_sockets, is_listening
from .._text.errors import Error, UsageError
from .._text.times import clock, parse_timestamp, roughly
from .._text.units import SECOND, format_duration
from .._text.words import printable, who

_Command = TypeVar("_Command", bound=Callable[..., Any])

# The keys of a selector, each with its option's placeholder and help.
_LISTS = {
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
_SINGLES = {
    "firewall_mark": ("VALUE[/MASK]", "Packets that your firewall has marked so."),
    "tag": ("TAG", "One tag for all its flows. Left out, each gets its own."),
    "mark_for": ("DURATION", "With --rest-for: mark each flow for this long,"),
    "rest_for": ("DURATION", "then leave it at full speed for this long, and so on."),
    "challenge": ("HOLD", "Challenge in place of the lattice: packets wait for gates, this long at most, as in 400ms."),
    "per": ("host|flow", "With --challenge: a tag for each source address (the default), or for each flow."),
}

_socket = click.option("--socket", metavar="PATH", help="The embedder's `status_socket`, if it has one.")
_reason = click.option("--reason", metavar="TEXT", help="Why, for the log. Up to 500 characters.")


def _selector_options(function: _Command) -> _Command:
    for key, (placeholder, text) in reversed((_LISTS | _SINGLES).items()):
        option = click.option(f"--{key.replace('_', '-')}", metavar=placeholder, multiple=key in _LISTS, help=text)
        function = option(function)
    return function


@click.group()
def select() -> None:
    """Mark flows for a while, with no change to the running embedder's config.

    \b
    Example:
      sudo ipdmark select add --source 192.0.2.2 --for 10min --reason "ticket 4711"
    """


@select.command()
@click.option("--for", "duration", type=SPAN, required=True, help="How long to mark, from 1s to 24h.")
@_selector_options
@click.option("--name", metavar="NAME", help="For `remove` and the log. Left out, one is made up.")
@_reason
@_socket
def add(duration: int, name: str | None, reason: str | None, socket: str | None, **keys: Any) -> None:
    """Mark the flows that meet every criterion given, open connections too.

    Options for addresses, ports, protocols and interfaces may be repeated, or take a list with commas.
    Repeating the command extends the selector.

    \b
    Example:
      sudo ipdmark select add --source 192.0.2.2 --protocol tcp --for 10min
      sudo ipdmark select add --source 192.0.2.0/24 --challenge 400ms --for 30s
    """
    lists = {key: [one for each in keys[key] for one in each.split(",")] for key in _LISTS if keys[key]}
    singles = {key: keys[key] for key in _SINGLES if keys[key] is not None}
    fields = {"name": name, "select": lists | singles, "duration": format_duration(duration), "reason": reason}
    answer = _ask(socket, action="add", **fields)
    selector = answer["selector"]
    verb = "added" if answer["action"] == "add" else "extended"
    click.echo(f"{verb} {printable(selector['name'])}, until {_end(selector)}")


@select.command("list")
@click.option("--json", "as_json", is_flag=True, help="Print a list with one object for each selector.")
@_socket
def list_(as_json: bool, socket: str | None) -> None:
    """Show the selectors that `add` has made, and who asked for them. The config's are not among them.

    \b
    Example:
      sudo ipdmark select list
    """
    selectors = _ask(socket, action="list")["selectors"]
    if as_json:
        click.echo(json.dumps(selectors, indent=2))
    elif selectors:
        _show(selectors)
    else:
        click.echo("No selector has been added.")


@select.command()
@click.argument("name")
@_reason
@_socket
def remove(name: str, reason: str | None, socket: str | None) -> None:
    """End the selector NAME now, and with it its marks.

    \b
    Example:
      sudo ipdmark select remove 192.0.2.2
    """
    answer = _ask(socket, action="remove", name=name, reason=reason)
    click.echo(f"removed {printable(answer['selector']['name'])}")


def _ask(socket: str | None, **fields: object) -> Report:
    answer = command(socket or _only_embedder(), {**fields, "sudo_user": os.environ.get("SUDO_USER")})
    for warning in answer.get("warnings", ()):
        warn(warning)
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
    texts = {key: ",".join(map(str, value)) if key in _LISTS else value for key, value in fields.items()}
    return ", ".join(f"{key} {text}" for key, text in texts.items())


def _show(selectors: list[Report]) -> None:
    from .._command.figures import text_table

    table = text_table("name", "flows", "until", "asked by", "reason")
    for each in selectors:
        cells = each["name"], _criteria(each["select"]), _end(each), who(each["user"], each["sudo_user"])
        table.add_row(*map(printable, [*cells, each["reason"] or ""]))
    console().print(table)
