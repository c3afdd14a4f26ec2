"""Writes and reads a case file, and weighs one again."""

import json
import math
from collections.abc import Iterator
from typing import Any

from pydantic import ValidationError

from ..._files.outputs import opened
from ..._text.errors import UsageError
from ..._text.saved import read_text
from .record import FORMAT_VERSION, MOST_RECORDED, Case, Facts, Outcome
from .replay import Unsound, replay
from .verdicts import judge

_MOST_BYTES = 256 << 20  # which has room for MOST_RECORDED packets, however a tool has indented them
_SENTENCES = {"reason", "remedy", "cautions"}  # which another release may word otherwise
_ROUNDING = 1e-3  # of a bound, which another processor may bring
_FIRST = "format_version", "case", "outcome", "question"  # so that the file begins with what a reader wants


def close(facts: Facts) -> Case:
    """With the outcome that they give, in place of any that they had."""
    return Case.model_construct(**{**dict(facts), "outcome": judge(facts, replay(facts))})


def write(case: Case, path: str) -> None:
    """One line for each part."""
    parts = case.model_dump(mode="json")
    lines = (f'"{name}": {json.dumps(parts[name], separators=(",", ":"))}' for name in dict.fromkeys([*_FIRST, *parts]))
    with opened(path) as file:
        file.write(("{" + ",\n".join(lines) + "}\n").encode())


def read(path: str) -> Case:
    text = read_text(path, _MOST_BYTES)
    try:
        parts = json.loads(text)
    except (ValueError, RecursionError):
        raise UsageError(f"{path} is not a case file: it is not whole JSON") from None
    if not isinstance(parts, dict) or not {"format_version", "rounds"} <= parts.keys():
        raise UsageError(f"{path} is not a case file; `ipdmark investigate --case FILE` writes one")
    if parts["format_version"] != FORMAT_VERSION:
        raise UsageError(f"{path} has a format that this release does not know; upgrade ipdmark")
    try:
        case = Case.model_validate(parts)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        raise Unsound(f"it is damaged at {'.'.join(map(str, error['loc']))}: {error['msg']}") from None
    if sum(len(each.packets.time) for each in case.detectors) > MOST_RECORDED or not (case.routers and case.detectors):
        raise Unsound("it lacks a router or a detector, or has too many packets")
    return case


def verify(case: Case) -> Case:
    """The case with the outcome that its record gives. Raises `Unsound` unless that is the one that it states."""
    again = close(case)
    if difference := next(_differences(case.outcome, again.outcome), None):
        raise Unsound(difference)
    return again


def _differences(stated: Outcome, found: Outcome) -> Iterator[str]:
    verdicts = {(each.router, each.address): each.verdict for each in found.suspects}
    for each in stated.suspects:
        if (verdict := verdicts.get((each.router, each.address), "no such suspect")) != each.verdict:
            yield f"it says {each.verdict} of {each.address} behind {each.router}, and its times give {verdict}"
    if stated.verdict != found.verdict:
        yield f"it says {stated.verdict}, and its times give {found.verdict}"
    for place in _unlike(stated.model_dump(mode="json"), found.model_dump(mode="json"), "outcome"):
        yield f"its times do not give its {place}"


def _unlike(one: Any, other: Any, place: str) -> Iterator[str]:
    if isinstance(one, dict) and isinstance(other, dict):
        for name in (name for name in one if name not in _SENTENCES):
            yield from _unlike(one[name], other[name], f"{place}.{name}")
    elif isinstance(one, list) and isinstance(other, list) and len(one) == len(other):
        for number, pair in enumerate(zip(one, other, strict=True)):
            yield from _unlike(*pair, f"{place}[{number}]")
    elif one != other and not (isinstance(one, float) and math.isclose(one, other, rel_tol=_ROUNDING)):
        yield place
