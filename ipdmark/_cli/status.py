"""`ipdmark status`."""

import json

import click

from .._command.shell import console, quick_imports, warn
from .._daemon.status import MAX_FLOWS, Report, ask, default_sockets
from .._link.terms import GROUP
from .._text.errors import Error, UsageError


@click.command()
@click.option("--socket", "sockets", metavar="PATH", multiple=True, help="A daemon's `status_socket`, if it has one.")
@click.option("--limit", type=click.IntRange(0, MAX_FLOWS), default=100, help="The most flows to list for a daemon.")
@click.option("--router", "routers", metavar="WHERE", multiple=True, help="An SSH destination, or a socket's path.")
@click.option("--detector", "detectors", metavar="WHERE", multiple=True, help="The same. Both may be repeated.")
@click.option("--json", "as_json", is_flag=True, help="Print a list with one object for each daemon.")
def status(
    sockets: tuple[str, ...], limit: int, routers: tuple[str, ...], detectors: tuple[str, ...], as_json: bool
) -> int:
    """Show the running daemons' flows, and why a flow is unmarked or undecoded.

    With --router or --detector, show a fleet instead, one daemon a row. It waits 5s for a login
    and 2s for an answer, and exits with 1 if any daemon cannot be asked.

    \b
    Example:
      sudo ipdmark status
      ipdmark status --router edge --detector monitor
    """
    if not routers and not detectors:
        _show_flows(sockets, limit, as_json)
        return 0
    if sockets:
        raise UsageError("--socket lists one host's flows; in a fleet, give the path as --router or --detector")
    with quick_imports():
        from .status_fleet import ask_fleet, show_fleet

    rows = ask_fleet(routers, detectors)
    if as_json:
        click.echo(json.dumps(rows, indent=2))
    else:
        show_fleet(rows, console())
    return int(any(row["fault"] for row in rows))


def _show_flows(sockets: tuple[str, ...], limit: int, as_json: bool) -> None:
    reports = _reports(sockets, limit)
    if as_json:
        click.echo(json.dumps(reports, indent=2))
        return
    from .status_report import show

    for report in reports:
        show(report, console())


def _reports(given: tuple[str, ...], limit: int) -> list[Report]:
    """From the given sockets, or else the usual ones. Some of those may be left by daemons that have ended."""
    reports, problems = [], []
    for path in given or default_sockets():
        try:
            reports.append(ask(path, limit))
        except PermissionError:
            problems.append(f"no permission to open {path}; run as root, or join the group {GROUP}")
        except (OSError, ValueError) as error:
            if given or not isinstance(error, FileNotFoundError | ConnectionRefusedError):
                problems.append(f"no answer from {path}: {getattr(error, 'strerror', None) or error}")
    if not reports:
        raise Error(problems[0] if problems else "no daemon is running; if one has a `status_socket`, give --socket")
    for problem in problems:
        warn(problem)
    return reports
