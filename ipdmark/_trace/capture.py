"""Reads the marks in someone else's capture, with the codes and tags that the routers' logs give for its time."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._capture import Reader
from .._decode.challenge.terms import Challenges
from .._decode.decoder import Decoder
from .._decode.expected import Expected, Marked
from .._decode.findings import Finding, FlowState
from .._events.read import Code, Detection, Mark
from .._flows.flow import PACKET
from .._flows.tunnel_ports import TunnelPort
from .._mark import limits
from .._mark.challenge.terms import CLOCK_ERROR, HASTENING, MAX_HOLD, MIN_HOLD
from .._text.errors import Error, Warn
from .._text.times import clock
from .._text.units import MINUTE, format_duration
from .choose import on_air
from .foreign import as_logged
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


class Timing(NamedTuple):
    """What the user knows of a capture's times. None is for what they did not say."""

    offset: int | None  # by which its clock is ahead of the routers'; with None, every time zone is tried
    window: int | None  # by which that may be wrong, for the lattice
    clock_error: int | None  # the same for a proof
    hastening: int | None

    def terms(self) -> Challenges:
        clock_error = CLOCK_ERROR if self.clock_error is None else self.clock_error
        return Challenges((), clock_error, HASTENING if self.hastening is None else self.hastening)


def _samples(index: Index, marks: Rows) -> dict[int, Mark]:
    """One mark for each of their codes' hashes."""

    def first_with(number: int) -> Mark | None:
        events = index.events(lambda rows: is_mark(rows) & (rows["code"] == number))
        return next((event for event in events if isinstance(event, Mark)), None)

    return {number: mark for number in np.unique(marks["code"]).tolist() if (mark := first_with(number))}


class Capture:
    def __init__(
        self,
        paths: Sequence[str],
        spool: IO[bytes],
        keys: str,
        timing: Timing,
        tunnel_ports: Sequence[TunnelPort],
        warn: Warn,
    ) -> None:
        self.warnings: list[str] = []  # of reading it
        self._timing, self._terms = timing, timing.terms()
        self._keys = load_keys(keys, warn)

        def note(warning: str) -> None:
            self.warnings.append(warning)
            warn(warning)

        reader = Reader(paths, warn=note, progress=True, hashed=True, tunnel_ports=tunnel_ports)
        self._namer, self._judge_timestamps = reader.dissector.flow, reader.judge_timestamps
        self.sources, self._spool = reader.sources, spool
        self._offsets = _ZONES if timing.offset is None else [timing.offset]
        self._name = os.path.basename(reader.sources[0].name)
        times = []
        for packets in reader:
            spool.write(np.ascontiguousarray(packets).data)
            times += packets["time"][[0, -1]].tolist()
        if not times:
            raise Error(f"{self._name} holds no IP packet")
        self._first, self._last = min(times), max(times)

    @property
    def reach(self) -> tuple[int, int]:
        """The times, by the routers' clocks, from which it may be."""
        earliest, _ = self._around(max(self._offsets))
        _, latest = self._around(min(self._offsets))
        return max(earliest, 0), max(latest, 0)

    def _around(self, offset: int) -> tuple[int, int]:
        window = self._timing.window or WINDOW
        return self._first - offset - window, self._last - offset + window

    def detections(self, index: Index, warn: Warn) -> list[Detection]:
        """Those of the first offset that gives any."""
        logged = on_air(index, *self.reach)
        samples = _samples(index, logged)
        codes = {number: mark.code for number, mark in samples.items() if not mark.case}  # nobody keeps a case's key
        clock_error = self._terms.clock_error if any(code.hold for code in codes.values()) else None
        self._judge_timestamps([step for code in codes.values() for step in code.steps], clock_error)
        met: set[Code] = set()
        faint: set[str] = set()  # flows that kept to a grid
        tried = 0
        for offset in self._offsets:
            first, last = self._around(offset)
            marks = logged.compress((logged["start"] <= last) & (first <= logged["until"]))
            used = {number: codes[number] for number in np.unique(marks["code"]).tolist() if number in codes}
            met.update(used.values())
            if not (decoder := self._decoder(marks, used, offset)):
                continue
            tried += 1
            if tried == 2:
                warn("no tag has shown yet, so other time zones are tried; --clock-offset would save that time")
            findings = list(self._findings(decoder, offset))
            if shown := [each for each in findings if not isinstance(each, FlowState)]:
                self._tell_unread(set(used.values()), warn)
                return [self._cautioned(as_logged(each, self._name, offset, self._shares(offset))) for each in shown]
            faint.update(str(each.flow) for each in findings)
        if not tried:
            raise Error(self._why_not_tried(met, has_cases=len(codes) < len(samples)))
        self._tell_unread(met, warn)
        self._tell_misses(faint, met, warn)
        return []

    def _cautioned(self, detection: Detection) -> Detection:
        """A proof rests on the clock, and the default error is that of a host which the operator runs."""
        if detection.challenge and detection.accuses and self._timing.clock_error is None:
            return detection._replace(cautions=("unchecked_clock",))
        return detection

    def _is_readable(self, hold: int | None) -> bool:
        """Whether this is the hold of a challenge that could be proven."""
        return hold is not None and MIN_HOLD <= hold <= MAX_HOLD and self._terms.can_read(hold)

    def _unread(self, codes: set[Code]) -> Iterator[str]:
        """What marks were made with, that keeps them from being read."""
        if missing := sorted({code.key_id for code in codes if code.key_id and code.key_id not in self._keys}):
            yield f"key {', '.join(missing)}, which is not among those given"
        if short := sorted({code.hold for code in codes if code.hold and not self._is_readable(code.hold)}):
            holds, error = ", ".join(map(format_duration, short)), format_duration(self._terms.clock_error)
            yield f"a hold of {holds}, which leaves nothing to prove at a --clock-error of {error}"

    def _tell_unread(self, codes: set[Code], warn: Warn) -> None:
        for cause in self._unread(codes):
            warn(f"marks of that time were also made with {cause}")

    def _tell_misses(self, faint: set[str], codes: Iterable[Code], warn: Warn) -> None:
        if faint:
            others = " and others" if len(faint) > 1 else ""
            warn(
                f"{min(faint)}{others} kept to a step's grid but gave no tag: there may be "
                "too few packets, too much jitter, or another key or clock; or the rhythm is the flow's own"
            )
        if any(self._is_readable(code.hold) for code in codes):
            warn(
                "no flow followed a challenge, which clears nobody: its gates show only where the capture's clock is "
                "known to within a small part of the hold; see --clock-offset and --clock-error"
            )

    def _why_not_tried(self, codes: set[Code], has_cases: bool) -> str:
        if causes := list(self._unread(codes)):
            return f"the marks of that time were made with {', or with '.join(causes)}"
        since, until = map(clock, self.reach)
        but = " but those of cases, which only `ipdmark verify` reads," if has_cases else ""
        return (
            f"the logs hold no mark{but} from {since} to {until} UTC, when {self._name} can have been made; "
            "name older logs too, or give another --clock-offset"
        )

    def _shares(self, offset: int) -> int:
        """Into how many the false-alarm bound is divided. The capture's own clock gets half, and the zones the rest."""
        other_zones = len(self._offsets) - 1
        if not other_zones:
            return 1
        return 2 if offset == 0 else 2 * other_zones

    def _decoder(self, marks: Rows, codes: dict[int, Code], offset: int) -> Decoder | None:
        codes = {number: code for number, code in codes.items() if code.steps or self._is_readable(code.hold)}
        keys = self._keys.values()
        readable = [(key, code) for code in codes.values() for key in keys if code.key_id in (None, key.id)]
        if not readable:
            return None
        steps = (step for _, code in readable for step in code.steps)
        window = self._timing.window or min([WINDOW, *map(limits.widest_window, steps)])
        expected = Expected(margin=window)
        for pair, tag, number, start, until in marks[["pair", "tag", "code", "start", "until"]].tolist():
            if number in codes:
                expected.end(Marked(pair, tag, *codes[number]), start, until)
        return Decoder(
            [(key, code.steps) for key, code in readable],
            limits.FALSE_ALARM / self._shares(offset),
            window,
            expected=expected,
            namer=self._namer,
            challenges=self._terms if expected.challenges else None,
        )

    def _packets(self) -> Iterator[NDArray[np.void]]:
        self._spool.seek(0)
        while stored := self._spool.read(_BATCH * PACKET.itemsize):
            yield np.frombuffer(stored, PACKET).copy()

    def _findings(self, decoder: Decoder, offset: int) -> Iterator[Finding]:
        for packets in self._packets():
            packets["time"] -= offset
            yield from decoder.feed(packets[packets["time"] > 0])
        yield from decoder.finish()


@contextmanager
def opened_capture(
    paths: Sequence[str],
    keys: str,
    timing: Timing,
    tunnel_ports: Sequence[TunnelPort],
    warn: Warn,
) -> Iterator[Capture]:
    """Its packets wait in a temporary file, since they may be needed many times."""
    with tempfile.TemporaryFile() as spool:
        yield Capture(paths, spool, keys, timing, tunnel_ports, warn)
