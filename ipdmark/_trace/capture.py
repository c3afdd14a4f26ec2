"""Reads the marks in someone else's capture, with the keys, steps and tags that the routers' logs give for its time."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO

import numpy as np
from numpy.typing import NDArray

from .._capture import Reader
from .._decode.decoder import Decoder
from .._decode.expected import Expected, Marked
from .._decode.findings import Bystander, Detected, Finding
from .._events.read import Code, Detection, Mark, Sighting
from .._events.write import community_id
from .._flows.flow import PACKET, WITH_PORTS
from .._flows.tunnel_ports import TunnelPort
from .._mark import limits
from .._text.errors import Error, Warn
from .._text.times import clock
from .._text.units import MINUTE
from .choose import on_air
from .index import Index
from .keys import load_keys
from .outline import Rows, is_mark

_HALF_HOUR = 30 * MINUTE
WINDOW = 16 * MINUTE  # so that the windows around neighbouring half hours overlap
_FARTHEST_ZONE = 28  # half hours from UTC
_ZONES = [  # whole hours first, since most zones are
    _HALF_HOUR * each
    for each in sorted(range(-_FARTHEST_ZONE, _FARTHEST_ZONE + 1), key=lambda each: (each % 2, abs(each)))
]
_BATCH = 16_384  # packets


def _codes(index: Index, marks: Rows) -> dict[int, Code]:
    """What each of their hashes stands for."""

    def first_with(number: int) -> Code | None:
        events = index.events(lambda rows: is_mark(rows) & (rows["code"] == number))
        return next((event.code for event in events if isinstance(event, Mark)), None)

    return {number: code for number in np.unique(marks["code"]).tolist() if (code := first_with(number))}


class Capture:
    """`offset` is how far its clock is ahead of the routers'. With None, every time zone is tried until a tag shows."""

    def __init__(
        self,
        paths: Sequence[str],
        spool: IO[bytes],
        keys: str,
        offset: int | None,
        window: int | None,
        tunnel_ports: Sequence[TunnelPort],
        warn: Warn,
    ) -> None:
        self.warnings: list[str] = []  # of reading it
        self._keys = load_keys(keys, warn)

        def note(warning: str) -> None:
            self.warnings.append(warning)
            warn(warning)

        reader = Reader(paths, warn=note, progress=True, hashed=True, tunnel_ports=tunnel_ports)
        self._namer = reader.dissector.flow
        self.sources, self._spool, self._window = reader.sources, spool, window
        self._offsets = _ZONES if offset is None else [offset]
        self._name = os.path.basename(reader.sources[0].name)
        times = []
        for packets in reader:
            spool.write(np.ascontiguousarray(packets).data)
            times += packets["time"][[0, -1]].tolist()
        if not times:
            raise Error(f"{self._name} holds no IP packet")
        self._first, self._last = times[0], times[-1]

    @property
    def reach(self) -> tuple[int, int]:
        """The times, by the routers' clocks, from which it may be."""
        earliest, _ = self._around(max(self._offsets))
        _, latest = self._around(min(self._offsets))
        return max(earliest, 0), max(latest, 0)

    def _around(self, offset: int) -> tuple[int, int]:
        window = self._window or WINDOW
        return self._first - offset - window, self._last - offset + window

    def detections(self, index: Index, warn: Warn) -> list[Detection]:
        logged = on_air(index, *self.reach)
        codes = _codes(index, logged)
        missing: set[str] = set()  # ids of keys
        faint: set[str] = set()  # flows that kept to a grid
        tried = 0
        for offset in self._offsets:
            first, last = self._around(offset)
            marks = logged.compress((logged["start"] <= last) & (first <= logged["until"]))
            used = {number: codes[number] for number in np.unique(marks["code"]).tolist() if number in codes}
            lacking = {key_id for key_id, _, _ in used.values() if key_id and key_id not in self._keys}
            missing |= lacking
            if not (decoder := self._decoder(marks, used, offset)):
                continue
            tried += 1
            if tried == 2:
                warn("no tag has shown yet, so other time zones are tried; --clock-offset would save that time")
            findings = list(self._findings(decoder, offset))
            if shown := [each for each in findings if isinstance(each, Detected | Bystander)]:
                self._tell_missing(sorted(lacking), warn)
                return [self._detection(each, offset) for each in shown]
            faint.update(str(each.flow) for each in findings)
        if not tried:
            raise Error(self._why_not_tried(sorted(missing)))
        self._tell_missing(sorted(missing), warn)
        if faint:
            others = " and others" if len(faint) > 1 else ""
            warn(
                f"{min(faint)}{others} kept to a step's grid but gave no tag: there may be "
                "too few packets, too much jitter, or another key or clock; or the rhythm is the flow's own"
            )
        return []

    def _tell_missing(self, key_ids: list[str], warn: Warn) -> None:
        if key_ids:
            warn(f"marks of that time were also made with key {', '.join(key_ids)}, which is not among those given")

    def _why_not_tried(self, missing: list[str]) -> str:
        if missing:
            return f"the marks of that time were made with key {', '.join(missing)}, which is not among those given"
        since, until = map(clock, self.reach)
        return (
            f"the logs hold no mark from {since} to {until} UTC, when {self._name} can have been made; "
            "name older logs too, or give another --clock-offset"
        )

    def _shares(self, offset: int) -> int:
        """Into how many the false-alarm bound is divided. The capture's own clock gets half, and the zones the rest."""
        other_zones = len(self._offsets) - 1
        if not other_zones:
            return 1
        return 2 if offset == 0 else 2 * other_zones

    def _decoder(self, marks: Rows, codes: dict[int, Code], offset: int) -> Decoder | None:
        ladders = [
            (key, steps)
            for key_id, steps, _ in codes.values()
            for key in self._keys.values()
            if steps and key_id in (None, key.id)
        ]
        if not ladders:
            return None
        smallest_step = min(min(steps) for _, steps in ladders)
        window = self._window or min(WINDOW, limits.widest_window(smallest_step))
        expected = Expected(margin=window)
        for pair, tag, code, start, until in marks[["pair", "tag", "code", "start", "until"]].tolist():
            expected.end(Marked(pair, tag, *codes.get(code, (None, None))[:2]), start, until)
        return Decoder(ladders, limits.FALSE_ALARM / self._shares(offset), window, expected=expected, namer=self._namer)

    def _packets(self) -> Iterator[NDArray[np.void]]:
        self._spool.seek(0)
        while stored := self._spool.read(_BATCH * PACKET.itemsize):
            yield np.frombuffer(stored, PACKET).copy()

    def _findings(self, decoder: Decoder, offset: int) -> Iterator[Finding]:
        for packets in self._packets():
            packets["time"] -= offset
            yield from decoder.feed(packets[packets["time"] > 0])
        yield from decoder.finish()

    def _detection(self, finding: Detected | Bystander, offset: int) -> Detection:
        flow, found = finding.flow, finding.detection
        source_port, destination_port = (
            port if flow.protocol in WITH_PORTS else None for port in (flow.source_port, flow.destination_port)
        )
        source, destination = str(flow.source), str(flow.destination)
        return Detection(
            time=found.time + offset,
            sighting=Sighting(self._name, source, source_port, destination, destination_port, flow.protocol_name),
            community_id=community_id(flow),
            tag=found.tag,
            key_id=finding.key_id,
            step=found.step,
            start=found.start + offset,
            clock_offset=found.clock_offset + offset,
            false_alarm=found.false_alarm * self._shares(offset),
            error_rate=found.symbol_errors / found.symbols if found.symbols else None,
            cautions=found.cautions,
            kind="bystander" if isinstance(finding, Bystander) else "detection",
            foreign=True,
            vlans=flow.vlans,
            tunnels=flow.tunnels,
        )


@contextmanager
def opened_capture(
    paths: Sequence[str],
    keys: str,
    offset: int | None,
    window: int | None,
    tunnel_ports: Sequence[TunnelPort],
    warn: Warn,
) -> Iterator[Capture]:
    """Its packets wait in a temporary file, since they may be needed many times."""
    with tempfile.TemporaryFile() as spool:
        yield Capture(paths, spool, keys, offset, window, tunnel_ports, warn)
