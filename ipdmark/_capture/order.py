"""Puts packets in time order, within a file and across files, in bounded memory."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from .._flows.flow import PACKET
from .._text.units import SECOND

# Packets as rows of words, the first being the time. numpy moves these much faster than records.
Rows = NDArray[np.int64]

HELD = 32768  # counted in packets and not in time, so that one absurd time cannot flush the rest
LASTING = 8  # packets in a row that show that time has gone back; fewer are strays
_TAPS = 256  # that a packet's byte tells apart
_LEAST_RELEASE = 4096  # packets, so that batches are not tiny
_SORTED_AT = 3 * HELD  # packets, so that few are sorted twice


def as_rows(packets: NDArray[np.void]) -> Rows:
    return packets.view(np.int64).reshape(-1, PACKET.itemsize // 8)


def as_packets(rows: Rows) -> NDArray[np.void]:
    return rows.reshape(-1).view(PACKET)


def _is_sorted(rows: Rows) -> bool:
    return not (rows[1:, 0] < rows[:-1, 0]).any()


def _joined(parts: Sequence[Rows]) -> Rows:
    rows = np.concatenate(parts) if len(parts) > 1 else parts[0]
    return rows if _is_sorted(rows) else rows.take(np.argsort(rows[:, 0], kind="stable"), 0)


class _Held:
    """Packets that wait for stragglers. While they come in order, which is usual, none is moved."""

    def __init__(self) -> None:
        self._parts: list[Rows] = []
        self.count, self.in_order = 0, True

    def add(self, rows: Rows) -> None:
        follows = not self._parts or self._parts[-1][-1, 0] <= rows[0, 0]
        self.in_order = self.in_order and follows and _is_sorted(rows)
        self._parts.append(rows)
        self.count += len(rows)

    def earlier_than(self, time: int) -> int:
        return sum(int(np.count_nonzero(rows[:, 0] < time)) for rows in self._parts)

    def release(self, count: int) -> Iterator[Rows]:
        """The earliest."""
        if not self.in_order:
            self._parts, self.in_order = [_joined(self._parts)], True
        self.count -= count
        while count:
            rows = self._parts.pop(0)
            if len(rows) > count:
                self._parts.insert(0, rows[count:])
            yield rows[:count]
            count -= min(count, len(rows))


def sorted_batches(batches: Iterable[Rows | None]) -> Iterator[Rows]:
    """Lets each packet overtake up to HELD others. A None is a tick; no packet waits more than two."""
    held = _Held()
    ripe = 0  # packets that were already held at the last tick
    latest = 0  # the time of the packet that came last
    for batch in batches:
        if batch is None:
            if ripe:  # a time far ahead of the latest packet's would make all that follow it late
                yield from held.release(min(ripe, held.earlier_than(latest + SECOND)))
            ripe = held.count
        elif len(batch):
            held.add(batch)
            latest = int(batch[-1, 0])
            if held.count >= (HELD + _LEAST_RELEASE if held.in_order else _SORTED_AT):
                yield from held.release(held.count - HELD)
                ripe = 0
    yield from held.release(held.count)


def without_strays(
    batches: Iterable[Rows], dropped: Callable[[int], None], went_back: Callable[[], None]
) -> Iterator[Rows]:
    """Drops from sorted batches the odd packet that is older than one already given. If more follow, time goes back."""
    front = 0
    strays: list[Rows] = []
    for rows in batches:
        if rows[0, 0] < front:
            late = int(np.searchsorted(rows[:, 0], front))
            if late + sum(map(len, strays)) >= LASTING:
                went_back()
                rows, strays = _joined([*strays, rows]), []
            else:
                strays.append(rows[:late])
                rows = rows[late:]
        if len(rows):
            if strays:
                dropped(sum(map(len, strays)))
                strays = []
            front = int(rows[-1, 0])
            yield rows
    if strays:
        dropped(sum(map(len, strays)))


def _lowest_free(taken: Collection[int]) -> int:
    return min(set(range(len(taken) + 1)) - set(taken))


def merged(files: Iterable[tuple[int, Iterator[Rows]]], as_taps: bool = True) -> Iterator[Rows]:
    """Merges files, each given as its first time and its ordered batches.

    A file is not touched until the merge comes near its first time, so few are open at once.
    `as_taps`, files that overlap in time get different taps, and one that follows another takes over its tap.
    """
    waiting = sorted(files, key=lambda file: file[0])[::-1]  # the next to open last
    heads: dict[Iterator[Rows], Rows] = {}  # of each open file, the rows that are read and not yet given
    taps: dict[Iterator[Rows], int] = {}

    def refill(file: Iterator[Rows]) -> None:
        if (rows := next(file, None)) is None:
            heads.pop(file, None)
            taps.pop(file, None)
        else:
            heads[file] = rows

    while heads or waiting:
        # No open file has a packet to come that is earlier than this.
        horizon = min((int(rows[-1, 0]) for rows in heads.values()), default=None)
        if horizon is None or (waiting and waiting[-1][0] - SECOND <= horizon):
            refill(waiting.pop()[1])
            continue
        parts = []
        for file, rows in heads.items():
            count = np.searchsorted(rows[:, 0], horizon, "right")
            heads[file] = rows[count:]
            if count:
                parts.append(rows[:count])
                if file not in taps:
                    taps[file] = _lowest_free(taps.values())
                if taps[file] and as_taps:
                    as_packets(parts[-1])["tap"] = taps[file] % _TAPS
        yield _joined(parts) if len(parts) > 1 else parts[0]
        for file in [file for file, rows in heads.items() if not len(rows)]:
            refill(file)
