"""A plan's caveats, as sentences."""

import math
from collections.abc import Iterator

from .._command.figures import rough
from .._mark.rules import Policy
from .._text.units import MICROSECOND, MINUTE, format_duration
from .flows import TRY_A_CHALLENGE, Flows
from .jitter import TAIL_SAMPLES, MeasuredPath
from .replay import REPLAYED_PACKETS, Forecast
from .route import Route
from .search import LEAST_STEP

_SLOW = 2 * MINUTE  # to read a tag; a challenge takes seconds, or a few dozen packets


def on_route(route: Route, error_rate: float) -> Iterator[str]:
    path = route.path
    if route.is_unknown:
        yield (
            f"Nothing is known of the path, so the forecast assumes {format_duration(path.jitter)} of jitter. Unless a"
            " step is given, the plan is the default ladder. Its top rung is slow to type through, and a flow must"
            " last about a minute to be read on it. With the path's jitter or delays, one small step may do."
        )
    elif not route.jitter_known:
        yield f"The path's jitter is not known, so {format_duration(path.jitter)} is assumed."
    elif not isinstance(path, MeasuredPath):
        if 0 < path.jitter < MICROSECOND:
            yield f"A jitter of {path.jitter} nanoseconds is far less than any network's; check its unit."
    elif not path.jitter:
        yield "The delays do not vary, so the probe's resolution is too coarse to show the jitter."
    elif not path.shows_tail(error_rate):
        yield (
            f"{path.probes:,} delays are too few to show the tail at an error rate of {error_rate:g}, so the"
            f" floor is at least the Gaussian one. Measure {math.ceil(TAIL_SAMPLES / error_rate):,} or more."
        )
    if isinstance(path, MeasuredPath) and path.slow:
        yield _on_slow_probes(path)
    if route.loss:
        yield f"The forecast counts {100 * route.loss:.3g}% loss."
    if route.relay_rtt:
        yield (
            f"The forecast has a relay with {format_duration(route.relay_rtt)} of round trip beyond it, which holds"
            " small packets until the last is acknowledged. One that does not needs no larger step."
        )


def _on_slow_probes(path: MeasuredPath) -> str:
    named = ", ".join(f"reply {place + 1:,} by {rough(beyond)}" for place, beyond in path.slow.items())
    return (
        f"{len(path.slow)} of {path.probes:,} probes came far later than the rest, and the plan leaves that out:"
        f" {named}. A rare stall costs a few symbols at any step. If it is not rare, measure for longer."
    )


def on_lost_probes(lost: int, answered: int) -> str:
    """For a loss that was counted from probes, and not given."""
    return (
        f"{lost:,} of {lost + answered:,} probes were lost. If that was on their"
        " way back, or they were only turned away, give the true share with --loss."
    )


def on_step(policy: Policy, route: Route, error_rate: float, given: bool) -> Iterator[str]:
    floor = route.floor(error_rate)
    if policy.steps[-1] < floor:
        yield "The step is under the floor, so more symbols are wrong than the target allows."
    elif not given and floor < LEAST_STEP == policy.steps[0]:
        yield "The step is 2ms, above the floor, because the embedder's timer adds jitter too."


def on_flows(flows: Flows, forecast: Forecast) -> Iterator[str]:
    if max(len(flow.times) for flow in flows.long) > REPLAYED_PACKETS:
        yield f"Only the first {REPLAYED_PACKETS:,} packets of a flow are replayed."
    if 2 * forecast.detections < forecast.trials:
        return  # `on_failure` speaks
    if (forecast.time_to_detection or 0) > _SLOW:
        yield f"These flows are slow, so a tag takes {rough(forecast.time_to_detection)} to read. {TRY_A_CHALLENGE}."
    elif flows.short > len(flows.long):
        yield f"Most flows are too short for this plan. {TRY_A_CHALLENGE}."


def on_failure(forecast: Forecast, if_expected: Forecast, policies: int) -> str:
    """For a plan whose tag is mostly not read."""
    if forecast.detections:
        said = f"The tag was read in only {forecast.detections} of {forecast.trials} trials, even under this policy."
    else:
        tried = f"any of the {policies} policies tried" if policies > 1 else "this policy"
        said = f"NOTHING HERE WILL WORK: the tag was never read, under {tried}."
    if if_expected.detections > forecast.detections:
        said += f" A detector that expects the tag read it in {if_expected.detections} of {if_expected.trials}."
    else:
        said += " The flows are too short or too bunched, or the path is too poor."
    return f"{said} {TRY_A_CHALLENGE}."
