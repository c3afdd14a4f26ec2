"""`ipdmark trace`."""

import json
import textwrap

import click

from .shell import warn


@click.command()
@click.argument("events", nargs=-1, required=True, type=click.Path(allow_dash=True, readable=False))
@click.option(
    "--json", "wants_json", is_flag=True, help="Print a list with one object for each detection or bystander."
)
def trace(events: tuple[str, ...], wants_json: bool) -> None:
    """Say which inside flow, through which router, each detected flow came from.

    EVENTS are embedder and detector logs in any order. They may be rotated, gzipped or cut off, and "-" is
    standard input.

    \b
    Example:
      ipdmark trace router/events.jsonl* monitor/events.jsonl
    """
    from .._trace import as_json, attribute, read_logs, table, totals

    attributions = attribute(read_logs(events, warn))
    if wants_json:
        print("[", end="")
        for number, attribution in enumerate(attributions):
            text = textwrap.indent(json.dumps(as_json(attribution), indent=2), "  ")
            print("," if number else "", text, sep="\n", end="")
        print("\n]" if attributions else "]")
    elif attributions:
        for line in table(attributions):
            click.echo(line)
        click.echo(f"\n{totals(attributions)}")
    else:
        click.echo("No detections in these logs. Name a detector's log as well as the embedder's.")
