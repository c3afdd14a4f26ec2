"""Any number of captures as one stream of packets."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from .._errors import UsageError
from .._flow import PACKET
from .._source import Source, distinct_sources
from . import parse
from .folders import without_folders
from .order import HELD, Rows, merged, sorted_batches, without_late
from .progress import Progress


class Reader:
    """Iterates over PACKET arrays, never empty and in time order. The path "-" is standard input.

    Files are checked at once, pipes when they are read. `records` counts every packet record read so far and
    `skipped` those left out, by reason. Both run ahead of the batches, since packets are held for sorting.
    """

    def __init__(self, paths: Sequence[str], *, warn: parse.Warn, progress: bool = False, hashed: bool = False) -> None:
        if not paths:
            raise UsageError("name at least one capture")
        self.records = 0
        self.skipped: Counter[str] = Counter()
        self._warn, self._shows_progress = warn, progress
        self._starts: dict[Source, int] = {}
        empty = []
        self.sources = distinct_sources(without_folders(paths, warn), warn, hashed)
        for source in self.sources:
            try:
                self._starts[source] = _start(source) if source.regular else 0
            except parse.EmptyCapture as error:
                empty.append(error)
        if not self._starts:
            raise empty[0]
        for problem in empty:
            warn(str(problem))

    def __iter__(self) -> Iterator[NDArray[np.void]]:
        self.records = 0
        self.skipped.clear()
        with Progress(list(self._starts), self._shows_progress) as progress:
            files = [
                (start, without_late(sorted_batches(self._read(source, progress)), self._late))
                for source, start in self._starts.items()
            ]
            for rows in without_late(merged(files), self._late):
                yield rows.reshape(-1).view(PACKET)

    def _read(self, source: Source, progress: Progress) -> Iterator[Rows | None]:
        for batch in parse.packets(source, self._warn):
            if batch is None:
                yield None
                continue
            kept, skipped = batch
            self.records += len(kept) + len(skipped)
            if len(skipped):
                self.skipped.update(parse.reasons(skipped))
            progress.update()
            yield kept.view(np.int64).reshape(-1, PACKET.itemsize // 8).copy()

    def _late(self, count: int) -> None:
        if not self.skipped["out_of_order"]:
            self._warn(
                f"packets too far out of time order are skipped (the limit is {HELD:,} places, and less on a "
                "live pipe); sort the capture with reordercap"
            )
        self.skipped["out_of_order"] += count


def _start(source: Source) -> int:
    """The earliest time near the start of a file, or 0 when none is found there."""
    batch = next(parse.packets(source, lambda _: None), None)
    source.position = 0
    return int(batch[0]["time"].min()) if batch and len(batch[0]) else 0
