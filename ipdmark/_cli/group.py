"""All the subcommands. Each imports its heavy modules when it runs, so help is instant."""

import click

from .. import __version__
from .._command.options import CONTEXT
from .agent import agent
from .doctor import doctor
from .example import example
from .investigate import investigate
from .keygen import keygen
from .mark import mark
from .plan import plan
from .reproduce import reproduce
from .sample import sample
from .select import select
from .simulate import simulate
from .status import status
from .trace import trace
from .verify import verify

_COMMANDS = (
    *(investigate, verify, agent, status, doctor),
    *(plan, simulate, reproduce, keygen, example, sample, mark, select, trace),
)


@click.group(context_settings=CONTEXT, commands=_COMMANDS)
@click.version_option(__version__, prog_name="ipdmark")
def ipdmark() -> None:
    """Plan, mark and trace timing watermarks on flows that you operate.

    \b
    Example:
      ipdmark plan flows.pcap --jitter 2ms
    """
