"""The detector's metrics. docs/metrics-and-events.md is the reference, and a test keeps it true."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
from prometheus_client import Metric

from ipdmark._capture.skips import CLOSED_TUNNELS, Skips
from ipdmark._daemon.metrics import Families
from ipdmark._decode.findings import Detected, Finding, FlowState, Proven, Tally
from ipdmark._text.advice import ADVICE
from ipdmark._text.units import SECOND

from ._reports import kind_of

SHED_CHALLENGE_WORK = "history", "pairs", "trials"
_SKIP_REASONS = "fragment", "truncated", "not_ip", "flow_limit", "duplicate", *CLOSED_TUNNELS
_BOUNDS = {
    "jitter": (0.00005, 0.0001, 0.00025, 0.0005, 0.001, 0.0015, 0.002, 0.004, 0.008, 0.016, 0.032),
    "seconds": (0.5, 1, 2, 4, 8, 15, 30, 60, 120, 300, 900),
    "packets_needed": (100, 125, 150, 200, 300, 500, 1000, 2000, 5000, 20000),
}


class Figures:
    """One worker's counts. A histogram is kept among them as `name`, `name 0`, `name 1` and so on."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.skips = Skips()
        self.clock_offset = 0
        self.clock_turn = 0  # the turn of the loop in which that was measured

    def add(self, finding: Finding) -> None:
        if isinstance(finding, FlowState):
            self.counts[str(finding.cause)] += 1
        self.counts[kind_of(finding)] += 1
        if isinstance(finding, Detected | Proven):
            evidence = finding.detection if isinstance(finding, Detected) else finding.proof
            self._observe("seconds", [evidence.time - evidence.start], SECOND)
            self._observe("packets_needed", [evidence.packets], 1)

    def measure(self, tally: Tally) -> None:
        """Takes the tally's samples out of it."""
        if tally.jitters:
            self._observe("jitter", tally.jitters, SECOND)
            self.clock_offset = max(tally.clock_offsets, key=abs)
            self.clock_turn = self.counts["turns"]
        tally.jitters.clear()
        tally.clock_offsets.clear()

    def _observe(self, name: str, values: Sequence[int], unit: int) -> None:
        self.counts.update(f"{name} {bucket}" for bucket in np.searchsorted(_BOUNDS[name], np.divide(values, unit)))
        self.counts[name] += sum(values)


def total(workers: Sequence[Figures]) -> Counter[str]:
    return reduce(Counter.__add__, (figures.counts for figures in workers), Counter())


def total_skips(workers: Sequence[Figures]) -> Skips:
    skips = Skips()
    for figures in workers:
        skips.update(figures.skips)
    return skips


def collect(make: Families, workers: Sequence[Figures], window: int) -> Iterator[Metric]:
    counts = total(workers)

    def by(*names: str) -> dict[str, int]:
        return {name: counts[name] for name in names}

    def histogram(name: str, text: str, kept_as: str, unit: int) -> Metric:
        bounds = _BOUNDS[kept_as]
        buckets = [counts[f"{kept_as} {bucket}"] for bucket in range(len(bounds) + 1)]
        return make.histogram(name, text, bounds, {"": (buckets, counts[kept_as] / unit)})

    yield make.counter("packets", "Packets captured, each counted once.", counts["packets"])
    reasons = total_skips(workers).reasons
    skipped = {reason: reasons[reason] for reason in _SKIP_REASONS}
    yield make.counter("skipped_packets", "Captured packets that were left out.", skipped)
    yield make.counter("capture_drops", "Packets that the kernel dropped because the ring was full.", counts["drops"])
    states = by("screening", "searching", "decoded")
    yield make.gauge("flows", "Flows in the table, by how far they have come.", states, "state")
    yield make.counter("evicted_flows", "Flows forgotten early to make room.", counts["evicted"])
    yield make.counter("looks", "Searches for a tag.", counts["looks"])
    yield make.counter("shed_looks", "Searches left out to bound the work.", by("flow_credit", "behind"))
    yield make.counter("detections", "Tags reported.", counts["detection"])
    yield make.counter("bystanders", "Flows that showed a tag only by sharing a queue.", counts["bystander"])
    yield make.counter("sightings", "Flows whose timing depends on a challenge's gates.", counts["sighting"])
    first = workers[0].counts  # each worker reads the same logs
    yield make.gauge("expected_tags", "Fixed tags, and logged marks that have not ended.", first["expected"])
    on_air = {"read": first["challenges"], "unread": first["unread_challenges"]}
    yield make.gauge("challenges", "Challenges that are known to be on the air.", on_air, "state")
    left_out = by(*SHED_CHALLENGE_WORK)
    yield make.counter("shed_challenge_work", "Work on challenges left out for lack of room.", left_out)
    yield make.gauge("unreadable_logs", "Files of `expect_log` that cannot be read just now.", first["unreadable"])
    yield make.counter("undecoded_flows", "Flows that showed the grid and ended with no tag.", by(*ADVICE), "cause")
    yield make.counter("symbols", "Hard decisions checked against a decoded tag.", counts["symbols"])
    yield make.counter("symbol_errors", "Those that were wrong.", counts["symbol_errors"])
    yield histogram("jitter_seconds", "The noise on the gaps of decoded flows.", "jitter", SECOND)
    yield histogram("time_to_detection_seconds", "From a tag's first evidence to its report.", "seconds", SECOND)
    yield histogram("packets_to_detection", "Packets of a flow seen by the time of its report.", "packets_needed", 1)
    offset = max(workers, key=lambda figures: figures.clock_turn).clock_offset / SECOND
    yield make.gauge("clock_offset_seconds", "The largest of the latest clock offsets, path delay included.", offset)
    yield make.gauge("window_seconds", "The clock offset beyond which nothing decodes.", window / SECOND)
    yield make.counter("errors", "Failures that the daemon carried on from.", by("link_down"))
