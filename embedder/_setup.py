"""The embedder's config, read whole before any of it is used."""

from collections.abc import Sequence
from dataclasses import dataclass

from ipdmark._config.keys import load_key
from ipdmark._config.load import read_tables, validate
from ipdmark._config.schema import Config, Embedder
from ipdmark._config.selector import Selector, check_together
from ipdmark._files.outputs import refuse_overwrite
from ipdmark._mark.key import Key
from ipdmark._mark.rules import Ladder, Policy
from ipdmark._text.errors import UsageError

from ._firewall.table import Surroundings, plan
from ._selectors.roster import Roster


@dataclass(frozen=True)
class Setup:
    settings: Embedder
    policy: Policy | None  # the lattice's; with no step there is none
    key: Key | None  # with none there is no selector either

    @property
    def steps(self) -> Ladder:
        return self.policy.steps if self.policy else ()

    def check_requested(self, requested: Sequence[Selector]) -> None:
        """Whether these may stand beside the config's selectors."""
        steps = self.steps if self.key else None
        check_together([*self.settings.select, *requested], self.settings.challenge_budget, steps)


def policy_of(config: Config) -> Policy | None:
    return config.embedder.policy(config.mark.step) if config.mark and config.mark.step else None


def read_config(path: str) -> Config:
    config = validate(read_tables(path), path)
    settings = config.embedder
    inputs = {"the config": [path], "the key": [mark.key_file for mark in config.embedder_marks()]}
    refuse_overwrite(settings.events, inputs)
    if settings.state_file:
        refuse_overwrite(settings.state_file, inputs | {"the event log": [settings.events]})
    try:
        policy_of(config)
        for version in (4, 6) if settings.manage_firewall else ():
            plan(settings.queue, Roster(settings.select), version, Surroundings())
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
    return config


def read_setup(path: str) -> Setup:
    config = read_config(path)
    return Setup(config.embedder, policy_of(config), load_key(config.mark.key_file) if config.mark else None)
