"""iptables' legacy backend, whose rules nf_tables does not know of."""

import re
from contextlib import suppress
from functools import cache
from pathlib import Path

from ipdmark._text.errors import Error

from . import programs
from .iptables import TOOLS

_TABLE_NAMES = {4: "/proc/net/ip_tables_names", 6: "/proc/net/ip6_tables_names"}
_EXTENSION = re.compile(r" (?:-[mj] |--(?=random))(\w+)")  # or the flag that nftables.RANDOM stands for


@cache
def _is_the_default() -> bool:
    with suppress(Error):
        return "nf_tables" not in programs.run(TOOLS[4], "--version")
    return False


def is_in_use(version: int) -> bool:
    try:
        return bool(Path(_TABLE_NAMES[version]).read_text())
    except PermissionError:  # only root may read that
        return _is_the_default()
    except FileNotFoundError:
        return False


def run(version: int, action: str, *arguments: str, text: str = "") -> str:
    """`action` is "save" or "restore"."""
    program = f"{TOOLS[version]}-legacy-{action}"
    if not programs.find(program) and _is_the_default():
        program = f"{TOOLS[version]}-{action}"
    return programs.run(program, *arguments, text=text)


def uses(version: int) -> frozenset[str] | None:
    """The names of its matches and targets. None if it has rules that cannot be read."""
    try:
        return frozenset(_EXTENSION.findall(run(version, "save")) if is_in_use(version) else ())
    except Error:
        return None
