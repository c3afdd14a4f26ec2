"""Flows that a challenge does not hold, made to look as held as the proof's assumptions allow, or more.

Each flow knows the gates so far, and sends where the next is likeliest to pay. Once a gate has opened, the path moves
the packets that are due near it right up to it, and drops the rest of that period's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ipdmark._decode.challenge.terms import Challenges
from ipdmark._decode.findings import Proven, Sighted
from ipdmark._mark.challenge.gates import Gates
from ipdmark._mark.challenge.release import releases
from ipdmark._mark.challenge.terms import CLOCK_ERROR, HASTENING, USUAL_HOLD, guard_of, window_of
from ipdmark._text.units import MILLISECOND

from .channels import Times
from .flows import findings
from .held import TAG, Scene

BOUND = 0.01
FLOWS_PER_KEY = 20
_SECONDS = 8  # of each flow, in which a carrier is proven several times over at this bound
_FAR_OFF = 60 * MILLISECOND  # an error or a hastening so large that it matters
_BUNCH = 8  # packets, for the bettors that wait for several


def _aimed(scene: Scene, behind: int = 0, hastened: int = 0) -> Times:
    """As stamped by a clock that is `behind`."""
    rng, gates = scene.rng, scene.gates.around(scene.start, scene.end)
    openings, gates = gates[:-1] + guard_of(USUAL_HOLD), gates[1:]
    lowest = rng.choice([0, 0.5, 0.9, 1])  # a later packet is early less often, and so allows a higher stake
    places = rng.uniform(lowest, 1, (rng.choice([1, 1, 2]), len(gates)))
    due = openings + (places * window_of(USUAL_HOLD)).astype(np.int64)
    near = int(rng.choice([2, 20, 120])) * MILLISECOND
    moved = np.maximum(gates + behind, due - hastened)
    seen = np.where(due < gates, due, moved)[due < gates + behind + hastened + near]
    return np.sort(np.repeat([scene.start - USUAL_HOLD, *seen], rng.choice([1, _BUNCH])) - behind)


def _queued(scene: Scene, times: Times) -> Times:
    """Each release fills the link for a while, and all that comes meanwhile leaves together behind it."""
    gates = scene.gates.around(int(times[0]), int(times[-1]))
    drained = gates[gates.searchsorted(times, "right") - 1] + int(scene.rng.choice([3, 30, 120, 250])) * MILLISECOND
    return np.asarray(np.maximum(times, drained))


def _in_worst_queue(scene: Scene) -> Times:
    return _aimed(scene) if scene.rng.random() < 0.5 else _queued(scene, scene.poisson(scene.rng.choice([4, 20, 200])))


def _under_other_challenge(scene: Scene) -> Times:
    """With the same key and hold, and a tag that is one bit away."""
    tag = TAG ^ 1 << int(scene.rng.integers(32))
    return releases(Gates(scene.key, tag, USUAL_HOLD), scene.poisson(scene.rng.choice([4, 20, 200])))


class Case(NamedTuple):
    draw: Callable[[Scene], Times]
    clock_error: int = CLOCK_ERROR  # this and the next as the detector is told
    hastening: int = HASTENING


WITHIN_ASSUMPTIONS = {
    "A worst-case queue": Case(_in_worst_queue),
    "Another host's challenge": Case(_under_other_challenge),
    "A clock 60 ms behind, as stated": Case(lambda scene: _aimed(scene, behind=_FAR_OFF), clock_error=_FAR_OFF),
    "Packets hastened by 60 ms, as stated": Case(lambda scene: _aimed(scene, hastened=_FAR_OFF), hastening=_FAR_OFF),
}
CONTROLS = {
    "The same clock, with 5 ms stated": Case(lambda scene: _aimed(scene, behind=_FAR_OFF)),
    "The same hastening, with 2 ms stated": Case(lambda scene: _aimed(scene, hastened=_FAR_OFF)),
}


class Reports(NamedTuple):
    proven: int
    sighted: int


def reports(case: Case, flows: int) -> Reports:
    """At `BOUND`. The flows of one key share a decoder, and are few enough that each gets a trial."""
    kinds: list[type] = []
    for seed in range(flows // FLOWS_PER_KEY):
        scene = Scene.of(seed, _SECONDS)
        decoder = scene.decoder(Challenges((USUAL_HOLD,), case.clock_error, case.hastening), BOUND)
        kinds += map(type, findings(decoder, *(case.draw(scene) for _ in range(FLOWS_PER_KEY))))
    return Reports(kinds.count(Proven), kinds.count(Sighted))
