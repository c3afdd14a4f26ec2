"""`ipdmark doctor`."""

import sys

import click

from .._text.words import printable

_LABELS = {"ok": "ok", "fix": "FIX", "unchecked": "?"}
_LABEL_WIDTH, _SUBJECT_WIDTH = 5, 10


@click.command()
@click.option("--config", metavar="FILE", default="/etc/ipdmark/ipdmark.toml", help="The daemons' config.")
@click.option(
    "--role",
    "roles",
    type=click.Choice(["embedder", "detector"]),
    multiple=True,
    help="Check the host for this daemon.  [default: those that are enabled here, or else both]",
)
def doctor(config: str, roles: tuple[str, ...]) -> None:
    """Check this host's config, key, clock, kernel, firewall and interfaces, and say what to fix.

    It changes no setting, and exits with 1 if there is something to fix. Without root it checks less.

    \b
    Example:
      sudo ipdmark doctor
    """
    from .._doctor import examine

    faults = 0
    for finding in examine(config, roles):
        label, subject = _LABELS[finding.state].ljust(_LABEL_WIDTH), finding.subject.ljust(_SUBJECT_WIDTH)
        click.echo(label + subject + printable(finding.text))
        if finding.remedy:
            click.echo(" " * (_LABEL_WIDTH + _SUBJECT_WIDTH) + printable(finding.remedy))
        faults += finding.state == "fix"
    click.echo(f"\n{faults} to fix." if faults else "\nNothing to fix.")
    sys.exit(bool(faults))
