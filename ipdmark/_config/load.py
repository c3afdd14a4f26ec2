"""Reads a config, says what is wrong with it, and prints the one that is in effect."""

import difflib
import json
import os
import tomllib
import typing
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel, ValidationError

from .._text.errors import UsageError
from .._text.saved import read_text
from .keys import check_room_for_keys
from .schema import Config

_MAX_BYTES = 16 << 20  # room for the most `expect` tags, each on a line with a comment
_PATHS = ("key_file", "events", "status_socket", "state_file", "expect_log")


def read_tables(path: str) -> dict[str, Any]:
    """The file's tables. Relative paths in it count from its own folder."""
    text = read_text(path, _MAX_BYTES)
    check_room_for_keys(path)
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:  # which a number of thousands of digits gives too
        raise UsageError(
            f'{path} is not valid TOML: {error}; use plain quotes and spaces, as in step = "12ms"'
        ) from None

    def anchored(item: object) -> object:
        if isinstance(item, str) and item.strip() not in ("", "-"):
            return os.path.join(os.path.dirname(os.path.abspath(path)), item.strip())
        return item

    def anchor(value: object) -> None:
        if isinstance(value, list):
            for item in value:
                anchor(item)
        elif isinstance(value, dict):
            for name, item in value.items():
                if name in _PATHS:
                    value[name] = [anchored(each) for each in item] if isinstance(item, list) else anchored(item)
                anchor(item)

    anchor(tables)
    return tables


def validate(tables: dict[str, Any], origin: str) -> Config:
    try:
        return Config.model_validate(tables)
    except ValidationError as invalid:
        raise UsageError(f"{origin}: {explain(invalid)}") from None


def keys_of(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    """The dotted name of every key and table."""
    for name, field in model.model_fields.items():
        yield prefix + name
        for inner in (field.annotation, *typing.get_args(field.annotation)):
            if isinstance(inner, type) and issubclass(inner, BaseModel):
                yield from keys_of(inner, f"{prefix}{name}.")


def explain(invalid: ValidationError) -> str:
    """The first fault, where an unknown key comes before all others."""
    error = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
    where = ".".join(part for part in error["loc"] if isinstance(part, str))
    numbers = [part + 1 for part in error["loc"][:3] if isinstance(part, int)]
    place = f"{where} (entry {numbers[0]})" if numbers else where
    if error["type"] == "extra_forbidden":
        return f"unknown key {place}; {_hint(where)}"
    if error["type"] == "missing":
        return f"{place} is missing"
    if error["type"] == "tuple_type":
        return f"{place} is a list of tables; write each as [[{where}]]"
    if error["type"] == "value_error":
        return f"{place}: {error['ctx']['error']}".removeprefix(": ")
    return f"{place}: {error['msg'][0].lower()}{error['msg'][1:]}"


def _hint(unknown: str) -> str:
    """For a dotted key that the schema lacks."""
    table, _, name = unknown.rpartition(".")
    known = [key.rpartition(".") for key in keys_of(Config)]
    siblings = [key for parent, _, key in known if parent == table]
    if elsewhere := [parent for parent, _, key in known if key == name]:
        return f"it belongs in [{elsewhere[0]}]"
    if close := difflib.get_close_matches(name.lower(), siblings, n=1, cutoff=0.5):
        return f"did you mean {close[0]}?"
    return f"the keys here are {', '.join(siblings)}"


def _toml_value(value: object) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return "".join(char if char.isprintable() else f"\\U{ord(char):08x}" for char in text)


def as_toml(config: Config, daemon: str) -> str:
    """The sections that one daemon reads, with every default filled in."""

    def lines(header: str, table: dict[str, Any]) -> Iterator[str]:
        yield f"\n{header}"
        nested = {
            name: value
            for name, value in table.items()
            if isinstance(value, list) and value and isinstance(value[0], dict)
        }
        for name, value in table.items():
            if value not in (None, []) and name not in nested:
                yield f"{name} = {_toml_value(value)}"
        for name, entries in nested.items():
            for entry in entries:
                yield from lines(f"[[{daemon}.{name}]]", entry)

    tables = config.model_dump(mode="json")
    mark = lines("[mark]", tables["mark"]) if config.mark else ()
    return "\n".join([*mark, *lines(f"[{daemon}]", tables[daemon])]).lstrip()
