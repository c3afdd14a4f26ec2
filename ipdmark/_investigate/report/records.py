"""The page's tables of what was done and observed: the rounds, the clocks and the sensors."""

from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

from ..._command.markup import Child, lines, node, table
from ..._text.times import moment_of
from ..._text.units import MILLISECOND, format_duration
from ..._text.words import counted
from ..case.record import Case, Comparison, Detector, Round, Router, Sensor, Station
from . import phrases

_MOST_ROWS = 60
_MOST_NAMED = 4  # addresses or runs of them, in a cell
_BASES = {"round_trips": "round trips from the console", "ntp": "NTP, as both kernels state"}

Row = Sequence[Sequence[Child]]


def _bounded(note: str, headings: Sequence[str], rows: Sequence[Row]) -> list[Element]:
    if not rows:
        return []
    if rows[_MOST_ROWS:]:
        note += f" Only the first {_MOST_ROWS} of {len(rows):,} rows are shown. The case file has them all."
    return [node("div.wide", table(headings, rows[:_MOST_ROWS])), node("p.note", note)]


def rounds(case: Case) -> list[Element]:
    rows = [
        _station(case, number, held, station) for number, held in enumerate(case.rounds, 1) for station in held.stations
    ]
    spent = sum(each.share for held in case.rounds for station in held.stations for each in station.challenges)
    note = f"Times are UTC, on each router's clock. In all, {spent:.1%} of the case's allowance was spent."
    headings = "Round", "Span", "Hold", "Who was held", "Packets", "Share of the allowance"
    return _bounded(note, headings, rows) or [node("p", "Nobody was held.")]


def _station(case: Case, number: int, held: Round, station: Station) -> Row:
    challenges = station.challenges
    hosts = phrases.addresses((str(each.flow.src_ip) for each in challenges), _MOST_NAMED)
    overflows = sum(each.overflows for each in challenges)
    start, end = (moment_of(each).time().isoformat("milliseconds") for each in (station.start, station.end))
    return [
        [f"{number} at {case.routers[station.router].name}"],
        list(lines(f"{start} to {end}", node("small", phrases.seconds(station.end - station.start)))),
        [format_duration(held.hold)],
        list(lines(counted(len(challenges), "host" if held.per == "host" else "connection"), node("small", hosts))),
        [f"{sum(each.held for each in challenges):,}", f", of which {overflows:,} overflowed" if overflows else None],
        [f"{100 * challenges[0].share:.3g}%", " each" if challenges[1:] else None],
    ]


def clocks(case: Case) -> list[Element]:
    pairs: dict[tuple[int, int], list[Comparison]] = {}
    for station in (station for held in case.rounds for station in held.stations):
        for comparison in station.comparisons:
            pairs.setdefault((station.router, comparison.detector), []).append(comparison)
    rows = [
        [
            [case.routers[router].name],
            [case.detectors[detector].name],
            [_range([each.offset for each in comparisons], "+z,.1f")],
            [_range([each.clock_error for each in comparisons], ",.1f")],
            [" and ".join(dict.fromkeys(_BASES[each.basis] for each in comparisons))],
        ]
        for (router, detector), comparisons in pairs.items()
    ]
    note = "Before each round, the offset was measured and added to the detector's times. The bound pays for its error."
    return _bounded(note, ("Router", "Detector", "Offset", "Error", "Known from"), rows)


def _range(durations: Sequence[int], form: str) -> str:
    return " to ".join(dict.fromkeys(f"{each / MILLISECOND:{form}}ms" for each in (min(durations), max(durations))))


def sensors(case: Case) -> list[Element]:
    """Those with a fault come first, so that they are never left out."""
    states = [
        *((each, "router", list(_of_router(each))) for each in case.routers),
        *((each, "detector", list(_of_detector(each))) for each in case.detectors),
    ]
    rows: list[Row] = [
        [[sensor.name], [role], _identity(sensor), list(lines(*_fault(sensor), *health))]
        for sensor, role, health in sorted(states, key=lambda each: not each[0].fault)
    ]
    return _bounded("The counts are for the whole case.", ("Name", "Role", "Host", "Health"), rows)


def _identity(sensor: Sensor) -> list[Child]:
    return list(lines(sensor.host, node("small", f"ipdmark {sensor.version}"))) if sensor.version else ["no answer"]


def _fault(sensor: Sensor) -> Iterator[Child]:
    if sensor.fault:
        yield node("b", f"{'Lost' if sensor.readings else 'Not reached'}: {sensor.fault.cause}")
        yield node("small", sensor.fault.remedy)


def _of_router(router: Router) -> Iterator[Child]:
    if router.readings:
        budget = format_duration(router.challenge_budget)
        yield f"{counted(len(router.senders), 'suspect')} sent. It holds for at most {budget}."
    if router.bypasses:
        yield node("b", f"Packets can skip the hold: {', '.join(dict.fromkeys(router.bypasses))}")
    if router.is_full:
        yield node("b", "It had no room to count every suspect.")


def _of_detector(detector: Detector) -> Iterator[Child]:
    if detector.health:
        last = detector.health[-1]
        where = f" on {', '.join(detector.interfaces[:_MOST_NAMED])}" if detector.interfaces else ""
        others = " and others" if detector.interfaces[_MOST_NAMED:] else ""
        filtered = ", through a filter" if detector.filtered else ""
        yield f"It saw {counted(last.seen, 'packet')}{where}{others}{filtered}, {last.packets:,} of them the target's."
        losses = f"{last.drops:,} dropped, {last.left_out:,} left out, {counted(last.outages, 'outage')}"
        yield node("b" if last.drops or last.left_out or last.outages else "small", losses)
