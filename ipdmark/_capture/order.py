"""Puts packets in time order, within a file and across files, in bounded memory."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from .._units import SECOND

# Packets as rows of words, the first being the time. numpy moves these much faster than records.
Rows = NDArray[np.int64]

HELD = 32768  # counted in packets and not in time, so that one absurd time cannot flush the rest


def _joined(parts: list[Rows]) -> Rows:
    rows = np.concatenate(parts) if len(parts) > 1 else parts[0]
    times = rows[:, 0]
    return rows.take(np.argsort(times, kind="stable"), 0) if (times[1:] < times[:-1]).any() else rows


def sorted_batches(batches: Iterable[Rows | None]) -> Iterator[Rows]:
    """Lets each packet overtake up to HELD others. A None is a tick; no packet waits more than two."""
    parts: list[Rows] = []
    count = ripe = latest = 0
    for batch in batches:
        if batch is None:
            if ripe:
                rows = _joined(parts)
                # A time far ahead of the latest packet's would make all that follow it late.
                ripe = min(ripe, int(np.searchsorted(rows[:, 0], latest + SECOND)))
                parts, count = [rows[ripe:]], count - ripe
                yield rows[:ripe]
            ripe = count
        elif len(batch):
            parts.append(batch)
            count, latest = count + len(batch), int(batch[-1, 0])
            if count >= 3 * HELD:
                rows = _joined(parts)
                parts, count, ripe = [rows[-HELD:].copy()], HELD, 0
                yield rows[:-HELD]
    if count:
        yield _joined(parts)


def without_late(batches: Iterable[Rows], late: Callable[[int], None]) -> Iterator[Rows]:
    """Drops from sorted batches what is older than a packet already given. Yields no empty batch."""
    front = 0
    for rows in batches:
        if len(rows) and rows[0, 0] < front:
            count = int(np.searchsorted(rows[:, 0], front))
            late(count)
            rows = rows[count:]
        if len(rows):
            front = int(rows[-1, 0])
            yield rows


def merged(files: Iterable[tuple[int, Iterator[Rows]]]) -> Iterator[Rows]:
    """Merges files, each given as its first time and its ordered batches.

    A file is not touched until the merge comes near its first time, so few are open at once.
    """
    waiting = sorted(files, key=lambda file: file[0])[::-1]
    heads: dict[Iterator[Rows], Rows] = {}

    def refill(file: Iterator[Rows]) -> None:
        if (rows := next(file, None)) is None:
            heads.pop(file, None)
        else:
            heads[file] = rows

    while heads or waiting:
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
        yield _joined(parts)
        for file in [file for file, rows in heads.items() if not len(rows)]:
            refill(file)
