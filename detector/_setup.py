"""The detector's config, from a file and flags, read whole before any of it is used."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

from ipdmark._config.keys import load_key
from ipdmark._config.load import read_tables, validate
from ipdmark._config.schema import Config, Detector
from ipdmark._files.outputs import refuse_overwrite
from ipdmark._mark.rules import Ladder
from ipdmark._text.errors import UsageError

from ._search import Search

Flags = dict[str, dict[str, Any]]  # values that override the file's, by table


class Setup(NamedTuple):
    settings: Detector
    search: Search
    lack: str | None = None


def read_config(path: str | None, flags: Flags, captures: Sequence[str] = ()) -> Config:
    tables = read_tables(path) if path else {}
    for name, values in flags.items():
        if values and isinstance(table := tables.setdefault(name, {}), dict):
            table |= values
    config = validate(tables, path or "the command line")
    settings = config.detector
    check = Search.check_for_files if captures else Search.check
    check(_search(settings), _ladders(config))
    keys = [mark.key_file for mark in config.detector_marks()]
    refuse_overwrite(
        settings.events,
        {"the config": [path], "the key": keys, "the capture": captures, "an embedder's log": settings.expect_log},
    )
    return config


def read_setup(path: str | None, flags: Flags, captures: Sequence[str] = ()) -> Setup:
    config = read_config(path, flags, captures)
    marks = tuple((load_key(mark.key_file), mark.step) for mark in config.detector_marks())
    return Setup(config.detector, replace(_search(config.detector), marks=marks), lack_of(config))


def lack_of(config: Config) -> str | None:
    """Having no key at all is a choice, unless tags are expected."""
    settings, ladders = config.detector, _ladders(config)
    return _search(settings).lack(ladders) if ladders or settings.expect or settings.expect_log else None


def _ladders(config: Config) -> list[Ladder]:
    return [mark.step for mark in config.detector_marks()]


def _search(settings: Detector) -> Search:
    """With no keys yet."""
    return Search(
        (), **{field.name: getattr(settings, field.name) for field in fields(Search) if field.name != "marks"}
    )


def interfaces_of(settings: Detector) -> tuple[str, ...]:
    if not settings.interface:
        raise UsageError("nothing to read: give --interface or --read, or set `interface` in [detector]")
    return settings.interface
