"""The embedder's metrics. docs/metrics-and-events.md is the reference, and a test keeps it true."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from prometheus_client import Metric

from ipdmark._daemon.metrics import Families
from ipdmark._units import SECOND

from ._engine import DWELL_BOUNDS, LATENESS_BOUNDS, Counts, Records, Unmarked
from ._firewall import Firewall
from ._marks import Marks

_RHO_BOUNDS = (0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 1.0, 2.0, 10.0)


class Census:
    """What the passes over the flow tables have found."""

    def __init__(self) -> None:
        self.by_rule = Counter(packet=0, burst=0)
        self.rho_counts, self.rho_sum = np.zeros(len(_RHO_BOUNDS) + 1, np.int64), 0.0
        self._this_pass = self.by_rule.copy()

    def add(self, records: Records, step: int, active_since: int) -> None:
        marked = records["selector"] >= 0
        bursting = int(np.count_nonzero(records["bursting"][marked]))
        self._this_pass.update(packet=int(marked.sum()) - bursting, burst=bursting)
        rho = step / (4 * np.maximum(records["mean_gap"][marked & (records["arrival"] >= active_since)], 1))
        self.rho_counts += np.bincount(np.searchsorted(_RHO_BOUNDS, rho), minlength=len(self.rho_counts))
        self.rho_sum += float(rho.sum())

    def finish_pass(self) -> None:
        self.by_rule, self._this_pass = self._this_pass, Counter(packet=0, burst=0)


def unmarked(counts: Counts) -> dict[str, int]:
    return {reason.name.lower(): int(counts.unmarked[reason]) for reason in Unmarked}


def _series(histogram: NDArray[np.int64]) -> tuple[list[int], float]:
    return histogram[:-1].tolist(), int(histogram[-1]) / SECOND


def collect(
    make: Families, counts: Counts, marks: Marks, census: Census, firewall: Firewall | None
) -> Iterator[Metric]:
    settings = marks.setup.settings
    rows = {selector.name: marks.numbers[selector.name] for selector in settings.select}
    dwell = {name: _series(counts.dwell[row]) for name, row in rows.items()}
    flat = counts.flat.tolist()

    packets = {name: sum(buckets) for name, (buckets, _) in dwell.items()}
    yield make.counter("packets", "Packets of the flows that each selector names.", packets, "selector")
    bounds = [bound / SECOND for bound in DWELL_BOUNDS]
    yield make.histogram("dwell_seconds", "The delay scheduled for each of those packets.", bounds, dwell, "selector")
    overflows = {name: int(counts.overflows[row]) for name, row in rows.items()}
    yield make.counter("overflows", "Packets whose gap the budget cut short.", overflows, "selector")
    bounds, lateness = [bound / SECOND for bound in LATENESS_BOUNDS], {"": _series(counts.lateness)}
    yield make.histogram("release_lateness_seconds", "How long after its time a packet was let go.", bounds, lateness)
    yield make.gauge("held_packets", "Packets waiting for their release.", flat[Counts.HELD])
    yield make.gauge("flows", "Marked flows, by the rule that they are under.", dict(census.by_rule), "rule")
    rho = {"": (census.rho_counts.tolist(), census.rho_sum)}
    yield make.histogram("flow_rho", "The load of each active flow, sampled about once a second.", _RHO_BOUNDS, rho)
    yield make.counter("unmarked_packets", "Packets that passed with no mark.", unmarked(counts))
    yield make.counter("lost_packets", "Held packets that the kernel dropped.", {"flushed": flat[Counts.FLUSHED]})
    errors = {"netlink": flat[Counts.ERRORS], "firewall": firewall.failures if firewall else 0}
    yield make.counter("errors", "Failures that the daemon carried on from.", errors)
    yield make.gauge("step_seconds", "The step in use.", marks.setup.policy.step / SECOND)
    yield make.gauge("budget_seconds", "The budget in use.", settings.budget / SECOND)
    if firewall:
        yield make.gauge("firewall_rules_present", "1 while our rules are in place.", firewall.present)
        yield make.counter("firewall_repairs", "Times that our rules had to be put back.", firewall.repairs)
