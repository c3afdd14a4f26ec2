"""The terms on which flows are searched under one key and step."""

from typing import NamedTuple

from ..allowance import Allowance
from ..expected import Expected
from ..findings import Tally
from .book import Book


class Terms(NamedTuple):
    """What all tracks of one key and step share."""

    mark: int  # the number of its key and ladder, whose rungs share a ledger
    book: Book
    offsets: range  # in slots, that may turn our clock into the embedder's
    allowance: Allowance
    expected: Expected
    tally: Tally


def offsets_within(window: int, step: int) -> range:
    """The window in slots, rounded up, with one to spare on either side."""
    reach = -(-2 * window // step) + 1
    return range(-reach, reach + 1)
