"""The embedder's metrics. docs/metrics-and-events.md is the reference, and a test keeps it true."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from prometheus_client import Metric

from ipdmark._daemon.metrics import Families
from ipdmark._mark.rules import Ladder
from ipdmark._text.units import SECOND, format_duration

from ._engine import DWELL_BOUNDS, FIRST_REQUESTED, LATENESS_BOUNDS, Counts, Records, Unmarked, rho_of, steps_of
from ._engine.worker import Worker
from ._firewall.keeper import Firewall
from ._firewall.lookout import Lookout
from ._firewall.table import OFFLOADED, REDIRECTED, first_packets
from ._marks import Marks
from ._selectors.roster import Roster

_ON_DEMAND = "on_demand"  # one label for all requested selectors, whose names are many and may be addresses
_RHO_BOUNDS = (0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 1.0, 2.0, 10.0)


class Census:
    """What the passes over the flow tables have found."""

    def __init__(self) -> None:
        self.by_rule = Counter(packet=0, burst=0)
        self.by_step = Counter[int]()
        self.rho_counts = np.zeros(len(_RHO_BOUNDS) + 1, np.int64)
        self.rho_sum = 0.0
        self._rules_so_far, self._steps_so_far = self.by_rule.copy(), self.by_step.copy()

    def add(self, records: Records, ladder: Ladder, active_since: int) -> None:
        marked = records[records["selector"] >= 0]
        bursting = int(np.count_nonzero(marked["bursting"]))
        steps = steps_of(marked, ladder)
        self._rules_so_far.update(packet=len(marked) - bursting, burst=bursting)
        self._steps_so_far.update({step: int(np.count_nonzero(steps == step)) for step in ladder})
        rho = rho_of(marked, steps)[marked["arrival"] >= active_since]
        self.rho_counts += np.bincount(np.searchsorted(_RHO_BOUNDS, rho), minlength=len(self.rho_counts))
        self.rho_sum += float(rho.sum())

    def finish_pass(self) -> None:
        self.by_rule, self._rules_so_far = self._rules_so_far, Counter(packet=0, burst=0)
        self.by_step, self._steps_so_far = self._steps_so_far, Counter()


def totals(workers: Sequence[Worker], firewall: Firewall | None, roster: Roster) -> tuple[Counts, Counter[str]]:
    """The engines' counts, and those of our tables' counters."""
    in_kernel = firewall.counts() if firewall else Counter()
    firsts = first_packets(in_kernel)
    rows = max(roster.rows, max(firsts, default=-1) + 1)
    total = Counts(rows)
    for worker in workers:
        total.flat += worker.counts(rows).flat
    for number, packets in firsts.items():
        total.dwell[number, 0] += packets
        total.unmarked[Unmarked.NEW_FLOW] += packets
    return total, in_kernel


def unmarked(counts: Counts, in_kernel: Counter[str]) -> dict[str, int]:
    reasons = {reason.name.lower(): int(counts.unmarked[reason]) for reason in Unmarked}
    return reasons | {"redirected": in_kernel[REDIRECTED]}


def _series(histogram: NDArray[np.int64]) -> tuple[list[int], float]:
    return histogram[:-1].tolist(), int(histogram[-1]) / SECOND


def collect(
    make: Families,
    counts: Counts,
    in_kernel: Counter[str],
    marks: Marks,
    census: Census,
    challenges: int,
    firewall: Firewall | None,
    lookout: Lookout,
) -> Iterator[Metric]:
    settings = marks.setup.settings
    rows = {selector.name: [number] for number, selector in marks.roster.configured.items()}
    rows[_ON_DEMAND] = [*rows.get(_ON_DEMAND, ()), *range(FIRST_REQUESTED, len(counts.dwell))]
    rows = {name: numbers for name, numbers in rows.items() if numbers or not settings.select}
    dwell = {name: _series(counts.dwell[numbers].sum(axis=0)) for name, numbers in rows.items()}
    flat = counts.flat.tolist()

    packets = {name: sum(buckets) for name, (buckets, _) in dwell.items()}
    yield make.counter("packets", "Packets of the flows that each selector names.", packets, "selector")
    bounds = [bound / SECOND for bound in DWELL_BOUNDS]
    yield make.histogram("dwell_seconds", "The delay scheduled for each of those packets.", bounds, dwell, "selector")
    overflows = {name: int(counts.overflows[numbers].sum()) for name, numbers in rows.items()}
    yield make.counter(
        "overflows", "Packets whose gap the budget cut short, or that left before their gate.", overflows, "selector"
    )
    bounds = [bound / SECOND for bound in LATENESS_BOUNDS]
    lateness = {"": _series(counts.lateness)}
    yield make.histogram("release_lateness_seconds", "How long after its time a packet was let go.", bounds, lateness)
    yield make.gauge("on_demand_selectors", "Selectors that `ipdmark select` has added.", len(marks.roster.requested))
    yield make.gauge("held_packets", "Packets waiting for their release.", flat[Counts.HELD])
    yield make.gauge("flows", "Marked flows, by the rule that they are under.", dict(census.by_rule), "rule")
    yield make.gauge("challenges", "Challenges that have begun and not ended.", challenges)
    by_step = {format_duration(step): census.by_step[step] for step in marks.setup.steps}
    yield make.gauge("rung_flows", "Marked flows, by the step that they are on.", by_step, "step")
    rho = {"": (census.rho_counts.tolist(), census.rho_sum)}
    yield make.histogram("flow_rho", "The load of each active flow, sampled about once a second.", _RHO_BOUNDS, rho)
    yield make.counter("unmarked_packets", "Packets that passed with no mark.", unmarked(counts, in_kernel))
    yield make.counter("lost_packets", "Held packets that the kernel dropped.", {"flushed": flat[Counts.FLUSHED]})
    yield make.counter("maybe_reordered_packets", "Packets held while a base chain was added.", lookout.exposed)
    errors = {"netlink": flat[Counts.ERRORS], "firewall": firewall.failures if firewall else 0}
    yield make.counter("errors", "Failures that the daemon carried on from.", errors)
    if steps := marks.setup.steps:
        yield make.gauge("step_seconds", "The step in use, or a ladder's smallest.", steps[0] / SECOND)
    yield make.gauge("budget_seconds", "The budget in use.", settings.budget / SECOND)
    yield make.gauge("challenge_budget_seconds", "The longest hold allowed.", settings.challenge_budget / SECOND)
    if firewall:
        yield make.counter("offloaded_flows", "Selected flows that a flowtable took from us.", in_kernel[OFFLOADED])
        yield make.gauge("firewall_rules_present", "1 while our rules are in place.", firewall.present)
        yield make.counter("firewall_repairs", "Times that our rules had to be put back.", firewall.repairs)
