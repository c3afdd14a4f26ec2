"""Finds where a capture's clock was set back. Sorting across such a place would shuffle two stretches into each other.

Time also goes back where files were joined, or interfaces are written in turn. What marks the clock is that, within
one file, a flow at one vantage goes back into a time that the file has already shown, and with other packets.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from .._text.errors import Warn
from .._text.times import clock
from .._text.units import MILLISECOND, format_duration
from .order import HELD, LASTING, Rows, as_packets

_LEAST_JUMP = 50 * MILLISECOND  # queues of one device differ by less, and ntpd steps a clock from 128 ms on
_COMPARED = 1024  # packets on either side of a jump, among which a flow must go back
_INTERLEAVED = 3  # gaps after a jump in which earlier packets must fall; a joined part falls in one
_LANDMARKS, _LANDMARK_EVERY = 65_536, 2048  # so many packets, so far apart, stand for all that have come

Piece = tuple[Rows | None, bool]  # packets or a tick, and whether another file begins after them
Sighting = tuple[int, int]  # a packet's time and print


def _jumps(rows: Rows) -> list[int]:
    """The places of the packets that are well before the one before."""
    return list((np.flatnonzero(np.diff(rows[:, 0]) < -_LEAST_JUMP) + 1).tolist())


def _times_by_flow(rows: Rows) -> dict[tuple[int, int], int]:
    """The time of the last row of each flow and vantage."""
    packets = as_packets(np.ascontiguousarray(rows))
    return dict(zip(packets[["stream", "vantage"]].tolist(), packets["time"].tolist(), strict=True))


def _a_flow_goes_back(before: Rows, after: Rows) -> bool:
    latest, earliest = _times_by_flow(before[-_COMPARED:]), _times_by_flow(after[:_COMPARED][::-1])
    return any(time < latest.get(flow, 0) - _LEAST_JUMP for flow, time in earliest.items())


def _sightings(rows: Rows) -> list[Sighting]:
    sightings: list[Sighting] = as_packets(np.ascontiguousarray(rows))[["time", "print"]].tolist()
    return sightings


def _is_repeated(shown: list[Sighting], after: Rows) -> bool:
    """Whether most of those shown in its time come again. A second capture of a link may have missed some."""
    first, last = int(after[:, 0].min()), int(after[:, 0].max())
    due = {(time, digest) for time, digest in shown if first <= time <= last}
    return 2 * len(due.intersection(_sightings(after))) > len(due)


class SetBacks:
    def __init__(self, name: str, warn: Warn) -> None:
        self._name, self._warn = name, warn
        self._count = 0
        self._has_repeated = False
        self._told: set[str] = set()
        self._recent: Rows | None = None  # the latest packets since a jump
        self._landmarks = deque[Sighting](maxlen=_LANDMARKS)

    def numbered(self, pieces: Iterable[Piece]) -> Iterator[tuple[int, Rows | None]]:
        """The same packets and ticks, each with how often the clock has been set back before it."""
        waiting: list[Rows] = []  # from a jump on, to see where it leads
        for rows, ends_file in pieces:
            if rows is not None and len(rows):
                if waiting or self._has_jump(rows):
                    waiting.append(rows)
                else:
                    self._remember(rows)
                    yield self._count, rows
            if waiting and (rows is None or ends_file or sum(map(len, waiting)) >= HELD):
                yield from self._judged(np.concatenate(waiting))
                waiting = []
            if rows is None:
                yield self._count, None
            if ends_file:
                self._forget()
        if waiting:
            yield from self._judged(np.concatenate(waiting))

    def without_repeats(self, batches: Iterable[Rows], dropped: Callable[[int], None]) -> Iterator[Rows]:
        """Once a stretch has come twice, takes exact copies out of the sorted batches, and counts their frames.

        The copies' sieve would let the first of them pass, since it waits for a flow to show the habit.
        """
        latest: list[Rows] = []  # given, and perhaps to come again in the next batch
        for rows in batches:
            if not self._has_repeated:
                yield rows
                continue
            both = np.concatenate([*latest, rows])
            is_first = np.zeros(len(both), bool)
            is_first[np.unique(both.view(f"V{both[0].nbytes}"), return_index=True)[1]] = True
            is_new = is_first[-len(rows) :]
            latest = [both[both[:, 0] == both[-1, 0]][-_COMPARED:]]
            dropped(int(np.count_nonzero(~as_packets(rows[~is_new])["wraps"])))
            if is_new.any():
                yield rows[is_new]

    def _has_jump(self, rows: Rows) -> bool:
        follows = self._recent is None or rows[0, 0] >= self._recent[-1, 0] - _LEAST_JUMP
        return not follows or bool(_jumps(rows))

    def _remember(self, rows: Rows) -> None:
        self._landmarks.extend(_sightings(rows[::_LANDMARK_EVERY]))
        if self._recent is not None and len(rows) < _COMPARED:
            rows = np.concatenate([self._recent, rows])
        self._recent = rows[-_COMPARED:].copy()  # since the copies' sieve rewrites a batch

    def _forget(self) -> None:
        self._recent = None
        self._landmarks.clear()

    def _judged(self, rows: Rows) -> Iterator[tuple[int, Rows]]:
        """Only a jump with orderly packets on both sides can be the clock's."""
        edges = np.array([0, *_jumps(rows), len(rows)])
        given = judged = 0
        for at in np.flatnonzero(np.diff(edges) >= LASTING).tolist():
            start, end = edges[at : at + 2].tolist()
            if start != judged:
                self._recent = None
            if self._has_jump(rows[start : start + 1]):
                if self._is_set_back(rows[start:end]):
                    yield self._count, rows[given:start]
                    given = start
                    self._count += 1
                    self._forget()
                self._recent = None
            self._remember(rows[start:end])
            judged = end
        yield self._count, rows[given:]

    def _is_set_back(self, after: Rows) -> bool:
        before = self._recent
        if before is None or len(before) < LASTING or not _a_flow_goes_back(before, after):
            return False
        shown = [*_sightings(before), *self._landmarks]
        if _is_repeated(shown, after):
            self._has_repeated = True
            return False
        places = np.unique(np.searchsorted(after[:, 0], [time for time, _ in shown]))
        overlaps = np.count_nonzero((places > 0) & (places < len(after))) >= _INTERLEAVED
        cause = "its clock was set back" if overlaps else "its clock was set back, or its parts are out of order"
        if cause not in self._told:
            self._told.add(cause)
            jump = format_duration(round(int(before[-1, 0] - after[0, 0]) / MILLISECOND) * MILLISECOND)
            self._warn(
                f"in {self._name}, time goes back by {jump} at {clock(int(before[-1, 0]))} UTC: {cause}. "
                "Where a clock is wrong, a mark shows only within the --window, and a challenge not at all"
            )
        return bool(overlaps)
