"""What the weighings of one round come to, for the round and for each of its challenges."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from .record import Challenge, Evidence, Round
from .weighing import Weighing


class Result:
    """`weighings` has those of each station, in the order of its comparisons. They must not move on meanwhile."""

    def __init__(self, held: Round, weighings: Sequence[Sequence[Weighing]]) -> None:
        self.round, self.weighings = held, weighings

    @cached_property
    def tests(self) -> list["Test"]:
        tests = []
        for station, weighings in zip(self.round.stations, self.weighings, strict=True):
            faint = {place for each in weighings for place in each.signs()}
            promising = {place for each in weighings for place in each.promising()}
            for place, challenge in enumerate(station.challenges):
                tests.append(
                    Test(self, station.router, place, challenge, weighings, place in faint, place in promising)
                )
        return tests

    @cached_property
    def is_clear(self) -> bool:
        """Whether no challenge's gates can have erased another's."""
        return not any(each.is_promising or each.proof or each.sighting for each in self.tests)


class Test(NamedTuple):
    """Of one challenge, at all detectors."""

    result: Result
    router: int
    place: int  # in its station
    challenge: Challenge
    weighings: Sequence[Weighing]
    is_faint: bool  # there is some evidence against it,
    is_promising: bool  # and that was still growing

    @property
    def hold(self) -> int:
        return self.result.round.hold

    @property
    def proof(self) -> Evidence | None:
        return _earliest(each.proofs.get(self.place) for each in self.weighings)

    @property
    def sighting(self) -> Evidence | None:
        return _earliest(each.sightings.get(self.place) for each in self.weighings)

    @property
    def had_enough(self) -> bool:
        """Of the target's packets, at some detector. No other still waits for more, since each may see other flows."""
        return any(each.enough_at for each in self.weighings) and not any(each.is_owing for each in self.weighings)


def _earliest(evidence: Iterator[Evidence | None]) -> Evidence | None:
    return min(filter(None, evidence), key=lambda each: each.time, default=None)
