"""Any number of captures as one stream of packets."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import groupby
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from .._files.source import Source, distinct_sources
from .._flows.tunnel_ports import TunnelPort
from .._text.errors import UsageError, Warn
from . import parse
from ._copies import Sieve
from .disk_sort import seems_in_order, sorted_on_disk
from .dissector import Dissector
from .folders import without_folders
from .order import HELD, Rows, as_packets, as_rows, merged, sorted_batches, without_strays
from .progress import Progress
from .set_backs import Piece, SetBacks
from .skips import Skips
from .timestamps import Timestamps

_MANY_COPIES = 0.1  # of the frames; from here on they are worth a word
_TOO_FAR = f"too far out of time order (the limit is {HELD:,} places, and less on a live pipe)"
_STRAYS = f"stray packets that are {_TOO_FAR} are skipped; sort the capture with reordercap"
_WENT_BACK = (
    f"packets that are {_TOO_FAR} are read where they come, so a flow's evidence is not added up across that place; "
    "save the capture as a file that is not packed, or sort it with reordercap"
)


class Reader:
    """Iterates over PACKET arrays, never empty, without copies. The path "-" is standard input.

    Each array is in time order. From one to the next, time goes back only where a warning has said so.
    Files are checked at once, pipes when they are read. `records` counts every packet record read so far and
    `skips` those left out. Both run ahead of the batches, since packets are held for sorting.
    """

    def __init__(
        self,
        paths: Sequence[str],
        *,
        warn: Warn,
        progress: bool = False,
        hashed: bool = False,
        tunnel_ports: Iterable[TunnelPort] = (),
    ) -> None:
        if not paths:
            raise UsageError("name at least one capture")
        self.records, self.skips = 0, Skips()
        self.dissector = Dissector(tunnel_ports)
        self._warn, self._shows_progress = warn, progress
        self._starts: dict[Source, int] = {}
        self._timestamps: dict[Source, Timestamps] = {}
        self._disordered: set[Source] = set()
        self._told: set[str] = set()
        empty = []
        self.sources = distinct_sources(without_folders(paths, warn), warn, hashed)
        for source in self.sources:
            try:
                self._starts[source] = self._start(source) if source.regular else 0
            except parse.EmptyCapture as error:
                empty.append(error)
        if not self._starts:
            raise empty[0]
        for problem in empty:
            warn(str(problem))

    def __iter__(self) -> Iterator[NDArray[np.void]]:
        self.records, self.skips = 0, Skips()
        sieve = Sieve()
        with Progress(list(self._starts), self._shows_progress) as progress:
            files = [(start, self._ordered(source, progress)) for source, start in self._starts.items()]
            for rows in merged(files):
                before = sieve.dropped
                kept = sieve.sift(rows)
                self._count_copies(sieve.dropped - before)
                if kept:
                    yield as_packets(rows[:kept])
        self._tell_losses(self.skips.reasons["duplicate"])

    def _tell_losses(self, copies: int) -> None:
        if complaint := self.skips.complaint(self.records):
            self._warn(complaint)
        if copies > _MANY_COPIES * self.records:
            self._warn(
                f"{copies:,} of {self.records:,} packets are copies, as from a mirror of both sides of a device "
                "or from two taps; each flow is read where it was seen first"
            )

    def judge_timestamps(self, steps: Collection[int], clock_error: int | None) -> None:
        """After reading: warns of the first file whose clock cannot show what is looked for."""
        for source, timestamps in self._timestamps.items():
            if trouble := timestamps.trouble(steps, clock_error):
                self._warn(f"in {source.name}, {trouble}")
                return

    def _ordered(self, source: Source, progress: Progress) -> Iterator[Rows]:
        """Each stretch between two set-backs of the clock is sorted by itself."""
        on_disk = source in self._disordered
        set_backs = SetBacks(source.name, self._warn)
        numbered = set_backs.numbered(self._read(source, progress))
        for _, stretch in groupby(numbered, itemgetter(0)):
            batches = sorted_batches(rows for _, rows in stretch)
            if on_disk:
                batches = sorted_on_disk(batches, source.name)
            else:
                batches = without_strays(batches, self._count_strays, lambda: self._tell_once(_WENT_BACK))
            yield from set_backs.without_repeats(batches, self._count_copies)

    def _read(self, source: Source, progress: Progress) -> Iterator[Piece]:
        timestamps = self._timestamps[source] = Timestamps()
        for batch in parse.packets(source, self.dissector, self._warn):
            if batch is None:
                yield None, False
                continue
            self.records += batch.frames
            self.skips.add(batch.skipped)
            timestamps.add(batch.packets["time"])
            progress.update()
            yield as_rows(batch.packets).copy(), batch.ends_file

    def _count_copies(self, count: int) -> None:
        if count:
            self.skips.reasons["duplicate"] += count

    def _count_strays(self, count: int) -> None:
        self._tell_once(_STRAYS)
        self.skips.reasons["out_of_order"] += count

    def _tell_once(self, warning: str) -> None:
        if warning not in self._told:
            self._told.add(warning)
            self._warn(warning)

    def _start(self, source: Source) -> int:
        """The earliest time near the start of a file, or 0 when none is found there or an earlier may follow."""
        times: list[int] = []
        frames = 0
        for batch in filter(None, parse.packets(source, self.dissector, lambda _: None, at_once=True)):
            times += [int(batch.packets["time"].min())] if len(batch.packets) else []
            frames += batch.frames
            if not batch.ends_file or frames >= HELD:
                break
        source.position = 0
        if not seems_in_order(source):
            self._disordered.add(source)
            return 0
        return min(times, default=0)
