"""Picks the flows that are long enough to plan for."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from .._mark.embed import as_times
from .._text import checks
from .._text.errors import UsageError
from .gaps import GapStatistics, Times, describe, gaps_of

MIN_GAPS = 62  # 32 bits of tag and 30 of proof: a shorter flow cannot be detected
TRY_A_CHALLENGE = (
    "A challenge needs only a few dozen packets, which may come from many short connections: see `ipdmark investigate`"
)


class LongFlow(NamedTuple):
    name: str
    times: Times
    statistics: GapStatistics


class Flows(NamedTuple):
    long: list[LongFlow]  # the densest first
    short: int  # how many were left out


class _Extent(NamedTuple):
    gaps: int
    first: int
    last: int


def long_flows(flows: Mapping[Any, ArrayLike], min_gaps: int, keep_gaps: tuple[int, int] | None) -> Flows:
    """Only the gaps within `keep_gaps` count, and make the statistics. The times stay whole."""
    if not isinstance(flows, Mapping):
        raise UsageError('flows must map names to packet times, like {"call": times}')
    keep = None if keep_gaps is None else _checked_ends(keep_gaps)
    if checks.whole("min_gaps", min_gaps) < 1:
        raise UsageError("the minimum flow length must be at least 1 gap")
    kept = []
    short: list[_Extent] = []
    for name, given in flows.items():
        times = as_times(given)
        gaps = gaps_of(times, keep)
        if len(gaps) >= min_gaps:
            kept.append(LongFlow(str(name), times, describe(gaps)))
        elif len(times):
            short.append(_Extent(len(gaps), int(times[0]), int(times[-1])))
    if not kept:
        raise UsageError(_why_none(short, min_gaps, filtered=keep is not None))
    kept.sort(key=lambda flow: flow.statistics.mean_gap)
    return Flows(kept, short=len(flows) - len(kept))


def _why_none(flows: list[_Extent], min_gaps: int, filtered: bool) -> str:
    longest = max(flows, default=_Extent(0, 0, 0))
    said = f"the longest flow has {longest.gaps:,} gaps{' after the filter' if filtered else ''}"
    said += f", under the minimum of {min_gaps:,}"
    if longest.gaps >= MIN_GAPS or filtered:
        return f"{said}; lower the minimum{', or widen the filter' if filtered else ''}"
    if _may_go_on(longest, flows):
        said += "; if that flow went on after the capture, a longer one would do"
    return f"{said}. No tag can be read from flows so short. {TRY_A_CHALLENGE}"


def _may_go_on(flow: _Extent, flows: list[_Extent]) -> bool:
    """Whether it lasts for most of the capture. Flows that all start at one time, as a CSV's do, cannot tell."""
    starts = {each.first for each in flows}
    if len(starts) <= 1:
        return len(flows) == 1
    return 2 * (flow.last - flow.first) > max(each.last for each in flows) - min(starts)


def _checked_ends(keep_gaps: tuple[int, int]) -> tuple[int, int]:
    ends = checks.several("keep_gaps", keep_gaps, "(1_000_000, 500_000_000)")
    if len(ends) != 2:
        raise UsageError("keep_gaps must be a pair: the shortest gap to keep, and the longest")
    return checks.duration("keep_gaps", ends[0]), checks.duration("keep_gaps", ends[1])
