"""What all three commands share: option types, messages and exit codes."""

import gc
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from ._errors import Error, UsageError
from ._text import printable
from ._times import parse_offset, parse_span
from ._tunnel_ports import parse_tunnel_port
from ._units import parse_duration, parse_share, parse_tag

if TYPE_CHECKING:
    from rich.console import Console

CONTEXT = {"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 100}


class _Parsed(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> object:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except UsageError as error:
            self.fail(str(error), param, ctx)


DURATION = _Parsed("duration", parse_duration)
SPAN = _Parsed("duration", parse_span)
OFFSET = _Parsed("offset", parse_offset)
SHARE = _Parsed("share", parse_share)
TAG = _Parsed("tag", parse_tag)

tunnel_port_option = click.option(
    "--tunnel-port",
    "tunnel_ports",
    type=_Parsed("type=port", parse_tunnel_port),
    multiple=True,
    help="Open tunnels on another UDP port too, such as vxlan=4791. May be repeated.",
)


def warn(message: str) -> None:
    click.echo(f"warning: {printable(message)}", err=True)


def console(stderr: bool = False) -> "Console":
    """A rich console that takes text as text, and does not fold tables that go to a file or pipe."""
    from rich.console import Console

    terminal = (sys.stderr if stderr else sys.stdout).isatty()
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=None if terminal else 240)


@contextmanager
def quick_imports() -> Iterator[None]:
    """Modules make many objects and free none, so the collector is kept off them, now and at exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def run(command: click.Command) -> None:
    """Runs a command. A user's mistake gives one line: exit 2 for usage or config, 1 for the rest."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # no linear algebra here needs numpy's thread pool
    try:
        sys.exit(command.main(standalone_mode=False))
    except click.Abort:
        sys.exit("Aborted!")
    except click.exceptions.NoArgsIsHelpError as help_page:
        help_page.show()
        sys.exit(help_page.exit_code)
    except click.ClickException as error:  # click quotes what was typed as it is, escape codes and all
        context = error.ctx if isinstance(error, click.UsageError) else None
        click.UsageError(printable(error.format_message()), context).show()
        sys.exit(error.exit_code)
    except (Error, OSError) as error:
        click.echo(f"error: {printable(str(error))}", err=True)
        sys.exit(2 if isinstance(error, UsageError) else 1)
