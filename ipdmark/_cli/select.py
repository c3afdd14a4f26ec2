"""The options and the help of `ipdmark select`. select_client.py does the work."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from .._command.options import SPAN
from . import select_client as client

_Command = TypeVar("_Command", bound=Callable[..., Any])

_socket = click.option("--socket", metavar="PATH", help="The embedder's `status_socket`, if it has one.")
_reason = click.option("--reason", metavar="TEXT", help="Why, for the log. Up to 500 characters.")


def _selector_options(function: _Command) -> _Command:
    for key, (placeholder, text) in reversed((client.LISTS | client.SINGLES).items()):
        option = click.option(client.option_of(key), metavar=placeholder, multiple=key in client.LISTS, help=text)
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
def add(**options: Any) -> None:
    """Mark the flows that meet every criterion given, open connections too.

    Options for addresses, ports, protocols and interfaces may be repeated, or take a list with commas.
    Repeating the command extends the selector.

    \b
    Example:
      sudo ipdmark select add --source 192.0.2.2 --protocol tcp --for 10min
      sudo ipdmark select add --source 192.0.2.0/24 --challenge 400ms --for 30s
    """
    client.add(**options)


@select.command("list")
@click.option("--json", "as_json", is_flag=True, help="Print a list with one object for each selector.")
@_socket
def list_(**options: Any) -> None:
    """Show the selectors that `add` has made, and who asked for them. The config's are not among them.

    \b
    Example:
      sudo ipdmark select list
    """
    client.list_(**options)


@select.command()
@click.argument("name")
@_reason
@_socket
def remove(**options: Any) -> None:
    """End the selector NAME now, and with it its marks.

    \b
    Example:
      sudo ipdmark select remove 192.0.2.2
    """
    client.remove(**options)
