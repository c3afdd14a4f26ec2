"""The decoder for one flow's packet times, as the Python API has it."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._flows.flow import PACKET
from .._mark.challenge.terms import CLOCK_ERROR, HASTENING, Challenge
from .._mark.embed import as_times
from .._mark.key import Key
from .._mark.limits import FALSE_ALARM, WINDOW
from .._mark.rules import as_ladder
from .._text import checks
from .._text.units import parse_tag
from .challenge.terms import Challenges
from .decoder import Decoder
from .expected import Expected
from .findings import Detected, Detection, Finding, Proof, Proven


def as_packets(times: ArrayLike) -> NDArray[np.void]:
    """One flow's times as packet records."""
    checked = as_times(times)
    packets = np.zeros(len(checked), PACKET)
    packets["time"] = checked
    return packets


def _findings(decoder: Decoder, times: ArrayLike) -> Iterator[Finding]:
    yield from decoder.feed(as_packets(times))
    yield from decoder.finish()


def decode(
    times: ArrayLike,
    key: Key,
    step: int | Sequence[int],
    *,
    false_alarm: float = FALSE_ALARM,
    window: int = WINDOW,
    first: bool = False,
    expect: Iterable[int] = (),
) -> list[Detection]:
    """The tags that the detector reads from one flow's packet times. With `first`, it stops at one.

    `step` may be a ladder. Tags in `expect` need fewer packets. A bystander gives none.
    """
    marks = [(checks.instance("key", key, Key), as_ladder(step))]
    false_alarm, window = checks.number("false_alarm", false_alarm), checks.duration("window", window)
    expected = Expected(map(parse_tag, checks.several("expect", expect, "[0xC0FFEE42]")))
    detections = []
    for finding in _findings(Decoder(marks, false_alarm, window, max_flows=1, expected=expected), times):
        if isinstance(finding, Detected):
            detections.append(finding.detection)
            if first:
                break
    return detections


def prove(
    times: ArrayLike,
    key: Key,
    tag: int,
    challenge: Challenge,
    *,
    false_alarm: float = FALSE_ALARM,
    clock_error: int = CLOCK_ERROR,
    hastening: int = HASTENING,
) -> Proof | None:
    """The proof that one flow carries or waits on the packets that this challenge held, if its times give one."""
    hold = checks.instance("challenge", challenge, Challenge).hold
    terms = Challenges((hold,), checks.duration("clock_error", clock_error), checks.duration("hastening", hastening))
    decoder = Decoder(
        [(checks.instance("key", key, Key), ())],
        checks.number("false_alarm", false_alarm),
        max_flows=1,
        expected=Expected([parse_tag(tag)]),
        challenges=terms,
    )
    return next((finding.proof for finding in _findings(decoder, times) if isinstance(finding, Proven)), None)
