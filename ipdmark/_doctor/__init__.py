"""Checks whether a host is fit for the daemons. It runs them as commands, as systemd would."""

from collections.abc import Iterator, Sequence

from .._config.load import read_tables, validate
from .._config.schema import Config
from .._text.errors import Error
from . import checks
from .finding import Finding
from .programs import succeeds

_ROLES = "embedder", "detector"


def _enabled_roles() -> list[str]:
    return [role for role in _ROLES if succeeds("systemctl", "is-enabled", f"ipdmark-{role}")]


def examine(path: str, roles: Sequence[str]) -> Iterator[Finding]:
    roles = roles or _enabled_roles() or _ROLES
    config: Config | None = None
    try:
        config = validate(read_tables(path), path)
    except Error as error:
        yield Finding("fix", "config", str(error), "`ipdmark example ipdmark.toml` prints one to start from")
    if config:
        yield from checks.keys(config, roles)
        for role in dict.fromkeys(roles):
            yield from checks.config_for(role, path)
    yield checks.clock(config, roles)
    if "embedder" in roles:
        yield from checks.queueing(config)
        yield from checks.firewall(config)
    if "detector" in roles:
        yield checks.capturing(config)
        if config:
            yield from checks.traffic(config)
    yield from checks.offloads(config, roles)
