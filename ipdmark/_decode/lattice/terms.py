"""The terms on which flows are searched under one key and step."""

from typing import NamedTuple

from ..expected import Expected
from ..findings import Tally
from .book import Book
from .evidence import share_of_look


class Terms(NamedTuple):
    """What all tracks of one key and step share."""

    mark: int  # the number of its key and ladder, whose rungs share a ledger
    book: Book
    offsets: range  # in slots, that may turn our clock into the embedder's
    false_alarm: float
    hypotheses: int  # keys and steps that divide the allowance
    expected: Expected
    tally: Tally

    def allowance(self, look: int) -> float:
        """The chance of a false alarm that a flow's look 1, 2, ... may take under this key and step."""
        return self.false_alarm * share_of_look(look) / self.hypotheses


def offsets_within(window: int, step: int) -> range:
    """The window in slots, rounded up, with one to spare on either side."""
    reach = -(-2 * window // step) + 1
    return range(-reach, reach + 1)
