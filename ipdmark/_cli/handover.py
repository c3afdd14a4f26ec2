"""What `investigate` and `verify` share: the forms in which a case is handed over."""

import json
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import click

from .._command.shell import console

if TYPE_CHECKING:
    from .._investigate.case.record import Case

_Command = TypeVar("_Command", bound=Callable[..., Any])

_NOTHING_PROVEN = 3  # the exit status


def handover_options(function: _Command) -> _Command:
    return click.option("--json", "as_json", is_flag=True, help="Print the outcome as one object.")(function)


def check_outputs(paths: Mapping[str, str | None], inputs: Iterable[str] = ()) -> None:
    """Before any work, so that none is lost. `paths` are by option."""
    from .._files.outputs import check_writable, refuse_overwrite

    taken: dict[str, Iterable[str | None]] = {"the case": list(inputs)}
    for option, path in paths.items():
        if path is not None:
            refuse_overwrite(path, taken)
            check_writable(path)
            taken[f"the file of {option}"] = [path]


def hand_over(case: "Case", path: str | None, as_json: bool, checked: str | None = None) -> None:
    """`path` is the case file's, and `checked` what `verify` has to say."""
    if as_json:
        verified = {"verified": True, "note": checked} if checked else {}
        outcome = case.outcome.model_dump(mode="json")
        click.echo(json.dumps({"case": case.case, **outcome, "case_file": path, **verified}))
    else:
        from .._investigate.report.terminal import show

        show(case, path, checked, console())


def exit_status(case: "Case") -> int:
    return 0 if case.outcome.verdict == "proven" else _NOTHING_PROVEN
