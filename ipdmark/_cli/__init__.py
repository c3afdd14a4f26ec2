"""The `ipdmark` command. It loads its subcommands only when it needs them, which a plain `select` does not."""

import gc
import os
import sys
from typing import TYPE_CHECKING, Any

from .._text.errors import Error, UsageError
from .._text.words import printable

if TYPE_CHECKING:
    from .group import ipdmark

__all__ = ["ipdmark", "main"]


def __getattr__(name: str) -> Any:
    if name != "ipdmark":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .group import ipdmark

    return ipdmark


def main() -> None:
    if sys.argv[1:2] == ["select"]:
        _select_if_plain(sys.argv[2:])

    from .._command.shell import run
    from .group import ipdmark

    run(ipdmark)


def _select_if_plain(words: list[str]) -> None:
    """Ends the process as `run` would."""
    gc.disable()
    from .select_client import plain_call

    if not (call := plain_call(words)):
        return
    gc.freeze()  # or the exit would spend a fifth of the time on collecting
    work, arguments = call
    try:
        work(**arguments)
        if sys.stdout:  # which may be closed
            sys.stdout.flush()
    except KeyboardInterrupt:
        sys.exit("Aborted!")
    except BrokenPipeError:
        os._exit(1)  # with no further try to flush
    except (Error, OSError) as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
    sys.exit()
