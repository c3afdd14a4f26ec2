"""How a command starts, speaks and ends: quick imports, warnings, the console and exit codes."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from .._text.errors import Error, UsageError
from .._text.words import printable

if TYPE_CHECKING:
    from rich.console import Console

_PIPED_WIDTH = 240  # columns


def warn(message: str) -> None:
    click.echo(f"warning: {printable(message)}", err=True)


def console(stderr: bool = False) -> "Console":
    """A rich console that takes text as text, and does not fold tables that go to a file or pipe."""
    from rich.console import Console

    terminal = (sys.stderr if stderr else sys.stdout).isatty()
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=None if terminal else _PIPED_WIDTH)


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
    except MemoryError:
        pass  # it is told below, once all that the command held is freed
    except ImportError as error:
        if "failed to map segment" not in str(error):  # which is how a library meets a limit on memory
            raise
    except (Error, OSError) as error:
        click.echo(f"error: {printable(str(error))}", err=True)
        sys.exit(2 if isinstance(error, UsageError) else 1)
    sys.exit("error: out of memory; allow the command more, or ask less of it at once")
