"""Seeded traffic under a challenge, as a detector sees it, for the benchmarks and the simulation tests."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ipdmark import Key, Proof
from ipdmark._decode.challenge.terms import Challenges
from ipdmark._decode.decoder import Decoder
from ipdmark._decode.expected import Expected, Marked
from ipdmark._decode.findings import Proven, Sighted
from ipdmark._mark.challenge.gates import Gates
from ipdmark._mark.challenge.release import releases
from ipdmark._mark.challenge.terms import USUAL_HOLD
from ipdmark._mark.limits import FALSE_ALARM
from ipdmark._text.units import MILLISECOND, SECOND

from .channels import Times, start_time
from .flows import findings

TAG = 0xC0FFEE42
_JITTER = MILLISECOND  # the mean of what a path adds to its least delay
_LEAD = 2 * SECOND  # for which a flow has gone on before it is challenged


@dataclass(frozen=True)
class Scene:
    """One challenge, with a key of its own, which the router's log tells of."""

    rng: Generator
    key: Key
    gates: Gates
    start: int
    end: int

    @classmethod
    def of(cls, seed: int, seconds: int, hold: int = USUAL_HOLD) -> "Scene":
        rng = np.random.default_rng([seed, 3])
        key, start = Key(rng.bytes(32)), start_time(rng)
        return cls(rng, key, Gates(key, TAG, hold), start, start + seconds * SECOND)

    def decoder(self, terms: Challenges | None = None, false_alarm: float = FALSE_ALARM) -> Decoder:
        expected = Expected()
        expected.begin(Marked(None, TAG, None, None, self.gates.hold), self.start)
        challenges = terms or Challenges((self.gates.hold,))
        return Decoder([(self.key, ())], false_alarm, max_flows=1000, expected=expected, challenges=challenges)

    def poisson(self, rate: float) -> Times:
        first = self.start - _LEAD
        return np.sort(self.rng.integers(first, self.end, self.rng.poisson(rate * (self.end - first) / SECOND)))

    def held(self, arrivals: Times) -> Times:
        return np.concatenate([arrivals[arrivals < self.start], releases(self.gates, arrivals[arrivals >= self.start])])

    def delayed(self, times: Times, delay: int) -> Times:
        return np.maximum.accumulate(times + delay + self.rng.exponential(_JITTER, len(times)).astype(np.int64))


class Traffic(NamedTuple):
    seen: Times
    acts: Times  # when the user did what is counted, such as to press a key


Sender = Callable[[Scene], Traffic]


def _one_way(round_trip: int) -> int:
    """From the router, 10 ms to a relay and then half of the round trip beyond it."""
    return 10 * MILLISECOND + round_trip // 2


def relayed(round_trip: int) -> Sender:
    """Small writes, which a relay under Nagle's rule sends on at most once in each round trip."""

    def send(scene: Scene) -> Traffic:
        writes, sent = scene.poisson(50), [0]
        for time in scene.held(writes).tolist():
            if time >= sent[-1]:
                sent.append(max(time, sent[-1] + round_trip))
        return Traffic(scene.delayed(np.array(sent[1:]), _one_way(round_trip)), writes)

    return send


def typed(round_trip: int) -> Sender:
    """Five keys a second, with a pause of 1 to 4 s after a dozen or so."""

    def send(scene: Scene) -> Traffic:
        rng, count = scene.rng, 5 * (scene.end - scene.start) // SECOND
        gaps = rng.gamma(4, 0.05, count) + (rng.random(count) < 1 / 12) * rng.uniform(1, 4, count)
        keys = scene.start - _LEAD + (gaps.cumsum() * SECOND).astype(np.int64)
        return Traffic(scene.delayed(scene.held(keys), _one_way(round_trip)), keys)

    return send


def checking_in(round_trip: int) -> Sender:
    """Every few seconds, three requests that each wait for the answer to the last."""

    def send(scene: Scene) -> Traffic:
        starts, sent = [scene.start], []
        while (time := starts[-1]) < scene.end:
            for answer in (2 * round_trip, round_trip, round_trip):  # the first has a handshake before it
                sent.append(int(scene.held(np.array([time]))[0]))
                time = sent[-1] + 20 * MILLISECOND + answer
            starts.append(time + int(scene.rng.uniform(2, 4) * SECOND))
        return Traffic(scene.delayed(np.array(sent), _one_way(round_trip)), np.array(starts))

    return send


def among(rate: float, others: float) -> Sender:
    """In a tunnel with other traffic. Both are in packets a second."""

    def send(scene: Scene) -> Traffic:
        own = scene.poisson(rate)
        mixed = np.sort(np.concatenate([scene.held(own), scene.poisson(others)]))
        return Traffic(scene.delayed(mixed, 20 * MILLISECOND), own)

    return send


class Outcome(NamedTuple):
    """From the challenge's start. Each is infinite if it never came."""

    sighted: float  # seconds
    proven: float
    acts: float  # by then


def outcome(scene: Scene, traffic: Traffic) -> Outcome:
    found: dict[type, Proof] = {
        type(each): each.proof for each in findings(scene.decoder(), traffic.seen) if isinstance(each, Proven | Sighted)
    }
    sighted, proven = (found[kind].time if kind in found else np.inf for kind in (Sighted, Proven))
    acts = np.count_nonzero((scene.start <= traffic.acts) & (traffic.acts <= proven)) if Proven in found else np.inf
    return Outcome((sighted - scene.start) / SECOND, (proven - scene.start) / SECOND, float(acts))
