"""The window for the step, and the policy to run in it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from .._embed import as_times
from .._errors import UsageError
from .._rules import MAX_STEP, RULES, Policy, Rule, check_step
from .._units import MILLISECOND, format_duration
from .gaps import GapStatistics, describe, gaps_of
from .jitter import GaussianPath, MeasuredPath, Path
from .replay import MAX_BUDGET, Forecast, Replay, Times, round_up

MIN_GAPS = 62  # 32 bits of tag and 30 of proof: a shorter flow cannot be detected
LEAST_STEP = 2 * MILLISECOND  # a release timer is late by a tenth of a millisecond or two, which is jitter
_USUAL_BUDGET = 100 * MILLISECOND
_AUTO_BURSTS_ABOVE = 0.8


@dataclass(frozen=True)
class FlowPlan(Forecast, GapStatistics):
    """One flow's gaps, and what the plan's policy does to it."""

    name: str
    rho: float


@dataclass(frozen=True)
class Plan:
    """docs/python.md describes each field."""

    policy: Policy
    forecast: Forecast
    alternatives: dict[Policy, Forecast]
    jitter: int
    floor: int
    ceiling: int
    ceiling_flow: str
    ceiling_with_margin: int
    pooled_ceiling: int
    error_rate: float
    flows: list[FlowPlan]
    short_flows: int
    notes: list[str]

    @property
    def window_empty(self) -> bool:
        return self.floor >= self.ceiling


def plan(
    flows: Mapping[Any, ArrayLike],
    *,
    jitter: int | None = None,
    delays: ArrayLike | None = None,
    delay_times: ArrayLike | None = None,
    error_rate: float = 0.01,
    overflow_rate: float = 0.001,
    quantile: float = 0.0,
    margin: float = 0.2,
    min_gaps: int = MIN_GAPS,
    keep_gaps: tuple[int, int] | None = None,
    step: int | None = None,
    budget: int | None = None,
    rule: Rule | None = None,
) -> Plan:
    """Recommends a policy for flows, given as packet times by name, on a path with `jitter` or `delays`.

    Whichever of `step`, `budget` and `rule` is given is kept. `keep_gaps` filters the statistics and the
    ceiling only: the replay has every packet, as the embedder does.
    """
    check_targets(error_rate, overflow_rate, quantile, margin)
    check_given(step, budget, rule)
    path = path_of(jitter, delays, delay_times)
    names, times, statistics = zip(*_long_flows(flows, min_gaps, keep_gaps), strict=True)

    limiting = int(quantile * (len(names) - 1))
    floor, ceiling = path.floor(error_rate), 4 * statistics[limiting].mean_gap
    with_margin = round(ceiling * (1 - margin))
    pooled = 4 * sum(flow.mean_gap * flow.gaps for flow in statistics) // sum(flow.gaps for flow in statistics)
    notes = _path_notes(path, error_rate)
    if step is None:
        if floor > MAX_STEP:
            raise UsageError("the path's jitter needs a step above the limit of 10s; check its unit")
        step = round_up(max(floor, LEAST_STEP))
        if floor < LEAST_STEP:
            notes.append("The step is 2ms, above the floor, because the embedder's timer adds jitter too.")
        check_given(step, budget, rule)
    elif step < floor:
        notes.append("The step is under the floor, so more symbols are wrong than the target allows.")

    replay = Replay(times, path)
    needed = replay.budget_for(step, overflow_rate)
    rhos = [step / (4 * flow.mean_gap) if flow.mean_gap else math.inf for flow in statistics]
    tolerable = budget or tolerable_budget(step)
    budgets: dict[Rule, int] = {
        "packet": budget or needed or tolerable,
        "burst": budget or round_up(step),
        "auto": budget or min(needed or tolerable, tolerable),
    }
    suffices = needed is not None and needed <= tolerable
    rules = [rule] if rule else [other for other in RULES if other == "packet" or budgets[other] >= step]
    if needed is None and budget is None and "packet" in rules:
        notes.append("Under the packet rule no budget up to 10s keeps every flow within the overflow target.")
    if len(rules) == 1:
        rule = rules[0]
    elif step <= with_margin and suffices:
        rule = "packet"
    else:
        rule = "auto" if min(rhos) < _AUTO_BURSTS_ABOVE else "burst"
        if needed and not suffices:
            notes.append(
                f"The packet rule would need a budget of {format_duration(needed)} to keep every flow within"
                f" the overflow target, so the plan takes {rule}."
            )

    policy = Policy(step, budgets[rule], rule)
    forecast, each = replay.forecast(policy)
    others = [Policy(step, budgets[other], other) for other in rules if other != rule]
    return Plan(
        policy=policy,
        forecast=forecast,
        alternatives={other: replay.forecast(other)[0] for other in others},
        jitter=path.jitter,
        floor=floor,
        ceiling=ceiling,
        ceiling_flow=names[limiting],
        ceiling_with_margin=with_margin,
        pooled_ceiling=pooled,
        error_rate=path.error_rate(step),
        flows=[
            FlowPlan(name=name, rho=rho, **vars(gaps), **vars(outcome))
            for name, rho, gaps, outcome in zip(names, rhos, statistics, each, strict=True)
        ],
        short_flows=len(flows) - len(names),
        notes=notes,
    )


def tolerable_budget(step: int) -> int:
    """The most that a recommendation asks for."""
    return round_up(max(_USUAL_BUDGET, 4 * step))


def path_of(jitter: int | None, delays: ArrayLike | None, delay_times: ArrayLike | None) -> Path:
    if jitter is not None and delays is None and delay_times is None:
        return GaussianPath(jitter)
    if delays is not None and jitter is None:
        return MeasuredPath(delays, delay_times)
    raise UsageError("give either the path's jitter or its measured delays")


def check_targets(error_rate: float, overflow_rate: float, quantile: float, margin: float) -> None:
    if not 1e-12 <= error_rate <= 0.25:
        raise UsageError("the target error rate must be from 1e-12 to 0.25")
    for name, share in ("target overflow rate", overflow_rate), ("quantile", quantile), ("margin", margin):
        if not 0 <= share < 1:
            raise UsageError(f"the {name} must be at least 0 and under 1")


def check_given(step: int | None, budget: int | None, rule: Rule | None) -> None:
    """Refuses the parts of a policy that no daemon would accept."""
    if budget is not None and not 0 < budget <= MAX_BUDGET:
        raise UsageError("the budget must be above zero and at most 10s")
    if step is not None:
        Policy(check_step(step), budget, rule or "packet")


def _long_flows(
    flows: Mapping[Any, ArrayLike], min_gaps: int, keep: tuple[int, int] | None
) -> list[tuple[str, Times, GapStatistics]]:
    """The flows with enough gaps, the densest first."""
    if not isinstance(flows, Mapping):
        raise UsageError('flows must map names to packet times, like {"call": times}')
    if min_gaps < 1:
        raise UsageError("the minimum flow length must be at least 1 gap")
    kept, longest = [], 0
    for name, given in flows.items():
        times = as_times(given)
        gaps = gaps_of(times, keep)
        longest = max(longest, len(gaps))
        if len(gaps) >= min_gaps:
            kept.append((str(name), times, describe(gaps)))
    if not kept:
        raise UsageError(
            f"the longest flow has {longest:,} gaps{' after the filter' if keep else ''}, under the minimum"
            f" of {min_gaps:,}; capture for longer or lower the minimum"
        )
    return sorted(kept, key=lambda flow: flow[2].mean_gap)


def _path_notes(path: Path, error_rate: float) -> list[str]:
    if isinstance(path, GaussianPath):
        return []
    if not path.jitter:
        return ["The delays do not vary, so the probe's resolution is too coarse to show the jitter."]
    if path.shows_tail(error_rate):
        return []
    return [
        f"{path.probes:,} delays are too few to show the tail at an error rate of {error_rate:g}, so the"
        f" floor is at least the Gaussian one. Measure {math.ceil(10 / error_rate):,} or more."
    ]
