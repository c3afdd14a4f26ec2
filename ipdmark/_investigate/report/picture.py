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
from ..._text.units import MILLISECOND, format_duration
from ..._text.words import counted
from ..case import verdicts
from ..case.obstacles import in_milliseconds
from ..case.record import Case
from . import phrases
from .scenes import Lane, Scene

STYLE = """
figure { margin: 1.5rem 0; break-inside: avoid }
figcaption { font-size: .85rem; color: #566070 }
.panels { display: grid; grid-template-columns: minmax(0, 7fr) minmax(0, 3fr); gap: 0 2rem; margin: .5rem 0 }
.panel { display: grid; grid-row: span 6; grid-template-rows: subgrid; font-size: .9rem }
.panel > small { margin-top: .4rem }
.panel > div { align-self: end; margin-top: .5rem }
.panel svg { width: 100%; height: 84px; overflow: visible; border-bottom: 1px solid #566070 }
.panel .ticks { position: relative; height: 1.6rem; margin: 0; align-self: start; font-size: .8rem; color: #566070 }
.ticks span { position: absolute; top: 5px; transform: translateX(-50%); white-space: nowrap }
.ticks span::before { content: ""; position: absolute; left: 50%; top: -5px; height: 5px; border-left: 1px solid }
.panel svg svg { overflow: visible }
.gate { stroke: #b25000; stroke-dasharray: 3 3 }
.flag { fill: #b25000; color: #b25000 }
.reach { fill: #fbdfb8; background: #fbdfb8 }
.key .reach { padding: 0 .5em }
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
_REACH_BINS, _THICKER = 64, 1.5  # times the mean rate
_STRIP_TICKS, _FOLD_TICKS = 7, 4  # at most
_MARGIN = 5  # percent of an axis
_TICK_STEPS = [digit * 10**power * MILLISECOND for power in range(7) for digit in (1, 2, 3, 5)]

Counts = NDArray[np.int64]
Reach = tuple[int, int] | None  # from a gate, the time in which the packets of a proven target came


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
    gates: Times
    counts: Counts
    without_bare: Counts
    tallest: int  # the count that fills the lane
    is_computed: bool


def figure(case: Case, scene: Scene) -> Element:
    reach = _reach(case, scene)
    panels = node("div.panels", _strip(scene, reach), _fold(scene, reach))
    return node("figure", node("b", _title(scene)), panels, node("figcaption", *_caption(case, scene, reach)))


def _reach(case: Case, scene: Scene) -> Reach:
    """A proof needs only the first packets after each gate, so this goes on while they come thicker than usual."""
    own, evidence = scene.lanes[0], scene.suspect.evidence
    if not evidence or not evidence.is_proof:
        return None
    guard = guard_of(own.gates.hold)
    later = _Axis(max(evidence.delay, 0), guard // _REACH_BINS, _REACH_BINS)
    gates = _gates(own, scene.start, scene.end)
    counts, _ = _counts(own, gates[:, None] + later.edges)
    usual = len(own.times) * len(gates) * later.step / (scene.end - scene.start)
    excess = np.concatenate([[0], np.cumsum(counts - _THICKER * usual)])
    return -case.comparison_at(scene.place).clock_error, int(later.edges[excess.argmax()])


def _title(scene: Scene) -> str:
    host = scene.suspect.address
    return {
        "proven": f"The target waits for the gates at which the router released {host}, and sends just after them.",
        "seen": f"The target's timing moves with the gates of {host}, but that is no proof: a shared queue can do it.",
        "not_seen": f"The target sends without regard to the gates at which the router released {host}.",
        "inconclusive": f"What was recorded while {host} was held. It decides nothing.",
    }[scene.suspect.verdict]


def _caption(case: Case, scene: Scene, reach: Reach) -> Iterator[Child]:
    own, evidence = scene.lanes[0], scene.suspect.evidence
    yield node("span.key", node("span.flag", "▼"), " a gate")
    yield node("span.key", node("span.packets", "▮"), " the target's packets")
    if own.are_bare.any():
        yield node("span.key", node("span.bare", "▮"), " bare acknowledgements")
    if reach:
        yield node("span.key", node("span.reach"), f" just after a gate: up to {in_milliseconds(reach[1])}")
    yield node("br")
    detector = case.detector_at(scene.place).name
    shown = verdicts.outside(case, evidence) if evidence else f"{case.question.target} at {detector}"
    yield (
        f"The router {scene.suspect.router} held each suspect's packets for up to {phrases.hold_at(case, scene.place)}"
        ", until the next of its gates: secret, random instants. "
        f"Both rows have the same {counted(len(own.times), 'packet')} of {shown}."
    )


def _label(scene: Scene, lane: Lane) -> list[Child]:
    if lane.is_computed:
        return ["For contrast: had they waited for those gates ", node("small", "computed, not observed")]
    if not lane.suspect:
        return ["For contrast: gates that held nobody"]
    opening = "Gates of " if lane is scene.lanes[0] else "For contrast: gates of "
    return [opening, node("b", lane.suspect.address), " ", node("small", lane.suspect.verdict)]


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


def _counts(lane: Lane, edges: Times) -> tuple[Counts, Counts]:
    """Summed over the rows of `edges`: of all packets, and of those that are not bare."""
    every, bare = (np.diff(times.searchsorted(edges)).sum(axis=0) for times in (lane.times, lane.times[lane.are_bare]))
    return every, every - bare


def _strip(scene: Scene, reach: Reach) -> Element:
    start, length = _stretch(scene)
    axis = _Axis(start, length // _STRIP_BINS, _STRIP_BINS)
    lanes = []
    for lane in scene.lanes:
        counts = _counts(lane, axis.edges[None])
        plot = _Plot(_gates(lane, start, axis.end), *counts, int(counts[0].max()), lane.is_computed)
        lanes += [node("div", *_label(scene, lane)), _lane(axis, plot, reach)]
    whole = scene.end - scene.start
    part = f"{phrases.seconds(length)} of the round's" if length < whole else "the round's"
    ticks = [(time, format_duration(time - scene.start)) for time in _ticks(axis, scene.start, _STRIP_TICKS)]
    return _panel(f"As it happened: {part} {phrases.seconds(whole)}", axis, lanes, ticks)


def _fold(scene: Scene, reach: Reach) -> Element:
    """Both lanes have one scale, so that a peak stands out from chance."""
    axis = _around_a_gate(scene, reach)
    gates = [_gates(lane, scene.start, scene.end) for lane in scene.lanes]
    counts = [_counts(lane, own[:, None] + axis.edges) for lane, own in zip(scene.lanes, gates, strict=True)]
    tallest = max(int(every.max()) for every, _ in counts)
    lanes = []
    for lane, own, (every, without_bare) in zip(scene.lanes, gates, counts, strict=True):
        plot = _Plot(np.zeros(1, np.int64), every, without_bare, tallest, lane.is_computed)
        lanes += [node("div", *_share(scene, lane, own, reach)), _lane(axis, plot, reach)]
    ticks = [(time, _lag(time)) for time in _ticks(axis, 0, _FOLD_TICKS)]
    return _panel("All gates of the round, laid over each other", axis, lanes, ticks)


def _around_a_gate(scene: Scene, reach: Reach) -> _Axis:
    """For a proof, it keeps clear of the releases before and after. For a miss, it has every delay that was tried."""
    guard = guard_of(scene.lanes[0].gates.hold)
    searched = scene.suspect.clearance or scene.suspect.evidence
    if reach:
        before, after = max(guard - reach[1], guard // 3), max(guard, reach[1] + guard // 3)
    else:
        before, after = guard, guard + (max(searched.delay, 0) if searched else 0)
    step = (before + after) // _FOLD_BINS
    an_edge = reach[1] if reach else 0
    return _Axis(an_edge - (an_edge + before) // step * step, step, _FOLD_BINS)


def _lag(time: int) -> str:
    return f"{'+' if time > 0 else '−'}{format_duration(abs(time))}" if time else "gate"


def _share(scene: Scene, lane: Lane, gates: Times, reach: Reach) -> list[Child]:
    opening = None if lane is scene.lanes[0] else "For contrast: "
    if not reach or not len(lane.times):
        return [opening, "computed" if lane.is_computed else counted(len(gates), "gate")]
    since, until = (gates.searchsorted(lane.times - each) for each in reach)
    return [opening, node("b", f"{(since > until).mean():.0%}"), None if opening else " of packets just after a gate"]


def _ticks(axis: _Axis, origin: int, most: int) -> Iterator[int]:
    """At round times from the origin, but for those whose label would stick out."""
    step = next(each for each in _TICK_STEPS if axis.end - axis.start <= each * most)
    times = range(axis.start + (origin - axis.start) % step, axis.end, step)
    return (each for each in times if _MARGIN < axis.percent(each) < 100 - _MARGIN)


def _panel(heading: str, axis: _Axis, lanes: Sequence[Element], ticks: Sequence[tuple[int, str]]) -> Element:
    labels = (node("span", text, style=f"left: {axis.percent(time):.2f}%") for time, text in ticks)
    return node("div.panel", node("small", heading), *lanes, node("div.ticks", *labels))


def _lane(axis: _Axis, plot: _Plot, reach: Reach) -> Element:
    drawing = node("svg.computed" if plot.is_computed else "svg", role="img")
    drawing.append(node("title", f"{counted(len(plot.gates), 'gate')} and the packets around, by time"))
    for gate in plot.gates.tolist():
        if reach:
            left, right = (axis.percent(gate + each) for each in reach)
            drawing.append(node("rect.reach", x=f"{left:.2f}%", width=f"{right - left:.2f}%", height="100%"))
        at = f"{axis.percent(gate):.2f}%"
        drawing.append(node("line.gate", x1=at, x2=at, y1="0", y2="100%"))
        drawing.append(node("svg", node("path.flag", d="M-5 0h10l-5 9z"), x=at))
    layers = ("path.bare", plot.counts), ("path.packets", plot.without_bare)
    bars = (node(name, d=_bars(counts, plot.tallest)) for name, counts in layers)
    drawing.append(node("svg", *bars, viewBox=f"0 0 {axis.bins} {_HEIGHT}", preserveAspectRatio="none"))
    return drawing


def _bars(counts: Counts, tallest: int) -> str:
    """One packet is always to be seen."""
    heights = {place: max(_LOWEST, _TALLEST * count / tallest) for place, count in enumerate(counts.tolist()) if count}
    return "".join(f"M{place} {_HEIGHT}v-{height:.0f}h1v{height:.0f}z" for place, height in heights.items())
