"""How far one flow has come under one key and step, and what its looks have shown of why it gives no tag."""

import math
from dataclasses import dataclass

import numpy as np

from .align import TICKS, Alignment, Trains, damage_of
from .evidence import Promise
from .hunt import Prices

_AMPLE_TRAINS = 256  # more than a usable path needs
_USABLE_RATIO = 7.2  # of step to jitter; below it, decoding slows sharply
_LEAST_COHERENCE = 0.01  # stands for none, whose logarithm would not be finite
_GRID_BITS = 16.0  # below this, a flow may have passed the screen by chance
_HOLLOW_BITS, _HOLLOW_PILOT_BITS = 12.0, 1.0  # as most looks at such a flow give; a tag is then far off
_KEY_BITS = 11.0  # pilots that fit this well show that the key and the clock are right
_UNEXPECTED_BITS = 16  # of promise beyond an expected tag's price, from which the flow's is taken to be none of those

# Pilots that do not fit tell against the key only if the right one would have fitted.
_MISFIT_BITS = 3.0
_CLEAN_COHERENCE = 0.42  # which a step of ten times the jitter gives
_TELLING_TRAINS = 120
# A long gap may hide a release that was lost or merged, and then fits no key. A relay that merges leaves no short ones.
_SHORT_GAPS = (2, 0.1), (4, 0.6)  # slots, and the least share of the gaps that must be no longer
_PARITY_SLACK = 0.15  # around the half of a mark's bits that are 1

_LIGHT_DAMAGE = 1  # the aligner's level up to which loss and extra packets spoil little


@dataclass(slots=True)
class Standing:
    """For people to read, and to space the looks. Nothing here bears on what a look may report."""

    grid_seen: bool = False
    key_fits: bool = False
    misfit: bool = False  # a run has looked like a clean mark, and no pilots fitted it
    spoiled: bool = False  # when the key last fitted, a usable path would have done better...
    jittery: bool = False  # ...and jitter accounted for that
    hollow: bool = False  # the latest look found next to nothing
    jitter: int | None = None  # as of the latest look or check
    measured_jitter: int | None = None  # as of the latest check of a known tag
    evidence_bits: float = 0.0
    needed_bits: float = 0.0

    def diagnose(self, trains: Trains, alignment: Alignment, step: int) -> None:
        """Takes in a look at the whole run."""
        self.grid_seen |= alignment.grid_bits + max(0, alignment.pilot_bits) > _GRID_BITS
        self.hollow = alignment.grid_bits < _HOLLOW_BITS and alignment.pilot_bits < _HOLLOW_PILOT_BITS
        # Gaussian jitter of σ slots leaves the gaps a coherence of exp(-2π²σ²).
        spread = math.sqrt(-math.log(min(max(alignment.coherence, _LEAST_COHERENCE), 1)) / 2) / math.pi
        self.jitter = round(spread * step / 2)
        if alignment.pilot_bits > _KEY_BITS:
            noisy = spread > 2 / _USABLE_RATIO
            self.key_fits = self.grid_seen = True
            self.spoiled = noisy or len(trains.ticks) > _AMPLE_TRAINS
            self.jittery = noisy and damage_of(alignment.model) <= _LIGHT_DAMAGE
        elif not self.misfit and alignment.pilot_bits < _MISFIT_BITS and alignment.coherence > _CLEAN_COHERENCE:
            self.misfit = _looks_marked(trains)

    def estimate(self, promise: Promise, prices: Prices) -> None:
        """The bits that the true tag should have. Until a tag has really had enough, the estimate stays short."""
        self.needed_bits = prices.lowest if promise.mean < prices.lowest + _UNEXPECTED_BITS else prices.blind
        self.evidence_bits = min(promise.mean, self.needed_bits - 1)


def _looks_marked(trains: Trains) -> bool:
    """Whether there are enough short gaps, and half the bits are 1. A 1 is an odd gap; a 0 may lie within a train."""
    if len(trains.ticks) < _TELLING_TRAINS:
        return False
    slots = (np.diff(trains.ticks) + TICKS // 2) // TICKS
    if any(np.count_nonzero(slots <= most) < share * len(slots) for most, share in _SHORT_GAPS):
        return False
    ones = np.count_nonzero(slots & 1)
    return bool((0.5 - _PARITY_SLACK) * np.count_nonzero(slots) < ones < (0.5 + _PARITY_SLACK) * trains.sizes.sum())
