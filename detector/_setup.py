"""The detector's config, from a file and flags, read whole before any of it is used."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ipdmark._config.load import load_key, read_tables, validate
from ipdmark._config.schema import Config, Detector
from ipdmark._decode.decoder import Decoder
from ipdmark._decode.expected import Expected
from ipdmark._decode.limits import check_search
from ipdmark._decode.watch import Namer
from ipdmark._errors import UsageError
from ipdmark._key import Key
from ipdmark._outputs import refuse_overwrite
from ipdmark._rules import Ladder
from ipdmark._units import SECOND

Flags = dict[str, dict[str, Any]]  # values that override the file's, by table

_LAG = 10 * SECOND  # beyond the window, for which an ended mark is still expected: its packets may wait to be read


@dataclass(frozen=True)
class Setup:
    settings: Detector
    marks: tuple[tuple[Key, Ladder], ...]

    def decoder(self, namer: Namer, keep: int = 0, expected: Expected | None = None) -> Decoder:
        settings = self.settings
        limits = settings.max_flows, settings.idle_timeout, keep
        expected = Expected(*self.expectation()) if expected is None else expected
        return Decoder(self.marks, settings.false_alarm, settings.window, *limits, expected, namer)

    def expectation(self) -> tuple[tuple[int, ...], int]:
        """The fixed tags, and the margin around a logged mark."""
        return self.settings.expect, self.settings.window + _LAG

    def search(self) -> object:
        """Equal for two setups that decode alike."""
        settings, marks = self.settings, {(key.id, step) for key, step in self.marks}
        return marks, settings.false_alarm, settings.window, settings.max_flows, settings.idle_timeout


def read_config(path: str | None, flags: Flags, captures: Sequence[str] = ()) -> Config:
    tables = read_tables(path) if path else {}
    for name, values in flags.items():
        if isinstance(table := tables.setdefault(name, {}), dict):
            table |= values
    config = validate(tables, path or "the command line")
    settings = config.detector
    steps = [step for mark in (config.mark, *settings.also) for step in mark.step]
    check_search(steps, settings.false_alarm, settings.window)
    keys = [mark.key_file for mark in (config.mark, *settings.also)]
    refuse_overwrite(
        settings.events,
        {"the config": [path], "the key": keys, "the capture": captures, "an embedder's log": settings.expect_log},
    )
    return config


def read_setup(path: str | None, flags: Flags, captures: Sequence[str] = ()) -> Setup:
    config = read_config(path, flags, captures)
    marks = (config.mark, *config.detector.also)
    return Setup(config.detector, tuple((load_key(mark.key_file), mark.step) for mark in marks))


def interfaces_of(settings: Detector) -> tuple[str, ...]:
    if not settings.interface:
        raise UsageError("nothing to read: give --interface or --read, or set `interface` in [detector]")
    return settings.interface
