"""Picks the events that bear on a question. Joining just these gives the same answer as joining all.

A flow's marks are taken all together or not at all, since one can tell when another was over.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._events.copies import without_copies
from .._events.read import Detection, Mark, Request
from .._text.times import FOREVER
from .._text.units import MILLISECOND
from .index import Choice, Index
from .outline import (
    COMMUNITY_ID,
    END,
    HOST,
    PORT,
    REQUEST,
    ROW,
    SEEN,
    START,
    Rows,
    asked_bits,
    is_mark,
    joined,
    request_hash,
)
from .question import Question

_ROUNDING = MILLISECOND  # more than a time loses as a float
_FEW_MARKS = 3  # events for each detection, up to which it is quicker to read them than to sift them
_AFTER_ALL = 2**32, 0, 0  # a window whose tag is above all, so that one follows every mark

_Event = TypeVar("_Event", Mark, Detection)


@dataclass
class Chosen:
    detections: dict[int, list[Detection]] = field(default_factory=dict)  # by tag
    marks: dict[int, list[Mark]] = field(default_factory=dict)  # by tag
    requests: set[Request] = field(default_factory=set)
    bystanders: list[Detection] = field(default_factory=list)  # in the flows of the detections, under any tag
    has_marks: bool = False  # of any tag


def choose(index: Index, question: Question, found: Collection[Detection] | None = None) -> Chosen:
    """`found` are a capture's detections. Only their tags then count."""
    chosen = Chosen(has_marks=index.has_marks)
    if question.unseen:
        asked = asked_bits(question)
        marks = on_air(index, question.since, question.until, lambda rows: rows["named"] & asked == asked)
        detections = _detections(index, among("tag", marks["tag"]))
        flows = marks["flow"]
    else:
        choice = _in_question(index, question) if found is None else among("tag", [each.tag for each in found])
        detections = [*_detections(index, choice), *(found or ())]
        chosen.bystanders = _bystanders_in_flows_of(index, choice) + [e for e in found or () if e.kind == "bystander"]
        flows = _flows_near(index, detections)
    chosen.detections = by_tag(detections)

    is_chosen = among("flow", flows)
    rows = _without_told_starts(joined(index.rows(lambda rows: is_mark(rows) & is_chosen(rows))))
    logged = [event for event in index.read(rows) if isinstance(event, Mark)]
    chosen.marks = by_tag(logged)
    chosen.requests = _requests_for(index, logged)
    return chosen


def _requests_for(index: Index, marks: list[Mark]) -> set[Request]:
    if not index.aside.has(lambda rows: rows["kind"] == REQUEST):
        return set()
    selectors = {(mark.flow.host, mark.selector) for mark in marks}
    is_asked_for = among("flow", [request_hash(*selector) for selector in selectors])
    events = index.events(lambda rows: (rows["kind"] == REQUEST) & is_asked_for(rows), index.aside)
    return {event for event in events if isinstance(event, Request)}


def by_tag(events: Iterable[_Event]) -> dict[int, list[_Event]]:
    tags = defaultdict(list)
    for event in events:
        tags[event.tag].append(event)
    return {tag: without_copies(own) if len(own) > 1 else own for tag, own in tags.items()}


def _without_told_starts(rows: Rows) -> Rows:
    """Most flows have just one start and its end, which says all that the start does."""
    order = np.lexsort([rows["kind"], rows["flow"]])
    _, firsts, counts = np.unique(rows["flow"][order], return_index=True, return_counts=True)
    starts, ends = order[firsts[counts == 2]], order[firsts[counts == 2] + 1]
    is_told = (rows["kind"][starts] == START) & (rows["kind"][ends] == END)
    for column in ("pair", "start"):
        is_told &= rows[column][starts] == rows[column][ends]
    is_kept = np.ones(len(rows), bool)
    is_kept[starts[is_told]] = False
    return rows.compress(is_kept)


def among(column: str, values: ArrayLike) -> Choice:
    """As `numpy.isin`, which would sort the values again for every batch."""
    ordered = np.sort(np.asarray(values, ROW[column]))
    if not len(ordered):
        return lambda rows: np.zeros(len(rows), bool)
    return lambda rows: ordered.take(ordered.searchsorted(rows[column]), mode="clip") == rows[column]


def _detections(index: Index, choice: Choice) -> list[Detection]:
    rows = joined(index.rows(lambda rows: (rows["kind"] == SEEN) & choice(rows)))
    return [event for event in index.read(rows) if isinstance(event, Detection)]


def _bystanders_in_flows_of(index: Index, choice: Choice) -> list[Detection]:
    if not index.aside.has(lambda rows: rows["bystander"]):
        return []
    accused = joined(index.rows(lambda rows: (rows["kind"] == SEEN) & ~rows["bystander"] & choice(rows)))
    has_ends = among("pair", accused["pair"])
    events = index.events(lambda rows: rows["bystander"] & has_ends(rows), index.aside)
    return [event for event in events if isinstance(event, Detection)]


def _in_question(index: Index, question: Question) -> Choice:
    """For detections that may be asked for, and for those of their tags and times, which can give them a caution."""
    bits = (bit for bit in (HOST, PORT, COMMUNITY_ID) if question.names_flows and bit & asked_bits(question))
    conditions = [among("tag", _tags_named(index, bit)) for bit in bits]

    def may_be_asked(rows: Rows) -> NDArray[np.bool_]:
        fits = (rows["kind"] == SEEN) & (question.since <= rows["until"]) & (rows["until"] <= question.until)
        if question.tag is not None:
            fits &= rows["tag"] == question.tag
        for condition in conditions:
            fits &= condition(rows)
        return np.asarray(fits)

    asked = joined(index.rows(may_be_asked))
    has_tag, earliest = among("tag", asked["tag"]), asked["start"].min(initial=FOREVER)
    return lambda rows: has_tag(rows) & (earliest <= rows["until"]) & (rows["start"] <= question.until)


def _tags_named(index: Index, bit: int) -> NDArray[np.uint32]:
    batches = index.rows(lambda rows: rows["named"] & bit != 0)
    return np.concatenate([np.empty(0, np.uint32), *(np.unique(rows["tag"]) for rows in batches)])


class _Sieve:
    """Keeps what `sift` leaves of all the rows so far. It sifts whenever they have doubled, so the cost is linear."""

    def __init__(self, sift: Callable[[Rows], Rows]) -> None:
        self._sift, self._batches = sift, [np.empty(0, ROW)]
        self._added = 0

    def add(self, rows: Rows) -> None:
        self._batches.append(rows)
        self._added += len(rows)
        if self._added > len(self._batches[0]):
            self.rest()

    def rest(self) -> Rows:
        self._batches, self._added = [self._sift(joined(self._batches))], 0
        return self._batches[0]


def _unpaired(rows: Rows) -> Rows:
    """Leaves out the marks that have as many ends as starts."""
    _, marks = np.unique(rows["pair"], return_inverse=True)
    surplus = np.bincount(marks, np.where(rows["kind"] == START, 1, -1))
    return rows.compress(surplus[marks] != 0)


def _ends_and_open_starts(index: Index, choice: Choice) -> Iterator[Rows]:
    """The starts come last, and last for ever. Memory holds the marks that are open at once, and not all."""
    unpaired = _Sieve(_unpaired)
    for rows in index.rows(lambda rows: is_mark(rows) & choice(rows)):
        unpaired.add(rows)
        yield rows.compress(rows["kind"] == END)
    rest = unpaired.rest()
    has_end = np.isin(rest["pair"], rest["pair"][rest["kind"] == END])
    starts = rest.compress((rest["kind"] == START) & ~has_end)
    starts["until"] = FOREVER
    yield starts


def on_air(index: Index, since: int, until: int, choice: Choice = lambda rows: np.ones(len(rows), bool)) -> Rows:
    return joined(lasting_into(index, since, until, choice))


def lasting_into(index: Index, since: int, until: int, choice: Choice) -> Iterator[Rows]:
    """The marks that may have lasted into these times, some at a time."""
    begun = _ends_and_open_starts(index, lambda rows: choice(rows) & (rows["start"] <= until))
    return (rows.compress(since <= rows["until"]) for rows in begun)


def _windows(detections: Iterable[Detection]) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """The beginnings and ends of the times at which a mark would match some detection, apart and in order.

    Each is a tag plus i times a time, since numpy orders such numbers by one part and then by the other.
    """
    windows: list[tuple[int, int, int]] = []
    for tag, first, last in sorted((each.tag, *each.window) for each in detections):
        if windows and windows[-1][0] == tag and first <= windows[-1][2] + 2 * _ROUNDING:
            _, first, earlier = windows.pop()
            last = max(last, earlier)
        windows.append((tag, first, last))
    tags, firsts, lasts = np.array([*windows, _AFTER_ALL], float).T
    return tags + 1j * (firsts - _ROUNDING), tags + 1j * (lasts + _ROUNDING)


def _nearest(rows: Rows) -> Rows:
    """For each tag, code and gap between windows, which stands in `pair`: the first to begin and the last to end."""
    if not len(rows):
        return rows
    kept = []
    for key in (rows["start"], -rows["until"]):
        order = np.lexsort([key, rows["code"], rows["pair"], rows["tag"]])
        changes = (np.diff(rows[column][order]) != 0 for column in ("code", "pair", "tag"))
        kept.append(order[np.r_[True, np.any(list(changes), axis=0)]])
    return rows.take(np.union1d(*kept))


def _flows_near(index: Index, detections: Collection[Detection]) -> NDArray[np.int64]:
    """Those that may be origins. A fixed tag has very many others, of which the nearest can explain a failure."""
    has_tag = among("tag", [each.tag for each in detections])
    flows, room = [np.empty(0, np.int64)], _FEW_MARKS * len(detections)
    for rows in index.rows(lambda rows: is_mark(rows) & has_tag(rows)):
        flows.append(rows["flow"])
        if (room := room - len(rows)) < 0:
            return _sifted_flows(index, detections, has_tag)
    return np.concatenate(flows)


def _sifted_flows(index: Index, detections: Collection[Detection], has_tag: Choice) -> NDArray[np.int64]:
    beginnings, ends = _windows(detections)
    flows, others = [], _Sieve(_nearest)
    for rows in _ends_and_open_starts(index, has_tag):
        rows["pair"] = following = ends.searchsorted(rows["tag"] + 1j * rows["start"])
        near = (rows["kind"] == START) | (beginnings[following] <= rows["tag"] + 1j * rows["until"])
        flows.append(rows["flow"][near])
        others.add(rows.compress(~near))
    return np.concatenate([*flows, others.rest()["flow"]])
