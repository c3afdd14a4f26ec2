"""What `ipdmark-embedder --check` prints: TOML that can be saved as a config, with the rest as comments."""

from collections.abc import Iterator

from ipdmark._config.keys import NO_KEY, check_key
from ipdmark._config.load import as_toml
from ipdmark._config.schema import Embedder
from ipdmark._text.words import printable

from . import _warnings
from ._firewall import iptables
from ._firewall.survey import survey
from ._firewall.table import HAND_OVER, Surroundings, exemptions, plan
from ._selectors.roster import Roster
from ._setup import policy_of, read_config


def _varying(settings: Embedder) -> set[int]:
    """The IP versions for which this host's firewall is, or may be, so."""
    try:
        return {version for version, around in survey(settings.queue).around.items() if around.varying}
    except OSError:
        return set(iptables.TOOLS)


def _their_rules(settings: Embedder) -> Iterator[str]:
    yield "# Add these rules yourself. Where an IP version has no conntrack, leave out the rules that name it."
    varying = _varying(settings) if any(each.challenge for each in settings.select) else set()
    if varying:
        yield f"# Note: {_warnings.FIRST_PASSES}. Only root can read it."
    for version, tool in iptables.TOOLS.items():
        for rule in iptables.rules(settings, version, version in varying):
            declares_chain = rule.startswith(":")
            arguments = f"-N {rule[1:].split()[0]}" if declares_chain else rule
            yield f"#   {tool} -t {iptables.TABLE} {arguments}"


def _our_rules(settings: Embedder) -> Iterator[str]:
    yield "# The embedder adds these tables. Where an IP version has no conntrack, the rules that name it are left out."
    for version in (4, 6):
        table = plan(settings.queue, Roster(settings.select), version, Surroundings(tracking=True))
        yield from (f"#   {line}" for line in table.text())
    yield f"# Their chain {HAND_OVER} passes packets to queue {settings.queue}, if anybody listens there."


def described(path: str) -> str:
    config = read_config(path)
    settings = config.embedder
    if not config.mark:
        return "\n".join([as_toml(config, "embedder"), "", f"# Note: {NO_KEY}."])
    lines = [as_toml(config, "embedder"), "", check_key(config.mark.key_file)]
    if not settings.select:
        return "\n".join([*lines, "# There is no selector, so nothing is marked until `ipdmark select add`."])
    warnings = _warnings.of_selectors(settings.select, policy_of(config))
    lines += (f"# Warning: {printable(each)}" for each in warnings)
    lines += _our_rules(settings) if settings.manage_firewall else _their_rules(settings)
    lines.append("# If you use a flowtable, give its `flow add` a chain of its own, which begins with these rules:")
    lines += (f"# > {rule}" for rule in exemptions(settings))
    return "\n".join(lines)
