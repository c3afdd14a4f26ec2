"""How often `status` and the `undecoded` events name a wrong cause, over seeded flows whose truth is known."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ipdmark import Key, Policy, embed
from ipdmark._decode.api import as_packets
from ipdmark._decode.decoder import Decoder
from ipdmark._decode.findings import FlowState
from ipdmark._mark.rules import Rule
from ipdmark._plan.channel import through_nagle
from ipdmark._text.units import MICROSECOND, MILLISECOND, SECOND

from .channels import STEP, Channel, Times, lognormal_flow, start_time
from .flows import noisy, through_queue
from .report import heading, row

_FLOWS = 30  # of each kind
_TAG = 0xC0FFEE42
_LADDER = 16 * MILLISECOND, 96 * MILLISECOND, 384 * MILLISECOND
_ASKINGS = 40  # of `status`, for each flow
_AMPLE = 600  # packets: several times what a tag needs, so that their number is not what is lacking
_FULL_SIZE = 120 * MICROSECOND  # of a packet at 100 Mbit/s
_NO_CLAIMS = None, "no_grid", "unclear"

Draw = Callable[[Generator, Key], Times]


class Kind(NamedTuple):
    draw: Draw
    truth: str | None = None  # "unmarked", or the one cause that may be named beside too few packets while that is so
    steps: tuple[int, ...] = (STEP,)  # that are looked for
    other_keys: int = 0  # that are looked for too


class Outcome(NamedTuple):
    """Of one flow."""

    wrong: set[str]  # causes that were named at any time, and figures that contradicted the state
    last: str  # its cause at the end, or "decoded"


def _marked(
    rng: Generator, key: Key, packets: int, step: int | tuple[int, ...] = STEP, rule: Rule = "auto", gap: float = 20
) -> Times:
    arrivals = lognormal_flow(rng, packets, int(gap * MILLISECOND))
    return embed(arrivals, key, _TAG, Policy(step, 400 * MILLISECOND, rule)).releases


def _over(channel: Channel, packets: int = 1500) -> Draw:
    return lambda rng, key: channel.carry(rng, _marked(rng, key, packets))


def _on_a_timer(tick: int) -> Draw:
    return lambda rng, key: noisy(rng, np.unique(lognormal_flow(rng, 800, 3 * tick + STEP) // tick) * tick)


def _climbing(rng: Generator, key: Key) -> Times:
    """The detector joins at any time."""
    return Channel(rng.uniform(3, 8), per="packet").carry(
        rng, _marked(rng, key, 3000, _LADDER), int(rng.integers(1500))
    )


def _relayed(step: int | tuple[int, ...], round_trip: int) -> Draw:
    return lambda rng, key: through_nagle(noisy(rng, _marked(rng, key, 2500, step)), round_trip * MILLISECOND)


def _check_in(rng: Generator, key: Key) -> Times:
    return noisy(rng, _marked(rng, key, 11, gap=100))


def _filling_its_link(rng: Generator, key: Key) -> Times:
    sent = _marked(rng, key, 40_000, rule="burst", gap=0.95 * _FULL_SIZE / MILLISECOND)
    return through_queue([sent], [_FULL_SIZE], 100 * MILLISECOND)[0]


def _other_key(rng: Generator) -> Key:
    return Key(rng.bytes(32))


KINDS = {
    "A clean path": Kind(_over(Channel(), 400)),
    "The same, with three other keys read too": Kind(_over(Channel(), 400), other_keys=3),
    "Cut short": Kind(_over(Channel(), 70), "too_few_packets"),
    "A check-in of 11 packets": Kind(_check_in, "too_few_packets"),
    **{f"Δ/σ = {ratio}": Kind(_over(Channel(ratio), 3000), "too_much_jitter") for ratio in (6, 5, 4.5)},
    "Δ/σ = 4, per packet": Kind(_over(Channel(4, per="packet"), 3000), "too_much_jitter"),
    "Δ/σ = 6, cut short": Kind(_over(Channel(6), 600), "too_much_jitter"),
    "Δ/σ = 4.5, Laplace, cut short": Kind(_over(Channel(4.5, noise="laplace"), 1000), "too_much_jitter"),
    **{f"{loss:.0%} loss": Kind(_over(Channel(loss=loss), 3000)) for loss in (0.5, 0.7, 0.85)},
    **{
        f"{loss:.0%} loss, jitter per packet": Kind(_over(Channel(loss=loss, per="packet"), 3000))
        for loss in (0.5, 0.7)
    },
    "200% extra, no jitter": Kind(_over(Channel(1000, extra=2), 250)),
    "40% loss + 40% extra": Kind(_over(Channel(loss=0.4, extra=0.4))),
    "100% extra": Kind(_over(Channel(extra=1), 400)),
    **{
        f"A relay merges packets within {within} ms": Kind(_over(Channel(20, merged=within * MILLISECOND)))
        for within in (15, 30)
    },
    **{f"A relay with a round trip of {trip} ms": Kind(_relayed(STEP, trip)) for trip in (10, 18, 24)},
    "A ladder, joined at any time": Kind(_climbing, steps=_LADDER),
    "A ladder, through a distant relay": Kind(_relayed(_LADDER, 80), steps=_LADDER),
    "Fills its link": Kind(_filling_its_link, "no_gaps"),
    "Another key": Kind(lambda rng, key: noisy(rng, _marked(rng, _other_key(rng), 600)), "wrong_key_or_clock"),
    "Another key, on a slow flow": Kind(
        lambda rng, key: noisy(rng, _marked(rng, _other_key(rng), 600, gap=100)), "wrong_key_or_clock"
    ),
    "Another key, on a ladder": Kind(
        lambda rng, key: noisy(rng, _marked(rng, _other_key(rng), 3000, _LADDER)), "wrong_key_or_clock", _LADDER
    ),
    "A clock 10 s off": Kind(lambda rng, key: noisy(rng, _marked(rng, key, 600)) + 10 * SECOND, "wrong_key_or_clock"),
    **{
        f"A step of {step} ms": Kind(
            lambda rng, key, step=step: noisy(rng, _marked(rng, key, 1000, step * MILLISECOND)),  # type: ignore[misc]
            "other_step",
        )
        for step in (20, 24, 36)
    },
    "Unmarked": Kind(lambda rng, key: lognormal_flow(rng, 3000), "unmarked"),
    "Unmarked, at random": Kind(
        lambda rng, key: start_time(rng) + np.sort(rng.integers(60 * SECOND, size=3000)), "unmarked"
    ),
    **{
        f"Unmarked, on a timer of {tick} ms": Kind(_on_a_timer(tick * MILLISECOND), "unmarked")
        for tick in (6, 10, 12, 18, 30)
    },
}


def _states(kind: Kind, rng: Generator) -> tuple[list[FlowState], bool]:
    """All that is said of one flow, and whether it gave its tag."""
    key = _other_key(rng)
    keys = [*(_other_key(rng) for _ in range(kind.other_keys)), key]
    decoder, packets = Decoder([(each, kind.steps) for each in keys]), as_packets(kind.draw(rng, key))
    states = []
    for part in np.array_split(packets, min(_ASKINGS, len(packets))):
        list(decoder.feed(part))
        states += decoder.flows(1)
    ends = list(decoder.finish())
    decoded = states[-1].tag is not None or any(not isinstance(each, FlowState) for each in ends)
    return states + [each for each in ends if isinstance(each, FlowState)], decoded


def _faults(kind: Kind, state: FlowState, decoded: bool) -> Iterator[str]:
    if state.needed_bits and (state.evidence_bits >= state.needed_bits) != (state.tag is not None):
        yield "bits"
    is_true = state.cause == kind.truth and not (decoded and state.cause == "too_much_jitter")
    is_true |= state.cause == "faint_mark" and kind.truth not in ("unmarked", "wrong_key_or_clock", "other_step")
    is_early = state.cause == "too_few_packets" and (decoded or state.packets < _AMPLE)
    if state.cause not in _NO_CLAIMS and not (is_true or is_early):
        yield str(state.cause)


def outcome(kind: Kind, seed: int) -> Outcome:
    states, decoded = _states(kind, np.random.default_rng([seed, 3]))
    wrong = {fault for state in states for fault in _faults(kind, state, decoded)}
    return Outcome(wrong, "decoded" if decoded else str(states[-1].cause))


def _tally(counts: Counter[str]) -> str:
    return ", ".join(f"{count} `{name}`" for name, count in counts.most_common()) or "none"


def reasons(repeats: int) -> None:
    heading(f"{_FLOWS} flows", "Said at the end", "Said wrongly, at any time")
    misled = 0
    for name, kind in KINDS.items():
        outcomes = [outcome(kind, seed) for seed in range(_FLOWS)]
        misled += sum(bool(each.wrong) for each in outcomes)
        faults = Counter(fault for each in outcomes for fault in each.wrong)
        row(name, _tally(Counter(each.last for each in outcomes)), _tally(faults))
    print(f"\nSomething wrong was said of {misled} of {_FLOWS * len(KINDS):,} flows.")
