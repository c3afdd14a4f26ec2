"""How far an answer can be taken as whole: which sensors were watching, and what may have been missed."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._events.health import Gap, Heartbeat, Search
from .._events.read import SLACK, Code, Mark, place_of
from .._text.times import FOREVER, clock, roughly
from .._text.units import SECOND, format_duration
from .._text.words import counted
from .choose import among, lasting_into
from .index import Index
from .outline import HEALTH, HOST, Rows, is_mark
from .question import Question
from .stretches import CUT, Stretch, Stretches, length
from .watch import DEAD, LATE, NOT_KNOWN, NOT_YET_TOLD, STOPPED, Watch

Place = tuple[str | None, str | None]  # a host, and its sensor's name

_Daemons = dict[Place, dict[tuple[str, ...], Watch]]  # those of one place are told apart by their interfaces

_MOST_GAPS = 20  # that each get a caution; the rest share one
_ABSENCES = {
    STOPPED: "was stopped {}",
    DEAD: "gave no heartbeat {}; it was dead, or its log of that time is missing",
    NOT_KNOWN: "is not known to have been running {}; no heartbeat in these logs covers that",
}
_CHALLENGE_TROUBLES = {
    "unreadable_log": "could not read a log of `expect_log`",
    "unread_challenges": "left some challenges unread",
}


class Caution(NamedTuple):
    """Of a whole answer. docs/tracing.md lists the kinds."""

    kind: str
    text: str
    host: str | None = None
    sensor: str | None = None


class Sensor(NamedTuple):
    host: str | None
    name: str | None
    watched: int | None = None  # for so long it ran and got packets; None if it has no heartbeat at all
    not_known: int | None = None
    interfaces: tuple[str, ...] = ()  # only where its host and name are another's too

    @property
    def title(self) -> str:
        return place_of(self.host, self.name) + (f" ({', '.join(self.interfaces)})" if self.interfaces else "")


@dataclass
class Coverage:
    times: Stretch | None = None  # those asked about; where the question is open, as far as the logs reach
    sensors: list[Sensor] = field(default_factory=list)
    cautions: list[Caution] = field(default_factory=list)

    @property
    def is_known(self) -> bool:
        return any(sensor.watched is not None for sensor in self.sensors)


class Health:
    """What the daemons logged about themselves."""

    def __init__(self, index: Index, question: Question, reach: Stretch) -> None:
        """Beyond `reach` a store gives only a few heartbeats, so their lack means nothing there."""
        self._index, self._question = index, question
        self._detectors: _Daemons = {}
        self._embedders: dict[Place, Watch] = {}
        gaps = {}
        for event in index.events(lambda rows: rows["kind"] == HEALTH, index.notes):
            if isinstance(event, Gap):
                gaps[event.time // CUT, event.host, event.daemon] = event
            elif isinstance(event, Heartbeat):
                self._watch_of(event).add(event)
        self._gaps = sorted(gaps.values(), key=lambda gap: (gap.start, gap.time, str(gap)))
        self.routers_gaps = Stretches((gap.start, gap.time) for gap in self._gaps if gap.daemon == "embedder")
        for watch in self._embedders.values():
            for silence in watch.silences(*reach):
                self.routers_gaps.add(*silence)

    def _watch_of(self, beat: Heartbeat) -> Watch:
        place = beat.host, beat.sensor
        if beat.daemon == "embedder":
            return self._embedders.get(place) or self._embedders.setdefault(place, Watch(beat))
        watches = self._detectors.setdefault(place, {})
        return watches.get(beat.interfaces) or watches.setdefault(beat.interfaces, Watch(beat))

    def _all_detectors(self) -> Iterator[Watch]:
        return (watch for watches in self._detectors.values() for watch in watches.values())

    def of_the_logs(self, since: int, until: int) -> Coverage:
        """Just what they lost, for an answer that rests on no sensor."""
        gaps = [gap for gap in self._gaps if since <= gap.time and gap.start <= until]
        cautions = [Caution("lost_records", loss) for loss in self._index.losses]
        cautions += map(_of_gap, gaps[:_MOST_GAPS])
        if others := gaps[_MOST_GAPS:]:
            text = f"the logs have {counted(len(others), 'more gap')}, until {clock(max(gap.time for gap in others))}"
            cautions.append(Caution("log_gap", text))
        return Coverage(cautions=cautions)

    def coverage(self, heard_from: Iterable[Place], now: int) -> Coverage:
        """`heard_from` are the places that have findings in the answer."""
        question = self._question
        coverage = self.of_the_logs(question.since, question.until)
        places = sorted(filter(question.is_at, {*self._detectors, *heard_from}), key=lambda place: place_of(*place))
        times = question.since, question.until
        if self._detectors or self._embedders:
            times = coverage.times = self._times(now)
        for place in places:
            watches = self._detectors.get(place, {})
            for interfaces, watch in sorted(watches.items()):
                sensor = Sensor(*place, *_watched(watch, *times), interfaces if len(watches) > 1 else ())
                coverage.sensors.append(sensor)
                doubts = self._of_detector(watch, *times)
                coverage.cautions += (Caution(kind, f"{sensor.title} {text}", *place) for kind, text in doubts)
            if not watches:
                coverage.sensors.append(Sensor(*place))
        for name in question.sensors:
            if not any(name in place for place in places):
                text = f"no heartbeat or finding here is from a sensor or host named {name}"
                coverage.cautions.append(Caution("no_such_sensor", text, None, name))
        for place in sorted(self._embedders, key=str):
            doubts = _of_embedder(self._embedders[place], *times)
            router = f"the embedder on {place_of(*place)}"
            coverage.cautions += (Caution(kind, f"{router} {text}", *place) for kind, text in doubts)
        return coverage

    def _is_asked(self, rows: Rows) -> NDArray[np.bool_]:
        return np.asarray(is_mark(rows) & (rows["named"] & HOST != 0) & (rows["start"] <= self._question.until))

    @cached_property
    def _marks(self) -> tuple[dict[int, Code], list[int]]:
        """Of those asked about: their codes by their hashes, and the first and the last second in which one began."""
        codes: dict[int, Code] = {}
        met: set[int] = set()
        beginnings: list[int] = []
        for rows in self._index.rows(self._is_asked):
            starts = rows["start"][rows["start"] >= max(self._question.since, 1)]
            beginnings += [int(starts.min()), int(starts.max())] if len(starts) else []
            new = rows.compress(~among("code", list(met))(rows))
            for number, at in zip(*(each.tolist() for each in np.unique(new["code"], True)), strict=True):
                mark = next(self._index.read(new[at : at + 1]), None)
                if isinstance(mark, Mark):
                    met.add(number)
                    codes |= {} if mark.case else {number: mark.code}  # no detector reads a case's
        return codes, [pick(beginnings) // SECOND * SECOND for pick in (min, max) if beginnings]

    def _times(self, now: int) -> Stretch:
        """`--since` alone asks about the time until now. With neither bound, the logs set both."""
        watches = *self._all_detectors(), *self._embedders.values()
        logged = [time for watch in watches for stretch in watch.alive for time in stretch] + self._marks[1]
        since, until = self._question.since, self._question.until
        last = min(until, max(now, *logged)) if since or until < FOREVER else max(logged)
        if now < since and until < FOREVER:  # this host's clock must be behind those of the logs
            last = until
        return since or min(last, *logged), max(since, last)

    def _of_detector(self, watch: Watch, since: int, until: int) -> Iterator[tuple[str, str]]:
        absences = _absences(watch, since, until)
        for cause, wording in _ABSENCES.items():
            if (stretches := absences[cause]) and (cause != NOT_KNOWN or self._matters(stretches, since, until)):
                yield cause, wording.format(_when(stretches))
        if idle := watch.idle(since, until):
            yield "no_packets", f"got no packets {_when(idle)}; check its mirror and its filter"
        for interface in watch.latest.interfaces:
            if idle := watch.idle(since, until, interface):
                yield "no_packets", f"got no packets on {interface} {_when(idle)}; check that mirror"
        if full := watch.full.within(since, until):
            yield "flow_limit", f"left out packets for a full flow table {_when(full)}; raise its `max_flows`"
        yield from self._not_looked_for(watch, self._question.since, self._question.until)
        if drops := watch.drops(since, until):
            yield "capture_drops", f"dropped {counted(drops, 'packet')} in its capture, which can hide a mark"
        yield from _of_clock(watch, since, until)

    def _matters(self, unknown: list[Stretch], since: int, until: int) -> bool:
        """Daemons that are started together give their first heartbeats a moment apart."""
        had_marks = any(first - SECOND < time < last - SECOND for first, last in unknown for time in self._marks[1])
        return had_marks or length(unknown) > min(LATE, (until - since) // 2)

    def _not_looked_for(self, watch: Watch, since: int, until: int) -> Iterator[tuple[str, str]]:
        lacks: dict[tuple[str, str], Stretches] = defaultdict(Stretches)
        for number, code in self._marks[0].items():
            for search, stretches in watch.searches():
                if (lack := _lack(search, code)) and (used := self._in_use.get(number)):
                    for stretch in stretches.within(max(since, used[0]), min(until, used[1])):
                        lacks[lack].add(*stretch)
        return (lack for lack in sorted(lacks) if length(lacks[lack]) > SLACK)  # two daemons never reload as one

    @cached_property
    def _in_use(self) -> dict[int, Stretch]:
        """For each code that some detector lacked, from its first mark that is asked about to its last."""
        searches = {search for watch in self._all_detectors() for search, _ in watch.searches()}
        lacked = [number for number, code in self._marks[0].items() if any(_lack(each, code) for each in searches)]

        def is_lacked(rows: Rows) -> NDArray[np.bool_]:
            return self._is_asked(rows) & among("code", lacked)(rows)

        used: dict[int, Stretch] = {}
        for rows in lasting_into(self._index, self._question.since, self._question.until, is_lacked):
            for number in np.unique(rows["code"]).tolist():
                own = rows.compress(rows["code"] == number)
                first, last = used.get(number, (FOREVER, 0))
                used[number] = min(first, int(own["start"].min())), max(last, int(own["until"].max()))
        return used


def _lack(search: Search, code: Code) -> tuple[str, str] | None:
    """Why such a search cannot find such a mark. One step of a ladder is enough."""
    if code.key_id and search.key_ids is not None and code.key_id not in search.key_ids:
        own = f"key {', '.join(search.key_ids)}" if search.key_ids else "no key"
        return "other_key", f"had {own} while marks were made with key {code.key_id}, so it could not read those"
    if code.hold is not None and search.holds is not None and code.hold not in search.holds:
        return "other_hold", f"did not look for challenges of {format_duration(code.hold)} while those were made"
    for trouble, wording in _CHALLENGE_TROUBLES.items():
        if code.hold is not None and trouble in search.troubles:
            return trouble, f"{wording} at about the time that challenges were made"
    sought = search.steps
    if code.key_id and search.key_steps is not None:
        sought = tuple(step for key_id, step in search.key_steps if key_id == code.key_id)
    if code.steps and sought is not None and not set(code.steps) & set(sought):
        steps = "/".join(map(format_duration, code.steps))
        return "other_step", f"did not look for a step of {steps} while marks were made with it, or not with their key"
    return None


def _absences(watch: Watch, since: int, until: int) -> dict[str, list[Stretch]]:
    absences = defaultdict(list)
    for cause, stretch in watch.absences(since, until):
        absences[cause].append(stretch)
    return absences


def _watched(watch: Watch, since: int, until: int) -> tuple[int, int]:
    """For how long it did, and for how long that is not known."""
    absences = _absences(watch, since, until)
    watched = length(watch.alive.within(since, until)) - length(watch.idle(since, until))
    return watched, length(absences[NOT_KNOWN] + absences[NOT_YET_TOLD])


def _of_embedder(watch: Watch, since: int, until: int) -> Iterator[tuple[str, str]]:
    """Before its first heartbeat it may have been of an older release, which logged its marks all the same."""
    absences = _absences(watch, max(since, min(watch.alive)[0]), until)
    for cause, wording in _ABSENCES.items():
        if length(absences[cause]) > (LATE if cause == STOPPED else 0):  # two daemons never stop as one
            yield cause, wording.format(_when(absences[cause]))
    if drops := watch.drops(since, until):
        yield "queue_drops", f"let {counted(drops, 'packet')} pass unmarked, since its queue was full"
    yield from _of_clock(watch, since, until)


def _of_clock(watch: Watch, since: int, until: int) -> Iterator[tuple[str, str]]:
    if wrong := watch.unsynchronised.within(since, until):
        yield (
            "unsynchronised_clock",
            f"had no synchronised clock {_when(wrong)}; no mark is read if the clocks are apart",
        )


def _of_gap(gap: Gap) -> Caution:
    lost = "events" if gap.events is None else counted(gap.events, "event")
    why = f" ({gap.reason})" if gap.reason else ""
    whose = f"the {gap.daemon} on {place_of(gap.host, None)}"
    return Caution("log_gap", f"{whose} could not log {lost} {_when([(gap.start, gap.time)])}{why}", gap.host)


def _when(stretches: list[Stretch]) -> str:
    between = f"{clock(stretches[0][0])} to {clock(stretches[-1][1])}"
    if len(stretches) == 1:
        return f"from {between}"
    return f"for {roughly(length(stretches))} in {len(stretches):,} spells, from {between}"
