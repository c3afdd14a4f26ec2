"""Reads the marks in someone else's capture, with the codes and tags that the routers' logs give for its time."""

import os
import tempfile
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._capture import Reader
from .._decode.challenge.terms import Challenges
from .._decode.decoder import Decoder
from .._decode.expected import Expected, Marked
from .._decode.findings import Finding, FlowState
from .._events.read import Code, Detection, Mark
from .._flows.flow import PACKET, Flow
from .._flows.tunnel_ports import TunnelPort
from .._mark import limits
from .._mark.challenge.terms import CLOCK_ERROR, HASTENING, MAX_HOLD, MIN_HOLD
from .._mark.key import Key
from .._text.errors import Error, Warn
from .._text.times import clock
from .._text.units import format_duration
from .choose import on_air
from .effort import Effort
from .excerpts import clearest_excerpts
from .foreign import as_logged
from .index import Index
from .keys import load_keys
from .outline import Rows, is_mark
from .zones import STANDS_OUT, WINDOW, ZONES, Ranking, shares, with_progress

_NAME = "flow", "icmp", "network"  # the fields of a packet that a namer takes
_BATCH = 16_384  # packets
_RANKED_AT_ONCE = 1 << 20  # packets, among which an excerpt is looked for


class Timing(NamedTuple):
    """What the user knows of a capture's times. None is for what they did not say."""

    offset: int | None  # by which its clock is ahead of the routers'; with None, every time zone is tried
    window: int | None  # by which that may be wrong, for the lattice
    clock_error: int | None  # the same for a proof
    hastening: int | None
    all_zones: bool = False  # are to be read, whatever that costs

    def terms(self) -> Challenges:
        clock_error = CLOCK_ERROR if self.clock_error is None else self.clock_error
        return Challenges((), clock_error, HASTENING if self.hastening is None else self.hastening)


class _Zone(NamedTuple):
    """What was on the air, if the capture's clock is ahead by some offset."""

    marks: Rows
    codes: dict[int, Code]  # those that could be read with the right key, by their hashes
    keyed: list[tuple[Key, Code]]
    window: int

    @property
    def rungs(self) -> list[tuple[Key, int]]:
        return list({(key.id, step): (key, step) for key, code in self.keyed for step in code.steps}.values())

    @property
    def has_challenges(self) -> bool:
        return any(code.hold for _, code in self.keyed)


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
        self._offsets = ZONES if timing.offset is None else [timing.offset]
        self._name = os.path.basename(reader.sources[0].name)
        times, self._count = [], 0
        for packets in reader:
            spool.write(np.ascontiguousarray(packets).data)
            self._count += len(packets)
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
        marks = {offset: self._marks(logged, offset) for offset in self._offsets}
        used = {at: {n: codes[n] for n in np.unique(marks[at]["code"]).tolist() if n in codes} for at in marks}
        met = {code for each in used.values() for code in each.values()}
        zones = {offset: self._zone(marks[offset], used[offset]) for offset in marks}
        if not (zones := {offset: zone for offset, zone in zones.items() if zone.keyed}):
            raise Error(self._why_not_tried(met, has_cases=len(codes) < len(samples)))
        effort = Effort()
        found: list[Detection] = []
        with closing(self._tries(zones, effort, warn)) as tries:
            for offset, with_lattice in tries:
                if found := self._read(zones[offset], offset, with_lattice, effort):
                    break
        if found:
            met = set(used[offset].values())
        self._tell_unread(met, warn)
        if not found and (faint := set(map(str, effort.on_grid))):
            others = " and others" if len(faint) > 1 else ""
            warn(
                f"{min(faint)}{others} kept to a step's grid but gave no tag: there may be "
                "too few packets, too much jitter, or another key or clock; or the rhythm is the flow's own"
            )
        if not any(each.challenge for each in found):
            self._tell_missed_challenges(met, warn)
        return found

    def _tries(self, zones: dict[int, _Zone], effort: Effort, warn: Warn) -> Generator[tuple[int, bool], None, None]:
        """Each offset at most once, the likeliest first, and whether the lattice is to be read there too."""
        if len(zones) == 1:
            yield next(iter(zones)), True
            return
        chunks = ((each["time"], each["stream"]) for each in self._packets(_RANKED_AT_ONCE))
        ranking = Ranking(clearest_excerpts(chunks, {step for zone in zones.values() for _, step in zone.rungs}))
        fits = {}
        for offset in with_progress(list(zones), "ranking time zones"):
            fits[offset] = ranking.fit(zones[offset].rungs, offset, zones[offset].window)
            if fits[offset] >= STANDS_OUT:
                yield offset, True
        rest = sorted((each for each in zones if fits[each] < STANDS_OUT), key=lambda each: (each != 0, -fits[each]))
        clear, unread = self._named(ranking.clear_flows), 0
        effort.restart()
        for number, offset in enumerate(with_progress(rest, "reading time zones")):
            if unread or not (self._timing.all_zones or effort.affords_another(clear, ranking.may_miss_a_mark)):
                unread += bool(zones[offset].rungs)
            elif number == 1:
                warn("no tag has shown yet, so other time zones are tried; --clock-offset would save that time")
            if not unread or zones[offset].has_challenges:
                yield offset, not unread
        if unread:
            warn(
                f"no flow fits the key in {unread} other time zones by a quick test, which can miss a mark that came "
                "over a poor path; --all-zones has them all read in full, and --clock-offset one"
            )

    def _named(self, streams: set[int]) -> set[Flow]:
        """The flows that have these digests."""
        flows: dict[int, Flow] = {}
        for packets in self._packets():
            if len(flows) == len(streams):
                break
            for stream in streams - flows.keys():
                for packet in packets[packets["stream"] == stream][:1]:
                    flows[stream] = self._namer(b"".join(packet[part].tobytes() for part in _NAME))
        return set(flows.values())

    def _read(self, zone: _Zone, offset: int, with_lattice: bool, effort: Effort) -> list[Detection]:
        """Challenges have the same share whether or not the lattice is read beside them."""
        parts = shares(offset, len(self._offsets)) * (2 if zone.rungs and not with_lattice else 1)
        decoder = self._decoder(zone, parts, with_lattice)
        findings = list(self._findings(decoder, offset))
        effort.add(self._count, decoder.tally, (each.flow for each in findings if isinstance(each, FlowState)))
        shown = (each for each in findings if not isinstance(each, FlowState))
        return [self._cautioned(as_logged(each, self._name, offset, parts)) for each in shown]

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

    def _tell_missed_challenges(self, codes: Iterable[Code], warn: Warn) -> None:
        if any(self._is_readable(code.hold) for code in codes):
            tried = "a whole number of half hours" if self._timing.offset is None else "the --clock-offset"
            warn(
                "no flow followed a challenge, which clears nobody: a challenge is read only if the capture's clock "
                f"is off by exactly {tried}, to within a --clock-error of {format_duration(self._terms.clock_error)}. "
                "--window does not widen that; give the exact --clock-offset"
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

    def _marks(self, logged: Rows, offset: int) -> Rows:
        first, last = self._around(offset)
        return logged.compress((logged["start"] <= last) & (first <= logged["until"]))

    def _zone(self, marks: Rows, codes: dict[int, Code]) -> _Zone:
        codes = {number: code for number, code in codes.items() if code.steps or self._is_readable(code.hold)}
        keyed = [(key, code) for code in codes.values() for key in self._keys.values() if code.key_id in (None, key.id)]
        steps = [step for _, code in keyed for step in code.steps]
        window = self._timing.window or min([WINDOW, *map(limits.widest_window, steps)])
        if steps:
            limits.check_search([min(steps)], limits.FALSE_ALARM, window)  # before a ranking takes memory for it
        return _Zone(marks, codes, keyed, window)

    def _decoder(self, zone: _Zone, parts: int, with_lattice: bool) -> Decoder:
        expected = Expected(margin=zone.window)
        for pair, tag, number, start, until in zone.marks[["pair", "tag", "code", "start", "until"]].tolist():
            if number in zone.codes:
                expected.end(Marked(pair, tag, *zone.codes[number]), start, until)
        return Decoder(
            [(key, code.steps if with_lattice else ()) for key, code in zone.keyed],
            limits.FALSE_ALARM / parts,
            zone.window,
            expected=expected,
            namer=self._namer,
            challenges=self._terms if expected.challenges else None,
        )

    def _packets(self, count: int = _BATCH) -> Iterator[NDArray[np.void]]:
        self._spool.seek(0)
        while stored := self._spool.read(count * PACKET.itemsize):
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
