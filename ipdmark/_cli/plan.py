"""`ipdmark plan`."""

import json
from dataclasses import replace

import click

from .._command.options import DURATION, SHARE, tunnel_port_option
from .._command.shell import console, warn
from .._files.outputs import refuse_overwrite
from .._flows.tunnel_ports import TunnelPort
from .._mark.rules import RULES, Rule


@click.command()
@click.argument("files", metavar="CAPTURE...", nargs=-1, required=True)
@click.option("--jitter", type=DURATION, help="Standard deviation of what the path adds to a gap.")
@click.option("--delays", metavar="FILE", help="The path's measured delays: from ping, fping, mtr, irtt or a CSV.")
@click.option("--loss", type=SHARE, help="Share of packets lost, such as 5%.  [default: that of the probes, or none]")
@click.option("--relay-rtt", type=DURATION, help="The round trip from a relay on the path to the far end.")
@click.option("--ladder", is_flag=True, help="Plan a ladder, from the path's step up to the relay's, or else 390ms.")
@click.option("--expected", is_flag=True, help="Forecast for a detector that expects the tag.")
@click.option("--error-rate", default=0.01, help="Symbol error rate that sets the floor.")
@click.option("--overflow-rate", default=0.001, help="Overflow rate of any one flow that sets the budget.")
@click.option("--quantile", default=0.0, help="Share of the flows that may be denser than the ceiling's.")
@click.option("--margin", default=0.2, help="Share of the ceiling to stay clear of.")
@click.option("--min-gaps", default=62, help="Leave out shorter flows. The paper has 5000.")
@click.option(
    "--keep-gaps",
    type=(DURATION, DURATION),
    metavar="MIN MAX",
    help="Take statistics and the ceiling from these gaps only. The paper has 1ms 500ms.",
)
@click.option("--step", type=DURATION, multiple=True, help="Predict for this step, or these, in place of choosing.")
@click.option("--budget", type=DURATION, help="Predict for this budget.")
@click.option("--rule", type=click.Choice(RULES), help="Predict for this rule.")
@tunnel_port_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with every flow.")
@click.option("--plot", metavar="FILE", help="Draw error rate and dwell against the step (.png, .svg, .pdf).")
def plan(
    files: tuple[str, ...],
    jitter: int | None,
    delays: str | None,
    loss: float | None,
    relay_rtt: int | None,
    ladder: bool,
    expected: bool,
    error_rate: float,
    overflow_rate: float,
    quantile: float,
    margin: float,
    min_gaps: int,
    keep_gaps: tuple[int, int] | None,
    step: tuple[int, ...],
    budget: int | None,
    rule: Rule | None,
    tunnel_ports: tuple[TunnelPort, ...],
    as_json: bool,
    plot: str | None,
) -> None:
    """Choose a step, a budget and a rule for your flows and your path.

    Each CAPTURE is a pcap or pcapng file of unmarked traffic, or a CSV of packet times with a column
    "time_s" and, for several flows, "flow". A text file may have up to 64 MiB. With nothing known of
    the path, the plan is the default ladder.

    \b
    Examples:
      ipdmark plan flows.pcap --jitter 2ms
      ipdmark plan flows.pcap --jitter 2ms --loss 5% --relay-rtt 40ms
      ipdmark plan flows.pcap --delays ping.txt --plot window.png
    """
    if jitter is not None and delays is not None:
        raise click.UsageError("give the path's jitter with either --jitter 2ms or --delays FILE")
    from .._capture import without_folders
    from .._command.canvas import check_plot
    from .._plan import notes, picture, records, report
    from .._plan.choice import choose
    from .._plan.flows import long_flows
    from .._plan.inputs import read_delays, read_flows
    from .._plan.route import route_of
    from .._plan.wishes import wishes_of

    # The captures take longest to read, so all that can be checked without them comes first.
    wishes = wishes_of(
        error_rate=error_rate,
        overflow_rate=overflow_rate,
        quantile=quantile,
        margin=margin,
        ladder=ladder,
        expected=expected,
        step=step or None,
        budget=budget,
        rule=rule,
    )
    paths = without_folders(files, warn)
    if plot is not None:
        check_plot(plot)
        refuse_overwrite(plot, {"an input": [*paths, delays]})
    probes = None if delays is None else read_delays(delays, warn)
    series, series_times = (probes.delays, probes.times) if probes else (None, None)
    route = route_of(jitter, series, series_times, loss or 0, relay_rtt)
    first_notes = [probes.note] if probes and probes.note else []
    if loss is None and probes and probes.lost:
        route = replace(route, loss=probes.loss)
        first_notes.append(notes.on_lost_probes(probes.lost, len(probes.delays)))

    flows = read_flows(paths, warn, tunnel_ports)
    result = choose(long_flows(flows, min_gaps, keep_gaps), route, wishes)
    result = replace(result, notes=first_notes + result.notes)
    if as_json:
        if not result.works:
            warn(result.notes[-1])  # which says why
        click.echo(json.dumps(records.as_json(result), indent=2))
    else:
        report.show(result, console(), measured=delays is not None, min_gaps=min_gaps)
    if plot is not None:
        picture.draw(result, flows[result.ceiling_flow], route.path, error_rate, plot)
