"""A scene as a figure: gates and packets on one time axis, and beside that all gates laid over each other.

Packets are counted in bins, so the figure has the same size for any number of them. Only shapes are SVG, which is
stretched to fit; the words are HTML, and stay legible at any width.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from ..._command.markup import Child, node
from ..._mark.challenge.gates import Times
from ..._mark.challenge.terms import guard_of
from ..._text.units import MILLISECOND, SECOND
from ..._text.words import counted
from ..case.obstacles import in_milliseconds
from ..case.record import Case
from . import phrases
from .scenes import Lane, Scene

STYLE = """
figure { margin: 1.5rem 0; break-inside: avoid }
figcaption { font-size: .85rem; color: #566070 }
.panels { display: grid; grid-template-columns: minmax(0, 7fr) minmax(0, 3fr); gap: 0 2rem; margin: .5rem 0 }
.panel { display: grid; grid-row: span 6; grid-template-rows: subgrid; font-size: .9rem }
.panel > div { align-self: end; margin-top: .5rem }
.panel svg { width: 100%; height: 84px; overflow: visible; border-bottom: 1px solid #566070 }
.panel .ticks { position: relative; height: 1.6rem; margin: 0; align-self: start; font-size: .8rem; color: #566070 }
.ticks span { position: absolute; top: 5px; transform: translateX(-50%); white-space: nowrap }
.ticks span::before { content: ""; position: absolute; left: 50%; top: -5px; height: 5px; border-left: 1px solid }
.panel svg svg { overflow: visible }
.gate { stroke: #b25000; stroke-dasharray: 3 3 }
.flag { fill: #b25000; color: #b25000 }
.reach { fill: #fde9cf; background: #fde9cf }
.packets { fill: #1c3f7a; color: #1c3f7a }
.bare { fill: #a9b2c0; color: #a9b2c0 }
.computed .packets { fill: #fff; stroke: #1c3f7a; vector-effect: non-scaling-stroke }
.key { white-space: nowrap; margin-right: 1rem }
@media (max-width: 40rem) { .panels { grid-template-columns: minmax(0, 1fr) } }
"""

_HOLDS_SHOWN = 8, 12, 18, 27  # a dozen gates are grasped at once; for a sparse target there are up to forty
_GATES_WITH_PACKETS = 8  # that make a pattern
_STRETCHES_TRIED = 200
_STRIP_BINS, _FOLD_BINS = 200, 36  # each is wider than a pixel on a phone
_HEIGHT, _TALLEST, _LOWEST = 100, 82, 4  # of a lane, and of its bars; the gates' flags are above those
_MOST_TICKS = 5
_TICK_STEPS = [digit * 10**power * MILLISECOND for power in range(7) for digit in (1, 2, 5)]

Counts = NDArray[np.int64]


class _Axis(NamedTuple):
    start: int
    step: int
    bins: int

    @property
    def end(self) -> int:
        return self.start + self.step * self.bins

    @property
    def edges(self) -> Times:
        return self.start + self.step * np.arange(self.bins + 1)

    def percent(self, time: int) -> float:
        return min(max(100 * (time - self.start) / (self.end - self.start), 0), 100)


class _Plot(NamedTuple):
    label: Sequence[Child]
    gates: Times
    counts: Counts
    without_bare: Counts
    is_computed: bool


def figure(case: Case, scene: Scene) -> Element:
    reach = _reach(case, scene)
    panels = node("div.panels", _strip(scene, reach), _fold(scene, reach))
    return node("figure", node("b", _title(scene)), panels, node("figcaption", *_caption(case, scene, reach)))


def _reach(case: Case, scene: Scene) -> tuple[int, int] | None:
    """Around a gate, the time in which a proof counted packets."""
    if (evidence := scene.suspect.evidence) and evidence.is_proof:
        return -case.comparison_at(scene.place).clock_error, evidence.delay
    return None


def _title(scene: Scene) -> str:
    host = scene.suspect.address
    return {
        "proven": f"The target sends just after the gates at which the router released {host}, and not just before.",
        "seen": f"The target's timing moves with the gates of {host}, but that is no proof: a shared queue can do it.",
        "not_seen": f"The target sends without regard to the gates at which the router released {host}.",
        "inconclusive": f"What was recorded while {host} was held. It decides nothing.",
    }[scene.suspect.verdict]


def _caption(case: Case, scene: Scene, reach: tuple[int, int] | None) -> Iterator[Child]:
    own, evidence = scene.lanes[0], scene.suspect.evidence
    yield node("span.key", node("span.flag", "▼"), " a gate")
    yield node("span.key", node("span.packets", "▮"), " the target's packets")
    if own.are_bare.any():
        yield node("span.key", node("span.bare", "▮"), " bare acknowledgements")
    if reach:
        yield node("span.key", node("span.reach", "░░"), f" up to {in_milliseconds(reach[1])} after")
    yield node("br")
    detector = case.detector_at(scene.place).name
    shown = phrases.outside(case, evidence) if evidence else f"{case.question.target} at {detector}"
    yield (
        f"The router {scene.suspect.router} held each suspect's packets for up to {phrases.hold_at(case, scene.place)}"
        ", until the next of its gates: secret, random instants. "
        f"Both rows have the same {counted(len(own.times), 'packet')} of {shown}."
    )


def _label(lane: Lane) -> list[Child]:
    if lane.is_computed:
        return ["For contrast: what a carrier would have sent ", node("small", "computed, not observed")]
    if not lane.suspect:
        return ["For contrast: gates that held nobody"]
    return ["Gates of ", node("b", lane.suspect.address), " ", node("small", lane.suspect.verdict)]


def _gates(lane: Lane, start: int, end: int) -> Times:
    return lane.gates.around(start, end)[1:-1]


def _stretch(scene: Scene) -> tuple[int, int]:
    """The shortest that has packets enough, and of those the busiest. The gates have no say in that."""
    own = scene.lanes[0]
    hold, whole = own.gates.hold, max(scene.end - scene.start, _STRIP_BINS)
    busy = np.unique(own.times // guard_of(hold)) * guard_of(hold)
    for holds in _HOLDS_SHOWN:
        length = min(holds * hold, whole)
        starts = scene.start + np.linspace(0, whole - length, _STRETCHES_TRIED).astype(np.int64)
        counts = busy.searchsorted(starts + length) - busy.searchsorted(starts)
        if counts.max() >= _GATES_WITH_PACKETS:
            break
    return int(starts[counts.argmax()]), length


def _counts(lane: Lane, edges: Times) -> Iterator[Counts]:
    """Summed over the rows of `edges`: of all packets, and then of those that are not bare."""
    for times in lane.times, lane.times[~lane.are_bare]:
        yield np.diff(times.searchsorted(edges)).sum(axis=0)


def _strip(scene: Scene, reach: tuple[int, int] | None) -> Element:
    start, length = _stretch(scene)
    axis = _Axis(start, length // _STRIP_BINS, _STRIP_BINS)
    plots = [
        _Plot(_label(lane), _gates(lane, start, axis.end), *_counts(lane, axis.edges[None]), lane.is_computed)
        for lane in scene.lanes
    ]
    whole = phrases.seconds(scene.end - scene.start)
    part = f"{phrases.seconds(length)} of the round's {whole}" if length < scene.end - scene.start else None
    ticks = [(time, f"{(time - scene.start) / SECOND:g}s") for time in _ticks(axis, scene.start)]
    return _panel(f"As it happened: {part or f'the whole round of {whole}'}", axis, plots, reach, ticks)


def _fold(scene: Scene, reach: tuple[int, int] | None) -> Element:
    """Gates are at least a guard apart, so that far around one, no other has a say."""
    suspect = scene.suspect
    guard = guard_of(scene.lanes[0].gates.hold)
    searched = suspect.clearance or suspect.evidence
    after = guard if reach or not searched else max(searched.delay, 0) + guard
    step = (guard + after) // _FOLD_BINS
    axis = _Axis(-(guard // step) * step, step, _FOLD_BINS)
    plots = []
    for lane in scene.lanes:
        gates = _gates(lane, scene.start, scene.end + 1)
        counts = _counts(lane, gates[:, None] + axis.edges)
        plots.append(_Plot(_share(lane, gates, reach), np.zeros(1, np.int64), *counts, lane.is_computed))
    ticks = [(time, f"{time // MILLISECOND:+}ms" if time else "gate") for time in _ticks(axis, 0)]
    return _panel("All gates of the round, laid over each other", axis, plots, reach, ticks)


def _share(lane: Lane, gates: Times, reach: tuple[int, int] | None) -> list[Child]:
    if not reach or not len(lane.times):
        return [f"{counted(len(gates), 'gate')}{', computed' if lane.is_computed else ''}"]
    within = int(np.diff(lane.times.searchsorted(gates[:, None] + np.array(reach), "right")).sum())
    return [node("b", f"{within:,} of {len(lane.times):,}"), " just after a gate"]


def _ticks(axis: _Axis, origin: int) -> range:
    step = next(each for each in _TICK_STEPS if axis.end - axis.start <= each * _MOST_TICKS)
    return range(axis.start + (origin - axis.start) % step, axis.end, step)


def _panel(
    heading: str, axis: _Axis, plots: Sequence[_Plot], reach: tuple[int, int] | None, ticks: Sequence[tuple[int, str]]
) -> Element:
    """Its lanes share one scale."""
    tallest = max(1, *(int(each.counts.max()) for each in plots))
    lanes = [part for each in plots for part in (node("div", *each.label), _lane(axis, each, tallest, reach))]
    labels = (node("span", text, style=f"left: {axis.percent(time):.2f}%") for time, text in ticks)
    return node("div.panel", node("small", heading), *lanes, node("div.ticks", *labels))


def _lane(axis: _Axis, plot: _Plot, tallest: int, reach: tuple[int, int] | None) -> Element:
    drawing = node("svg.computed" if plot.is_computed else "svg", role="img")
    drawing.append(node("title", f"{counted(len(plot.gates), 'gate')} and the packets around, by time"))
    for gate in plot.gates.tolist():
        if reach:
            left, right = (axis.percent(gate + each) for each in reach)
            drawing.append(node("rect.reach", x=f"{left:.2f}%", width=f"{right - left:.2f}%", height="100%"))
        at = f"{axis.percent(gate):.2f}%"
        drawing.append(node("line.gate", x1=at, x2=at, y1="0", y2="100%"))
        drawing.append(node("svg", node("path.flag", d="M-5 0h10l-5 9z"), x=at))
    bars = node("path.bare", d=_bars(plot.counts, tallest)), node("path.packets", d=_bars(plot.without_bare, tallest))
    drawing.append(node("svg", *bars, viewBox=f"0 0 {axis.bins} {_HEIGHT}", preserveAspectRatio="none"))
    return drawing


def _bars(counts: Counts, tallest: int) -> str:
    """One packet is always to be seen."""
    heights = {place: max(_LOWEST, _TALLEST * count / tallest) for place, count in enumerate(counts.tolist()) if count}
    return "".join(f"M{place} {_HEIGHT}v-{height:.0f}h1v{height:.0f}z" for place, height in heights.items())
