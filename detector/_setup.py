"""The detector's config, from a file and flags, read whole before any of it is used."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

from ipdmark._config.keys import load_key
from ipdmark._config.load import read_tables, validate
from ipdmark._config.schema import Config, Detector
from ipdmark._files.outputs import refuse_overwrite
from ipdmark._text.errors import UsageError

from ._search import Search

Flags = dict[str, dict[str, Any]]  # values that override the file's, by table


class Setup(NamedTuple):
    settings: Detector
    search: Search


def read_config(path: str | None, flags: Flags, captures: Sequence[str] = ()) -> Config:
    tables = read_tables(path) if path else {}
    for name, values in flags.items():
        if isinstance(table := tables.setdefault(name, {}), dict):
            table |= values
    config = validate(tables, path or "the command line")
    settings = config.detector
    _search(settings).check([mark.step for mark in config.detector_marks()])
    keys = [mark.key_file for mark in config.detector_marks()]
    refuse_overwrite(
        settings.events,
        {"the config": [path], "the key": keys, "the capture": captures, "an embedder's log": settings.expect_log},
    )
    return config


def read_setup(path: str | None, flags: Flags, captures: Sequence[str] = ()) -> Setup:
    config = read_config(path, flags, captures)
    marks = tuple((load_key(mark.key_file), mark.step) for mark in config.detector_marks())
    return Setup(config.detector, replace(_search(config.detector), marks=marks))


def _search(settings: Detector) -> Search:
    """With no keys yet."""
    return Search(
        (), **{field.name: getattr(settings, field.name) for field in fields(Search) if field.name != "marks"}
    )


def interfaces_of(settings: Detector) -> tuple[str, ...]:
    if not settings.interface:
        raise UsageError("nothing to read: give --interface or --read, or set `interface` in [detector]")
    return settings.interface
