"""How far one flow has come under one key and step, and the likely reason if it has given no tag."""

import math
from dataclasses import dataclass

from ..findings import Cause
from .align import Alignment

_USABLE_RATIO = 7.2  # of step to jitter; below it, decoding slows sharply
_LEAST_COHERENCE = 0.01  # stands for none, whose logarithm would not be finite
_GRID_BITS = 16.0  # below this, a flow may have passed the screen by chance
_HOLLOW_BITS, _HOLLOW_PILOT_BITS = 12.0, 1.0  # as most looks at such a flow give; a tag is then far off
_KEY_BITS = 15.0  # pilots that fit this well show that the key and the clock are right
_MISFIT_BITS = 5.0  # pilots that fit no better suggest that they are wrong, given both of these:
_TELLING_TRAINS = 80
_TELLING_CLEAN_TRAINS = 35  # trains times the squared coherence
_AMPLE_TRAINS = 256  # more than a usable path needs


@dataclass(slots=True)
class Standing:
    """For people to read, and to space the looks. Nothing here bears on what a look may report."""

    cause: Cause = "too_few_packets"
    grid_seen: bool = False
    key_fits: bool = False
    hollow: bool = False  # the latest look found next to nothing
    jitter: int | None = None
    evidence_bits: float = 0.0
    needed_bits: float = 0.0

    def diagnose(self, alignment: Alignment, step: int) -> None:
        """Takes in a look at the whole run."""
        trains, coherence = len(alignment.path), alignment.coherence
        self.grid_seen |= alignment.grid_bits + max(0, alignment.pilot_bits) > _GRID_BITS
        self.key_fits |= alignment.pilot_bits > _KEY_BITS
        self.hollow = alignment.grid_bits < _HOLLOW_BITS and alignment.pilot_bits < _HOLLOW_PILOT_BITS
        # Gaussian jitter of σ slots leaves the gaps a coherence of exp(-2π²σ²).
        spread = math.sqrt(-math.log(min(max(coherence, _LEAST_COHERENCE), 1)) / 2) / math.pi
        self.jitter = round(spread * step / 2)
        noisy = spread > 2 / _USABLE_RATIO
        should_fit = not noisy and trains > _TELLING_TRAINS and trains * coherence**2 > _TELLING_CLEAN_TRAINS
        if should_fit and alignment.pilot_bits < _MISFIT_BITS and not self.key_fits:
            self.cause = "wrong_key_or_clock"
        elif trains > _AMPLE_TRAINS and (noisy or self.key_fits):
            self.cause = "too_much_jitter"
        else:
            self.cause = "too_few_packets"
