"""One trial: a flow is marked with a random key and tag, carried over the route, and given to the real decoder."""

from typing import NamedTuple

import numpy as np

from .._decode.api import decode
from .._mark.embed import embed, embed_bits
from .._mark.key import Key
from .._mark.rules import Policy
from .._text.units import SECOND
from .gaps import Times
from .route import Route

_PACKETS = 50_000  # at most, for each rung
_RELEASES = 250, 2_000  # tried in turn: most flows need only the first, which saves deriving most of the code
_START = 1_800_000_000 * SECOND  # the code follows the clock, so a fixed start makes a plan repeatable


class Needed(NamedTuple):
    """What the decoder took to read the tag."""

    time: int
    packets: int


def run_trial(times: Times, policy: Policy, route: Route, expected: bool, seed: tuple[int, int]) -> Needed | None:
    """None if the tag is not read. `expected` says that the detector knows it."""
    if not (steps := route.passed(policy.steps)):
        return None
    rng = np.random.default_rng(seed)
    key = Key(rng.bytes(32))
    tag = int(rng.integers(2**32))
    arrivals = times[: _PACKETS * len(policy.steps)] - times[0] + _START
    for length in _lengths(arrivals, policy, rng):
        releases = embed(arrivals[:length], key, tag, policy).releases
        seen = route.carry(releases, policy.steps[0], np.random.default_rng([*seed, 1]))
        for detection in decode(seen, key, steps, first=True, expect=[tag] if expected else []):
            if detection.tag == tag:
                return Needed(detection.time - int(seen[0]), detection.packets)
    return None


def _lengths(arrivals: Times, policy: Policy, rng: np.random.Generator) -> list[int]:
    """How many packets make each of `_RELEASES`. A run with any bits shows that, without deriving the code."""
    releases = embed_bits(arrivals, rng.integers(0, 2, len(arrivals), np.uint8), policy).releases
    distinct = np.cumsum(np.diff(releases) > 0)
    lengths = np.searchsorted(distinct, _RELEASES) + 1
    return sorted(set(lengths.tolist()))
