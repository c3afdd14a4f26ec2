"""What the detector says of simulated carriers, and of simulated flows that only share a queue with one."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from numpy.random import Generator

from ipdmark import Key, Policy, embed
from ipdmark._decode.decoder import Decoder
from ipdmark._decode.expected import Expected
from ipdmark._decode.findings import Bystander, Detected
from ipdmark._mark.rules import Rule
from ipdmark._text.units import MILLISECOND, SECOND

from .channels import EPOCH, Times, lognormal_flow
from .flows import behind_releases, findings, noisy, periodic, through_queue
from .report import heading, row

_TRIALS, _SECONDS = 100, 60
_TAG = 0xC0FFEE42
_BUDGET = 400 * MILLISECOND
_MEGABIT_GAP = 12 * MILLISECOND  # between full packets at 1 Mbit/s
_BULK_GAP = _MEGABIT_GAP // 6
_UPLOAD_RATE = 11  # Mbit/s: about what the field trial's upload keeps of its link at a step of 96 ms
_MARKED, _EVEN = range(2)  # the flows on a shared link
_FULL_PACKET = 600_000  # nanoseconds for 1,500 bytes at 20 Mbit/s
_VOICE_PACKET = 80_000  # the same for 200 bytes
_QUEUE = 50 * MILLISECOND
_NOTHING = "Nothing"
_OUTCOMES = "`detection`", "`detection`, unconfirmed", "`bystander`", "`bystander`, unconfirmed", _NOTHING

Draw = Callable[[Generator, Key, int], Times]  # a flow, given the step


def _carrier(gap: int, rule: Rule, rng: Generator, key: Key, step: int) -> Times:
    arrivals = lognormal_flow(rng, _SECONDS * SECOND // gap, gap)
    return embed(arrivals - arrivals[0] + EPOCH, key, _TAG, Policy(step, _BUDGET, rule)).releases


def _beside(gap: int, which: int, rng: Generator, key: Key, step: int) -> Times:
    """A marked flow and an even one share a link. `which` of them is returned."""
    flows = [_carrier(_BULK_GAP, "burst", rng, key, step), periodic(rng, _SECONDS, gap)]
    return through_queue(flows, [_FULL_PACKET] * 2, _QUEUE)[which]


def _light(rate: int, gap: int, rng: Generator, key: Key, step: int) -> Times:
    """Small, even packets on one link with a marked flow of `rate` Mbit/s."""
    flows = [_carrier(_MEGABIT_GAP // rate, "burst", rng, key, step), periodic(rng, _SECONDS, gap)]
    return through_queue(flows, [_FULL_PACKET, _VOICE_PACKET], _QUEUE)[_EVEN]


def _behind(gap: int, rng: Generator, key: Key, step: int) -> Times:
    return behind_releases(periodic(rng, _SECONDS, gap), _carrier(_BULK_GAP, "burst", rng, key, step))


def _outcome(draw: Draw, step: int, seed: int) -> str:
    """The worst that is said of a bystander, which is also the best that is said of a carrier."""
    rng = np.random.default_rng(seed)
    key = Key(rng.bytes(32))
    decoder = Decoder([(key, step)], expected=Expected([_TAG]))
    found = findings(decoder, noisy(rng, draw(rng, key, step)))
    said = (each for each in found if isinstance(each, Detected | Bystander))
    outcomes = [_NOTHING]
    for finding in said:
        kind = "`detection`" if isinstance(finding, Detected) else "`bystander`"
        outcomes.append(f"{kind}, unconfirmed" if finding.detection.cautions else kind)
    return min(outcomes, key=_OUTCOMES.index)


def _row(title: str, draw: Draw, milliseconds: int) -> None:
    with ProcessPoolExecutor() as pool:
        counts = Counter(pool.map(partial(_outcome, draw, milliseconds * MILLISECOND), range(_TRIALS), chunksize=5))
    row(title, milliseconds, *(counts[outcome] for outcome in _OUTCOMES))


def _light_row(rate: int, gap: int, step: int) -> None:
    _row(f"A packet every {gap} ms, beside {rate} Mbit/s marked", partial(_light, rate, gap * MILLISECOND), step)


def queues(repeats: int) -> None:
    heading("Bystander", "Step, ms", *_OUTCOMES)
    for rate in (4, 16):
        _row(f"{rate} Mbit/s, beside 6 Mbit/s marked", partial(_beside, _MEGABIT_GAP // rate, _EVEN), 96)
    for step, gap in ((16, 8), (16, 20), (96, 10), (96, 20), (96, 24), (96, 30), (96, 48), (384, 20)):
        _light_row(_UPLOAD_RATE, gap, step)
    for rate in (4, 2):
        _light_row(rate, gap=48, step=96)
    for step, gap in ((16, 12), (16, 20), (16, 40), (96, 20), (96, 72), (96, 200), (384, 20)):
        _row(f"A packet every {gap} ms, behind a full link", partial(_behind, gap * MILLISECOND), step)

    heading("Carrier", "Step, ms", *_OUTCOMES)
    for rate in (4, 16):
        _row(f"6 Mbit/s, beside {rate} Mbit/s", partial(_beside, _MEGABIT_GAP // rate, _MARKED), 96)
    for step, gap in ((16, 2), (16, 12), (16, 20), (96, 20), (96, 72), (384, 20)):
        _row(f"A packet every {gap} ms on average", partial(_carrier, gap * MILLISECOND, "auto"), step)
