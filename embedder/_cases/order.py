"""A console's `Hold`, checked and in the embedder's terms."""

import re
from typing import NamedTuple

from pydantic import ValidationError

from ipdmark._config.load import explain
from ipdmark._config.selector import Selector
from ipdmark._flows.flow import IDENTITY, Flow
from ipdmark._link.messages import Hold
from ipdmark._mark.key import Key
from ipdmark._text.errors import UsageError
from ipdmark._text.units import format_tag

from .._engine.matcher import within
from .._selectors.matching import addresses_of

_SOURCE, _VERSION = slice(16), slice(IDENTITY - 1, IDENTITY)  # in a flow's name


class Order(NamedTuple):
    selector: Selector
    key: Key | None
    held: dict[bytes, tuple[Flow, int]]  # by subject, each with its tag


def subject_in(name: bytes, per_flow: bool) -> bytes:
    """The part of a flow's name that tells one sender from another."""
    return name[:IDENTITY] if per_flow else name[_SOURCE] + name[_VERSION]


def read_order(request: Hold, name: str) -> Order:
    """`name` is for its selector. No error quotes the key."""
    selector = _selector(request, name)
    if not request.held:
        return Order(selector, None, {})
    suspects = {version: addresses_of(selector.source, (), version) for version in selector.versions}
    held: dict[bytes, tuple[Flow, int]] = {}
    tags = set()
    per_flow = request.per == "flow"
    for flow, tag in request.held:
        subject = subject_in(flow.identity(), per_flow)
        if not within(suspects.get(flow.source.version, ()), int(flow.source)):
            raise UsageError(f"{flow.source} is to be held, but is not among the suspects")
        if per_flow and request.via not in (None, flow.destination):
            raise UsageError(f"{flow} is to be held, but does not go to {request.via}")
        if subject in held:
            raise UsageError(f"{flow if per_flow else flow.source} is named twice among those to be held")
        if tag in tags:
            raise UsageError(f"two of those to be held have the tag {format_tag(tag)}, and would share their gates")
        held[subject] = flow, tag
        tags.add(tag)
    return Order(selector, _key(request), held)


def _selector(request: Hold, name: str) -> Selector:
    sides = {"source": list(map(str, request.suspects))}
    if request.via:
        sides["destination"] = [str(request.via)]
    try:
        return Selector.model_validate({"name": name, **sides, "challenge": f"{request.hold}ns", "per": request.per})
    except ValidationError as invalid:
        raise UsageError(explain(invalid)) from None


def _key(request: Hold) -> Key:
    digits = request.key.get_secret_value() if request.key else ""
    if not re.fullmatch("[0-9a-fA-F]{64}", digits):
        raise UsageError("to hold anything, the router needs a key of 64 hex digits")
    return Key(bytes.fromhex(digits))
