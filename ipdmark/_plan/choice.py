"""The window for the step, and the policy to run in it."""

from dataclasses import dataclass, field, replace

from .._mark.rules import MAX_STEP, Policy
from .._mark.window import rho
from .._text.errors import UsageError
from .._text.units import MILLISECOND
from . import notes
from .flows import Flows
from .gaps import CEILING_GAPS, GapStatistics
from .replay import Forecast, Replay
from .rounding import round_up
from .route import Route
from .search import DEFAULT_LADDER, LEAST_STEP, Search, ladder_between
from .wishes import Wishes, check_fit

_TRIED_RELAYS = 20 * MILLISECOND, 40 * MILLISECOND, 80 * MILLISECOND  # round trips, as in the field trial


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
    loss: float = 0.0
    relay_rtt: int = 0
    beyond_relays: dict[int, Forecast] = field(default_factory=dict)

    @property
    def works(self) -> bool:
        return self.forecast.detections > 0

    @property
    def window_empty(self) -> bool:
        return self.floor >= self.ceiling


def choose(flows: Flows, route: Route, wishes: Wishes) -> Plan:
    names, times, statistics = zip(*flows.long, strict=True)
    limiting = int(wishes.quantile * (len(names) - 1))
    ceiling = CEILING_GAPS * statistics[limiting].mean_gap
    with_margin = round(ceiling * (1 - wishes.margin))

    replay = Replay(times, route, wishes.expected)
    search = Search(replay, wishes.overflow_rate, wishes.budget, wishes.rule, with_margin, statistics[-1].mean_gap)
    policy = search.best_at(wishes.steps) if wishes.steps else _best_for_route(search, route, wishes)
    forecast, each = replay.forecast(policy)

    said = [
        *notes.on_route(route, wishes.error_rate),
        *notes.on_step(policy, route, wishes.error_rate, given=bool(wishes.steps)),
        *search.notes,
        *notes.on_flows(flows, forecast),
    ]
    if forecast.detections < forecast.trials / 2:
        if_expected = forecast if wishes.expected else replay.forecast_with(policy, route, expected=True)
        said.append(notes.on_failure(forecast, if_expected, len(search.tried)))

    round_trips = _TRIED_RELAYS if len(policy.steps) > 1 and not route.relay_rtt else ()
    return Plan(
        policy=policy,
        forecast=forecast,
        alternatives={other: outcome for other, outcome in search.tried.items() if other != policy},
        jitter=route.path.jitter,
        floor=route.floor(wishes.error_rate),
        ceiling=ceiling,
        ceiling_flow=names[limiting],
        ceiling_with_margin=with_margin,
        pooled_ceiling=_pooled_ceiling(statistics),
        error_rate=route.path.error_rate(policy.steps[0]),
        flows=[
            FlowPlan(name=name, rho=rho(policy.steps[0], gaps.mean_gap), **vars(gaps), **vars(outcome))
            for name, gaps, outcome in zip(names, statistics, each, strict=True)
        ],
        short_flows=flows.short,
        notes=said,
        loss=route.loss,
        relay_rtt=route.relay_rtt,
        beyond_relays={
            trip: replay.forecast_with(policy, replace(route, relay_rtt=trip), wishes.expected) for trip in round_trips
        },
    )


def _pooled_ceiling(flows: tuple[GapStatistics, ...]) -> int:
    """The paper's, from the mean of all flows' gaps."""
    duration = sum(flow.mean_gap * flow.gaps for flow in flows)
    return CEILING_GAPS * duration // sum(flow.gaps for flow in flows)


def _best_for_route(search: Search, route: Route, wishes: Wishes) -> Policy:
    """For when no step is given."""
    floor = route.floor(wishes.error_rate)
    if floor > MAX_STEP:
        raise UsageError("the path's jitter needs a step above the limit of 10s; check its unit")
    step = round_up(max(floor, LEAST_STEP))
    if route.is_unknown:
        search.budget = search.budget or DEFAULT_LADDER.budget
        steps = DEFAULT_LADDER.steps
    elif wishes.ladder:
        before_relay = round_up(max(route.path.floor(wishes.error_rate), LEAST_STEP))
        steps = ladder_between(before_relay, step if route.relay_rtt else DEFAULT_LADDER.steps[-1])
    else:
        check_fit((step,), search.budget, search.rule)
        return search.best_near(step)
    within_budget = tuple(each for each in steps if each <= (search.budget or MAX_STEP)) or steps[:1]
    check_fit(within_budget, search.budget, search.rule)
    return search.best_at(within_budget)
