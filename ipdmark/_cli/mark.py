"""`ipdmark mark`."""

import signal
import sys

import click
from click.core import ParameterSource

from .._command.options import DURATION, TAG
from .._command.shell import warn
from .._files.outputs import refuse_overwrite
from .._files.source import Source
from .._mark.challenge.terms import Challenge
from .._mark.key import Key
from .._mark.rules import RULES, Policy, Rule, check_readable
from .._text.errors import Error


@click.command()
@click.argument("capture", metavar="IN", type=click.Path(allow_dash=True, readable=False))
@click.argument("out", metavar="OUT", type=click.Path(allow_dash=True, readable=False))
@click.option("--key-file", required=True, metavar="FILE", help="The key, from `ipdmark keygen`.")
@click.option("--step", type=DURATION, multiple=True, help="The lattice's step. Repeat it for a ladder.")
@click.option("--challenge", "hold", type=DURATION, help="In place of --step: all flows wait for gates with this hold.")
@click.option("--budget", type=DURATION, default="100ms", help="The longest that a packet may be held.")
@click.option("--tag", type=TAG, help="One tag for every flow. Left out, each flow gets its own.")
@click.option("--rule", type=click.Choice(RULES), default="auto", help="The embedding rule.")
@click.option("--min-gap", type=DURATION, default="0s", help="For --rule packet: the shortest gap, except on overflow.")
def mark(
    capture: str,
    out: str,
    key_file: str,
    step: tuple[int, ...],
    hold: int | None,
    budget: int,
    tag: int | None,
    rule: Rule,
    min_gap: int,
) -> None:
    """Re-time every flow of the capture IN as the embedder would, and write it to OUT.

    IN is pcap or pcapng, packed or not. OUT has the same format and packets, with nanosecond times. Either
    may be "-". It takes about 200 bytes of memory for each packet.

    \b
    Examples:
      ipdmark mark flows.pcap marked.pcap --key-file key --step 12ms --tag 0xc0ffee42
      ipdmark mark flows.pcap held.pcap --key-file key --challenge 400ms --tag 0xc0ffee42
    """
    if hold is None and not step:
        raise click.UsageError("Missing option '--step', or else '--challenge'.")
    policy = check_readable(Policy(step, budget, rule, min_gap)) if hold is None else _challenge(hold, tag)
    key, source = Key.load(key_file), Source(capture)

    from .._capture import output, parse, retime, rewrite
    from .mark_report import report

    refuse_overwrite(out, {"the input": [capture], "the key": [key_file]})
    _unwind_on_signals()
    try:
        with output.output(out) as write, rewrite.load(source, warn) as loaded:
            if isinstance(policy, Challenge):
                retiming = retime.hold(loaded.entries, key, policy, tag or 0)
            else:
                retiming = retime.retime(loaded.entries, key, policy, tag)
            write(rewrite.rewritten(loaded, retiming.order, retiming.releases))
    except MemoryError:
        raise Error(f"{source.name} has too many packets for this memory; split it with editcap -c") from None

    if absurd := int((loaded.entries["time"] == parse.BAD_TIME).sum()):
        warn(f"packets with an impossible time, now given their neighbour's: {absurd:,}")
    click.echo("\n".join(report(retiming, parse.unmarkable(loaded.entries))), err=True)


def _challenge(hold: int, tag: int | None) -> Challenge:
    context = click.get_current_context()
    for name in ("step", "budget", "rule", "min_gap"):
        if context.get_parameter_source(name) is not ParameterSource.DEFAULT:
            raise click.UsageError(f"--{name.replace('_', '-')} is for the lattice, and does not go with --challenge.")
    if tag is None:
        raise click.UsageError("--challenge needs --tag, since a detector must be told the tag.")
    return Challenge(hold)


def _unwind_on_signals() -> None:
    """So that no half-written file stays. The exit code is the one that a shell gives for the signal."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, lambda number, _: sys.exit(128 + number))
