"""When a challenged packet leaves: at the next gate, or soon after it if many wait there."""

import numpy as np

from ..._text.units import MICROSECOND
from .gates import Gates, Times

# A large release would overflow the next link's buffer, so it is spread.
AT_THE_GATE = 16  # packets that leave at once: 24 kB at most
LONGEST_SPACING = 500 * MICROSECOND  # between the others: 24 Mbit/s of full-sized packets
SPREADS_PER_HOLD = 6  # a release takes at most this part of a hold, so that it has drained within the guard

_HOLDS_AT_A_TIME = 1024  # whose gates are drawn together; a longer pause costs none


def spacing_of(hold: int, packets: int) -> int:
    """Between the packets of a release of this size, beyond its first few."""
    return min(LONGEST_SPACING, hold // SPREADS_PER_HOLD // packets)


def release_of(gate: int, place: int, spacing: int, arrival: int, hold: int) -> int:
    """For the packet at this place in its release, counted from 0."""
    return min(gate + max(0, place + 1 - AT_THE_GATE) * spacing, arrival + hold)


def releases(gates: Gates, arrivals: Times) -> Times:
    """`release_of` for all the packets of one challenge, which come in order."""
    own_gates = _next_gates(gates, arrivals)
    first, beyond = own_gates.searchsorted(own_gates, "left"), own_gates.searchsorted(own_gates, "right")
    spacings = np.minimum(LONGEST_SPACING, gates.hold // SPREADS_PER_HOLD // (beyond - first))
    places = np.arange(len(arrivals)) - first
    spread = own_gates + np.maximum(0, places + 1 - AT_THE_GATE) * spacings
    within_hold: Times = np.minimum(spread, arrivals + gates.hold)
    return within_hold


def _next_gates(gates: Gates, arrivals: Times) -> Times:
    found = np.empty_like(arrivals)
    at = 0
    while at < len(arrivals):
        end = int(arrivals.searchsorted(arrivals[at] + _HOLDS_AT_A_TIME * gates.hold))
        near = gates.around(int(arrivals[at]), int(arrivals[end - 1]))
        found[at:end] = near[near.searchsorted(arrivals[at:end])]
        at = end
    return found
