"""Weighs a few flows against challenges that all begin together, at prices that the caller sets."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from ..._mark.challenge.gates import Gates
from ..._mark.challenge.terms import guard_of, window_of
from ..._text.times import FOREVER
from ..flows._table import Table
from ._rounds import Rounds, Standing
from .live import AHEAD_HOLDS, Live, Name, history_for
from .terms import Challenges

_NO_TIME = -1  # tells the table to let none pass, so that no flow ends


class Scale:
    """A standing's `slot` is the place of its challenge in `gates`. All have the one hold of `terms`."""

    def __init__(
        self, gates: Sequence[Gates], start: int, terms: Challenges, max_flows: int, price: Callable[[Standing], float]
    ) -> None:
        (self._hold,) = terms.holds
        self._price = price
        self._rounds = Rounds(max_flows, terms.clock_error, terms.hastening, 0.0)
        self._rounds.span = history_for(self._hold)
        self._table = Table((self._rounds,), max_flows, FOREVER, 0)
        self._supplied_until = start
        self._live = []
        for each in gates:
            place = self._rounds.add(start, guard_of(self._hold), window_of(self._hold))
            assert place, "too many challenges"
            self._live.append(Live(Name("", 0, self._hold), *place, each, FOREVER, supplied_until=start))

    def weigh(self, packets: NDArray[np.void], now: int) -> list[Standing]:
        """Takes all further packets before `now`, in order. Returns the tests that have just met their price."""
        at = 0
        while notice := self._table.run(packets, at, _NO_TIME, (0, FOREVER)):
            at = notice.resume
        if self._supplied_until <= now + self._hold:
            self._supplied_until = now + AHEAD_HOLDS * self._hold
            for live in self._live:
                self._rounds.supply(live.slot, live.next_gates(self._supplied_until))

        passed = []

        def judge(standing: Standing) -> float:
            price = self._price(standing)
            if standing.bits >= price:
                passed.append(standing)
            return price

        self._rounds.run(now, judge)
        return passed

    def standings(self, test: int) -> list[Standing]:
        return self._rounds.standings(test)

    @property
    def has_shed(self) -> bool:
        """Whether some test may have been left out, for lack of room."""
        return bool(self._rounds.without_history or self._rounds.without_pair or self._rounds.without_trial)
