"""`ipdmark-embedder`."""

import click

from ipdmark import __version__
from ipdmark._cli.shell import CONTEXT, run


@click.command(context_settings=CONTEXT)
@click.option("--config", metavar="FILE", help="The TOML config. `ipdmark example` prints one to start from.")
@click.option("--check", is_flag=True, help="Print the effective config and the firewall rules, and exit.")
@click.option("--cleanup", is_flag=True, help="Remove the rules that a crashed embedder left, and exit.")
@click.version_option(__version__, prog_name="ipdmark-embedder")
def embedder(config: str | None, check: bool, cleanup: bool) -> None:
    """Mark the flows that the config's selectors name, by delaying their packets on this router.

    SIGHUP reloads the config. SIGTERM releases every held packet and removes the firewall rules.

    \b
    Example:
      ipdmark-embedder --config /etc/ipdmark/ipdmark.toml --check
    """
    if cleanup and not check:
        from ._firewall import remove_stale

        remove_stale()
    elif config is None:
        raise click.UsageError("Missing option '--config'.")
    elif check:
        click.echo(_checked(config))
    else:
        from ._daemon import Embedder

        Embedder(config).run()


def _checked(path: str) -> str:
    """TOML that can be saved as a config, with the rules as comments."""
    from ipdmark._config.load import as_toml, check_key

    from ._chains import TABLE, rules
    from ._firewall import TOOLS
    from ._setup import read_config

    config = read_config(path)
    lines = [as_toml(config, "embedder"), "", check_key(config.mark.key_file)]
    whose = "The embedder adds these rules" if config.embedder.manage_firewall else "Add these rules yourself"
    lines.append(f"# {whose}. Without conntrack, the rule that names it is left out.")
    for version, tool in TOOLS.items():
        for rule in rules(config.embedder, version, tracking=True):
            lines.append(f"#   {tool} -t {TABLE} " + (f"-N {rule[1:].split()[0]}" if rule[0] == ":" else rule))
    return "\n".join(lines)


def main() -> None:
    run(embedder)
