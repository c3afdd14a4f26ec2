"""A flow's false-alarm allowance, and its division among all the tests that may be made of that flow.

A test reports once its evidence reaches its *price*, −log2 of its share. The shares of every test that could ever be
made sum to at most `false_alarm`, which is the whole of the union bound.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._mark.code import TAG_BITS

# Most of the lattice's part goes to a flow's first looks, since most tags are read in those. The rest fades so slowly
# that a mark which begins after a million looks is still found.
_EARLY_SHARE = 0.75
_EARLY_LOOKS = 32  # get half of that share
_LATE_LOOKS = 16  # from which the rest fades

_GUIDED_SHARE = 1 / 8  # of a look, for searches in which an expected tag stands in for the pilots
_EXPECTED_SHARE = 0.5  # of a search, for its expected tags, if any. All tags divide the rest, so each side pays a bit.

_SIGHTING_SHARE = 1 / 8  # of a trial; a sighting gains so fast that three bits cost it less than a gate
_SUBJECTS = 2  # on which a flow's part is spent: the flow itself, and the group of connections that it may found

_RELOAD_SHARE = 1 / 32  # of a live flow's allowance, for all searches after its first. Keeping it costs 0.05 bits.

_MOST_SURPLUS = 512  # bits, so that a reported bound never rounds to zero


class Reloads(NamedTuple):
    """The searches that a live detector has given up. Its flows may outlast them, but their counts of tests do not."""

    searches: int = 0
    until: int = -1  # a flow that is first seen by then may have been tested by one of them

    def after_another(self, now: int, idle: int) -> "Reloads":
        """`idle` is the silence after which a flow counts as a new one."""
        return Reloads(self.searches + 1, max(self.until, now + idle))

    def share(self, born: int) -> float:
        """Over all the searches that one flow meets, these sum to at most 1."""
        if born > self.until:
            return 1 - _RELOAD_SHARE
        return _RELOAD_SHARE / (self.searches * (self.searches + 1))


class Look(NamedTuple):
    """One look at a flow, under one key and step. No price may be lower for the bits that a tag has in it."""

    number: int  # from 1
    lengths: int  # that it could have had
    expected: int  # tags
    guided: bool  # each of those may also guide a search of its own
    born: int = 0  # when the flow was first seen


class LookPrices(NamedTuple):
    """The bits that one tag must have."""

    blind: float  # any tag
    expected: float
    guided: float


class Trial(NamedTuple):
    """One test of a flow, or of its group, against one challenge."""

    at_birth: int  # challenges that were on the air when the flow began
    later: int  # 0 for one of those, and 1, 2, ... for each that has come since
    proof: bool  # or else the sighting
    born: int = 0  # when the flow was first seen


@dataclass(frozen=True)
class Allowance:
    false_alarm: float
    rungs: int  # keys and steps that are read
    challenges: bool = False  # are read too
    reloads: Reloads | None = None  # None where the search cannot change, as with files

    @property
    def least_price(self) -> float:
        return -math.log2(self.false_alarm)

    def _of_scheme(self, born: int) -> float:
        of_search = self.false_alarm * (self.reloads.share(born) if self.reloads else 1)
        return of_search / (bool(self.rungs) + self.challenges)

    def of_look(self, look: Look) -> LookPrices:
        """A test that the look does not make has an infinite price."""
        whole = self._of_scheme(look.born) * _share_of_look(look.number) / self.rungs / look.lengths
        guided = whole * _GUIDED_SHARE * look.guided
        expected = (whole - guided) * _EXPECTED_SHARE * bool(look.expected)
        return LookPrices(
            blind=_price(whole - guided - expected, 2**TAG_BITS),
            expected=_price(expected, look.expected),
            guided=_price(guided * _EXPECTED_SHARE, look.expected),
        )

    def of_trial(self, trial: Trial) -> float:
        """The challenges that come later share as much as one that was there at first."""
        of_challenge = self._of_scheme(trial.born) / _SUBJECTS / (trial.at_birth + 1)
        if trial.later:
            of_challenge /= trial.later * (trial.later + 1)
        return price_of_test(of_challenge, trial.proof)

    def bound(self, bits: float, price: float) -> float:
        return bound_of(self.false_alarm, bits, price)


def bound_of(false_alarm: float, bits: float, price: float) -> float:
    """The `false_alarm` at which this evidence would just have been enough."""
    return false_alarm * 2 ** -min(bits - price, _MOST_SURPLUS)


def price_of_test(of_trial: float, proof: bool) -> float:
    """From the chance of a false alarm that is allowed to a proof and its sighting together."""
    return _price(of_trial * (1 - _SIGHTING_SHARE if proof else _SIGHTING_SHARE), 1)


def _price(share: float, tests: int) -> float:
    return -math.log2(share / tests) if share and tests else math.inf


def _share_of_look(number: int) -> float:
    """For the look 1, 2, ... They sum to 1."""
    early = _EARLY_LOOKS / ((_EARLY_LOOKS + number - 1) * (_EARLY_LOOKS + number))
    before = _LATE_LOOKS + number - 1
    late = math.log(_LATE_LOOKS) * math.log1p(1 / before) / (math.log(before) * math.log(before + 1))
    return _EARLY_SHARE * early + (1 - _EARLY_SHARE) * late
