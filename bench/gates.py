"""The detector under challenges, in simulation: how soon it proves, how seldom it errs, and what that costs."""

import time
from statistics import median

import numpy as np

from ipdmark import Key
from ipdmark._decode.challenge.terms import Challenges
from ipdmark._decode.decoder import Decoder
from ipdmark._decode.expected import Expected, Marked
from ipdmark._decode.findings import Proven
from ipdmark._mark.challenge.gates import Gates
from ipdmark._mark.challenge.release import releases
from ipdmark._mark.challenge.terms import USUAL_HOLD
from ipdmark._text.units import MILLISECOND, SECOND, format_duration

from . import held, unheld
from .channels import EPOCH, STEP
from .flows import as_connections, as_flows
from .held import Scene, Sender, outcome
from .report import Figure, heading, row

_LONG_HOLD = 1500 * MILLISECOND
_RUNS_PER_REPEAT, _LONGEST_RUN = 20, 120  # seconds
_SENDERS: list[tuple[str, Sender]] = [
    ("Small writes, a round trip of 40 ms beyond a relay", held.relayed(40 * MILLISECOND)),
    ("The same, 300 ms", held.relayed(300 * MILLISECOND)),
    ("Typing, 40 ms beyond a relay", held.typed(40 * MILLISECOND)),
    ("20 packets a second among 20 others", held.among(20, 20)),
    ("The same among 100", held.among(20, 100)),
    ("The same among 1,000", held.among(20, 1000)),
]

_UNHELD_FLOWS = 10_000

_CROWDS = (16, 10_000), (256, 500), (256, 10_000)  # challenges, and active flows; the last is past the limits
_CROWD_SECONDS = 20
_PER_HOST = 4  # connections, which are also read together
_MEAN_RATE = 20  # packets a second; the flows' rates spread widely around it


def proofs(repeats: int) -> None:
    runs = _RUNS_PER_REPEAT * repeats
    heading("Traffic", "Hold", "Sighted", "Proven", f"Missed, of {runs}")
    for title, send in _SENDERS:
        for hold in (USUAL_HOLD, _LONG_HOLD):
            scenes = (Scene.of(seed, _LONGEST_RUN, hold) for seed in range(runs))
            sighted, proven, _ = np.array([outcome(scene, send(scene)) for scene in scenes]).T
            medians = (Figure(median(seconds), 1, " s") for seconds in (sighted, proven))
            row(title, format_duration(hold), *medians, np.isinf(proven).sum())


def bound(_: int) -> None:
    heading(f"{_UNHELD_FLOWS:,} flows that are not held, at a bound of {unheld.BOUND}", "Proven", "Sighted")
    for title, case in (unheld.WITHIN_ASSUMPTIONS | unheld.CONTROLS).items():
        row(title, *(f"{count:,}" for count in unheld.reports(case, _UNHELD_FLOWS)))


def cost(repeats: int) -> None:
    """Each challenge has one carrier among the flows. The lattice is read too."""
    heading("Challenges", "Active flows", "Packets a second", "Share of a core", "Proven", "Wrong", "Behind")
    for challenges, flows in _CROWDS:
        rng, key = np.random.default_rng(1), Key(bytes(32))
        counts = 1 + rng.lognormal(np.log(_MEAN_RATE * _CROWD_SECONDS) - 0.5, 1, flows).astype(int)
        times = [np.sort(rng.integers(EPOCH, EPOCH + _CROWD_SECONDS * SECOND, count)) for count in counts]
        per_host = min(_PER_HOST, flows // challenges)
        for tag in range(challenges):
            carrier = tag * per_host
            times[carrier] = releases(Gates(key, tag, USUAL_HOLD), times[carrier]) + 20 * MILLISECOND
        packets = as_connections(as_flows(*times), per_host)
        shares = []
        for _ in range(repeats):
            expected = Expected()
            for tag in range(challenges):
                expected.begin(Marked(None, tag, None, None, USUAL_HOLD), EPOCH)
            decoder = Decoder([(key, STEP)], expected=expected, challenges=Challenges((USUAL_HOLD,)))
            began = time.process_time()
            found = [each for each in decoder.feed(packets) if isinstance(each, Proven)]
            shares.append((time.process_time() - began) / _CROWD_SECONDS)
        right = [each.proof.tag for each in found if int(each.flow.source) == each.proof.tag]
        behind = decoder.challenges and any(decoder.challenges.shed().values())
        rate, share = Figure(len(packets) / _CROWD_SECONDS), Figure(median(shares), 2)
        row(challenges, f"{flows:,}", rate, share, len(set(right)), len(found) - len(right), "yes" if behind else "no")
