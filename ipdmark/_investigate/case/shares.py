"""How a case divides its one allowance. The shares of all tests that it could ever make sum to at most 1.

Each share is fixed before the first gate that its test bets on.
"""

from collections.abc import Hashable, Iterable

_FIRST_BATCH = 0.75  # of a round; those who join it later are few


def of_round(number: int) -> float:
    """For 0, 1, ..."""
    return _harmonic(number + 1)


def of_challenge(round_number: int, batch: int, challenges: int) -> float:
    """In the batch 0, 1, ... of its round, which has so many at all routers. Its detectors share that equally."""
    of_batch = (1 - _FIRST_BATCH) * _harmonic(batch) if batch else _FIRST_BATCH
    return of_round(round_number) * of_batch / challenges


def _harmonic(number: int) -> float:
    """For 1, 2, ... They sum to 1."""
    return 1 / (number * (number + 1))


class SubjectShares:
    """Of the flows and groups at one detector. Those that come later share as much as one that was there at first."""

    def __init__(self, at_first: Iterable[Hashable]) -> None:
        subjects = dict.fromkeys(at_first)
        self._each = 1 / (len(subjects) + 1)
        self._shares = dict.fromkeys(subjects, self._each)
        self._later = 0

    def admit(self, subject: Hashable) -> None:
        if subject not in self._shares:
            self._later += 1
            self._shares[subject] = self._each * _harmonic(self._later)

    def __getitem__(self, subject: Hashable) -> float:
        return self._shares.get(subject, 0)
