"""`ipdmark verify`."""

import json
import sys

import click

from .._command.shell import quick_imports
from .._text.errors import Error
from .handover import Forms, check_outputs, exit_status, hand_over, handover_options


@click.command()
@click.argument("path", metavar="CASE")
@handover_options
def verify(path: str, forms: Forms) -> None:
    """Weigh a case file again, with no daemon and no key.

    It exits with 1 if the times do not bear the verdicts out, and with 3 if they do and nothing is proven.
    This checks the reasoning, not that the recording is honest: whoever has the file could have made up its times.

    \b
    Example:
      ipdmark verify case.json
    """
    with quick_imports():
        from .._investigate.case import file
        from .._investigate.case.replay import Unsound

    check_outputs(forms, path, is_read=True)
    try:
        case = file.verify(file.read(path))
    except Unsound as unsound:
        if forms.as_json:
            click.echo(json.dumps({"verified": False, "reason": str(unsound)}))
        raise Error(f"{path} does not hold: {unsound}") from None
    hand_over(case, path, forms, is_verified=True)
    sys.exit(exit_status(case))
