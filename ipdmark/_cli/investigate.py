"""`ipdmark investigate`."""

import os
import sys
from typing import Any

import click

from .._command.options import DURATION, SPAN
from .._command.shell import console, quick_imports, warn
from .._link.terms import Daemon
from .._mark.limits import FALSE_ALARM
from .._text.errors import Error, UsageError
from .handover import Forms, check_outputs, exit_status, hand_over, hand_over_unkept, handover_options

_MOST_DAEMONS = 128  # of each kind, since each takes three of the usual 1,024 descriptors
_WHERE = "An SSH destination, or the path of a local socket. May be repeated.  [default: this host's]"


@click.command()
@click.option(
    "--suspect", "suspects", metavar="PREFIX", multiple=True, required=True, help="Inside hosts. May be repeated."
)
@click.option(
    "--target", metavar="ADDRESS[:PORT]", required=True, help="Either end of the traffic, as a detector sees it."
)
@click.option("--via", metavar="ADDRESS", help="Hold only what the suspects send to this address.")
@click.option("--router", "routers", metavar="WHERE", multiple=True, help=_WHERE)
@click.option("--detector", "detectors", metavar="WHERE", multiple=True, help="The same, for a detector.")
@click.option("--for", "duration", type=SPAN, default="2min", help="The longest that it may take, up to 1h.")
@click.option("--max-hold", type=DURATION, default="1500ms", help="The longest that a suspect's packet may wait.")
@click.option("--reason", metavar="TEXT", help="Why, for the daemons' logs and the case. Up to 500 characters.")
@click.option("--false-alarm", type=float, default=FALSE_ALARM, help="The bound on a wrong proof, for the whole case.")
@click.option("--hastening", type=DURATION, default="2ms", help="For a proof: how far a path may hasten a packet.")
@click.option("--case", "path", metavar="FILE", help="Where to write the case.  [default: ipdmark-case-ID.json]")
@handover_options
def investigate(
    routers: tuple[str, ...], detectors: tuple[str, ...], path: str | None, forms: Forms, **asked: Any
) -> None:
    """Prove which inside host is behind some traffic downstream, or clear them all.

    The suspects' packets are delayed for some seconds, until each has a verdict. Ctrl-C releases them at once.
    It exits with 3 if nothing is proven.

    \b
    Example:
      ipdmark investigate --suspect 192.0.2.0/24 --target 203.0.113.9:443 --router edge --detector border
    """
    with quick_imports():
        from .._investigate.case import file
        from .._investigate.console import run
        from .._investigate.question import parse_question

    question = parse_question(**asked)
    places: dict[Daemon, list[str]] = {
        "embedder": _places("embedder", routers),
        "detector": _places("detector", detectors),
    }
    case_id = run.new_case_id()
    if path == "-":
        raise UsageError("--case needs a file, since standard output has the verdicts")
    if path is None and os.access(".", os.W_OK):
        path = f"ipdmark-case-{case_id}.json"
    elif path is None:
        warn("this folder cannot be written to, so the case will not be kept; give --case")
    check_outputs(forms, path)

    with run.noting_signals() as signals:
        case = file.close(run.investigate(case_id, question, places, console(stderr=True), signals))
        try:
            if path:
                file.write(case, path)
        except Error as lost:
            hand_over_unkept(case, forms, lost)
    hand_over(case, path, forms)
    sys.exit(exit_status(case))


def _places(daemon: Daemon, given: tuple[str, ...]) -> list[str]:
    from .._investigate.reach.channels import check_where
    from .._investigate.reach.sockets import local_sockets

    option = "--router" if daemon == "embedder" else "--detector"
    places = list(dict.fromkeys(given)) or local_sockets(daemon)
    if not places:
        raise UsageError(f"no {daemon} runs on this host; give {option}")
    if len(places) > _MOST_DAEMONS:
        raise UsageError(f"{option} may be given at most {_MOST_DAEMONS} times")
    for place in places:
        check_where(place)
    return places
