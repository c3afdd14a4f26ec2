"""The embedder's config, read whole before any of it is used."""

from collections.abc import Mapping
from dataclasses import dataclass

from ipdmark._config.load import load_key, read_tables, validate
from ipdmark._config.schema import Config, Embedder
from ipdmark._errors import UsageError
from ipdmark._key import Key
from ipdmark._rules import Policy

from ._engine import SELECTORS
from ._table import Surroundings, plan


@dataclass(frozen=True)
class Setup:
    settings: Embedder
    policy: Policy
    key: Key


def numbered(settings: Embedder, earlier: Mapping[str, int]) -> dict[str, int]:
    """Gives each selector's name a number, which lasts across reloads."""
    numbers = dict(earlier)
    for selector in settings.select:
        numbers.setdefault(selector.name, len(numbers))
    if len(numbers) > SELECTORS:
        raise UsageError(f"more than {SELECTORS} selector names have been used since the start; restart")
    return numbers


def read_config(path: str) -> Config:
    config = validate(read_tables(path), path)
    if not config.embedder.select:
        raise UsageError(f"{path} has no selector, so nothing would be marked; add an [[embedder.select]] table")
    try:
        config.embedder.policy(config.mark.step)
        for version in (4, 6) if config.embedder.manage_firewall else ():
            plan(config.embedder, numbered(config.embedder, {}), version, Surroundings())
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
    return config


def read_setup(path: str) -> Setup:
    config = read_config(path)
    return Setup(config.embedder, config.embedder.policy(config.mark.step), load_key(config.mark.key_file))
