"""What `investigate` and `verify` share: the forms in which a case is handed over."""

import functools
import hashlib
import json
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import click

from .._command.shell import console
from .._text.errors import Error, UsageError

if TYPE_CHECKING:
    from .._investigate.case.record import Case
    from .._investigate.report.phrases import Source

_NOTHING_PROVEN = 3  # the exit status
_REPORTS = {
    "html": "Write a report with pictures, as one page. - is standard output.",
    "markdown": "The same, for a short summary to put in a ticket.",
    "ecs": "The same, for one line of Elastic Common Schema.",
}


class Forms(NamedTuple):
    as_json: bool
    reports: Mapping[str, str]  # the path of each that was asked for


def handover_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets them as `forms`."""

    @functools.wraps(command)
    def with_forms(as_json: bool, **others: Any) -> None:
        reports = {name: path for name in _REPORTS if (path := others.pop(name)) is not None}
        command(forms=Forms(as_json, reports), **others)

    click.option("--json", "as_json", is_flag=True, help="Print the outcome as one object.")(with_forms)
    for name, purpose in reversed(_REPORTS.items()):
        click.option(f"--{name}", metavar="FILE", help=purpose)(with_forms)
    return with_forms


def check_outputs(forms: Forms, case_path: str | None, is_read: bool = False) -> None:
    """Before any work, so that none is lost. The case file is written too, unless it `is_read`."""
    from .._files.outputs import check_writable, refuse_overwrite

    printed = [f"--{name}" for name, path in forms.reports.items() if path == "-"] + ["--json"] * forms.as_json
    if printed[1:]:
        raise UsageError(f"{printed[0]} and {printed[1]} cannot share standard output; give {printed[0]} a file")
    if case_path is not None and not is_read:
        refuse_overwrite(case_path, {})
        check_writable(case_path)
    taken: dict[str, Iterable[str | None]] = {"the case": [case_path]}
    for name, path in forms.reports.items():
        if path != "-":
            refuse_overwrite(path, taken)
            check_writable(path)
            taken[f"the file of --{name}"] = [path]
    refuse_overwrite("-", taken)


def hand_over(case: "Case", path: str | None, forms: Forms, is_verified: bool = False) -> None:
    """`path` is the case file's. Each form is tried, whatever becomes of the others."""
    from .._investigate.report.phrases import Source

    source = Source(path, _sha256(path) if path and forms.reports else None, is_verified)
    failures = []
    try:
        _print(case, source, forms)
    finally:
        for name, destination in forms.reports.items():
            try:
                _write(case, source, name, destination)
            except Error as error:
                failures.append(str(error))
    if failures:
        raise Error("; ".join(failures) + (f". `ipdmark verify` can write it from {path}" if path else ""))


def hand_over_unkept(case: "Case", forms: Forms, lost: Error) -> NoReturn:
    """When the case file could not be written, so that the verdicts are not lost too."""
    try:
        hand_over(case, None, forms)
    except Error as also:
        raise Error(f"the case is not kept: {lost}; {also}") from None
    raise Error(f"the case is not kept: {lost}")


def _sha256(path: str) -> str | None:
    """A pipe cannot be read again."""
    if os.path.isfile(path):
        with suppress(OSError), open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def _print(case: "Case", source: "Source", forms: Forms) -> None:
    from .._investigate.report.phrases import VERIFIED
    from .._investigate.report.terminal import show

    if forms.as_json:
        verified = {"verified": True, "note": VERIFIED} if source.is_verified else {}
        outcome = case.outcome.model_dump(mode="json")
        click.echo(json.dumps({"case": case.case, **outcome, "case_file": source.path, **verified}))
    else:
        show(case, source, console(stderr="-" in forms.reports.values()))


def _write(case: "Case", source: "Source", name: str, destination: str) -> None:
    from .._files.outputs import opened
    from .._investigate.report.ecs import ecs
    from .._investigate.report.markdown import markdown
    from .._investigate.report.page import page

    text = {"html": page, "markdown": markdown, "ecs": ecs}[name](case, source)
    with opened(destination) as file:
        file.write(text.encode())


def exit_status(case: "Case") -> int:
    return 0 if case.outcome.verdict == "proven" else _NOTHING_PROVEN
