"""Marks a whole flow at once, with the compiled rules that the embedder runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._text import checks
from .._text.errors import UsageError
from .._text.units import parse_tag
from . import _replay
from .challenge.gates import Gates
from .challenge.release import releases
from .challenge.terms import Challenge
from .code import BLOCK_SLOTS, Code
from .key import Key
from .rules import Outcome, Policy, compiled

_STATE_BYTES = 40  # of a Pace in _c/rule.h
_TABLE_SLOTS = 16 * BLOCK_SLOTS  # that one table of symbols reaches ahead
_GIVEN_BITS = -1  # in place of a tag: each packet has its own bit
_END_OF_TIMES = 2**62  # as FOREVER in _text/times.py, which would load the time zones


@dataclass(frozen=True, eq=False)
class Schedule:
    """When each packet of a flow arrives and leaves."""

    arrivals: NDArray[np.int64]
    releases: NDArray[np.int64]
    _outcomes: NDArray[np.uint8]

    @property
    def dwells(self) -> NDArray[np.int64]:
        return self.releases - self.arrivals

    @property
    def overflows(self) -> NDArray[np.bool_]:
        """Which packets the budget cut short."""
        return np.equal(self._outcomes, Outcome.OVERFLOW)


def as_array(name: str, values: ArrayLike) -> NDArray[Any]:
    try:
        return np.asarray(values)
    except ValueError:  # as for lists of unequal lengths
        raise UsageError(f"{name} must be a sequence of integer nanoseconds") from None


def as_times(times: ArrayLike) -> NDArray[np.int64]:
    """One flow's packet times, checked."""
    given = as_array("packet times", times)
    if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
        raise UsageError("packet times must be a sequence of integer nanoseconds")
    checked = np.ascontiguousarray(given, np.int64)
    if (checked[1:] < checked[:-1]).any():
        raise UsageError("packet times must not decrease")
    if checked.size and not (checked[0] >= 0 and checked[-1] < _END_OF_TIMES):
        raise UsageError("packet times must lie between the years 1970 and 2116")
    return checked


def _blank(arrivals: ArrayLike) -> Schedule:
    times = as_times(arrivals)
    return Schedule(times, np.empty_like(times), np.empty(len(times), np.uint8))


def embed(arrivals: ArrayLike, key: Key, tag: int, policy: Policy | Challenge) -> Schedule:
    """The schedule that an embedder gives one flow, or all that one challenge holds. Times count from the epoch."""
    key = checks.instance("key", key, Key)
    if isinstance(policy, Challenge):
        times = as_times(arrivals)
        return Schedule(times, releases(Gates(key, parse_tag(tag), policy.hold), times), np.zeros(len(times), np.uint8))
    policy = checks.instance("policy", policy, Policy)
    return embed_with([Code(key, step) for step in policy.steps], arrivals, parse_tag(tag), policy)


def embed_with(codes: Sequence[Code], arrivals: ArrayLike, tag: int, policy: Policy) -> Schedule:
    """As `embed`, for callers that mark many flows and keep each step's code between them."""
    flow, state = _blank(arrivals), bytearray(_STATE_BYTES)
    arrays = flow.arrivals, flow.releases, flow._outcomes
    at = rung = 0
    while at < len(flow.arrivals):
        slot = policy.steps[rung] // 2
        first = int(flow.releases[at - 1] if at else flow.arrivals[0]) // slot
        # The table ends at the last arrival within its reach, so that a pause costs no symbols.
        near = np.searchsorted(flow.arrivals, (first + _TABLE_SLOTS) * slot)
        last = max(first, int(flow.arrivals[near - 1]) // slot)
        start, symbols = codes[rung].symbols(first, last)
        at, rung = _replay.advance(compiled(policy), state, *arrays, at, symbols, start, tag)
    return flow


def embed_bits(arrivals: ArrayLike, bits: NDArray[np.uint8], policy: Policy) -> Schedule:
    """The schedule when packet i carries bits[i], as in the paper. The first bit is not used."""
    flow, state = _blank(arrivals), bytearray(_STATE_BYTES)
    arrays = flow.arrivals, flow.releases, flow._outcomes
    _replay.advance(compiled(policy), state, *arrays, 0, np.ascontiguousarray(bits), 0, _GIVEN_BITS)
    return flow
