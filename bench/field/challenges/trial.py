"""Runs one row again and again on one site. The application is under way before its host is challenged."""

import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple, TypeVar

from lab.host import wait_for
from lab.network import INSIDE, NEIGHBOUR
from lab.site import Site

from ..messages import unmarked_flows
from ..run import FIRST_PORT, Act, Run
from ..verdict import Truth, time_of
from .operator import Operator
from .rows import Row
from .verdict import Outcome, judge

T = TypeVar("T")

_WARM_UP = 1  # seconds from the first delivery to the challenge
_REPORTING = 2  # seconds that a detector may take to log what it saw within the limit: it waits out the reach
_POLL = 0.2  # seconds


class _Record(NamedTuple):
    truth: Truth
    seed: int
    acts: list[Act]
    lost: int | None


def _await(run: Run, condition: Callable[[], T | None], what: str) -> T:
    def checked() -> T | None:
        run.check()
        return condition()

    return wait_for(checked, what)


class ChallengeTrial:
    def __init__(self, site: Site, row: Row, keep: Path | None = None) -> None:
        site.inside.configure("eth0", f"{NEIGHBOUR}/24")
        self._row, self._passage = row, row.build(site)
        self._operator = Operator(site, self._passage.watched, row.hold, keep)
        self._records: list[_Record] = []

    def run(self, seed: int) -> None:
        operator, passage = self._operator, self._passage
        with operator.run(FIRST_PORT + len(self._records), seed, self._row.limit, NEIGHBOUR) as run:
            unmarked_flows(run, passage.watched.lease(run), passage.address)
            passage.start(run)
            _await(run, lambda: run.meter.flowing, "the application's first delivery")
            run.pause(_WARM_UP)
            asked = time.time()
            operator.challenge(INSIDE[4])
            (start,) = _await(run, lambda: operator.starts(operator.key_id), "the challenge's start")
            tag, port = start["mark_start"]["tag"], passage.outer_port or run.port
            truth = Truth(operator.key_id, tag, port, passage.address, time_of(start))
            self._await_proof(run, truth)
        self._records.append(_Record(truth, seed, [act for act in run.acts if act.end >= asked], run.lost))

    def _await_proof(self, run: Run, truth: Truth) -> None:
        limit = self._row.limit
        while time.time() < truth.start + limit + _REPORTING and run.pause(_POLL):
            run.check()
            if judge(truth, limit, self._operator.findings(truth.key_id)).proven:
                return

    def finish(self) -> list[Outcome]:
        """Stops the daemons, and judges all runs by the whole logs."""
        self._operator.stop()
        outcomes = []
        for truth, seed, acts, lost in self._records:
            outcome = judge(truth, self._row.limit, self._operator.findings(truth.key_id), acts, lost)
            outcomes.append(outcome)
            times = [act.start for act in acts]
            self._operator.save(truth.key_id, {"seed": seed, **asdict(truth), **asdict(outcome), "acts": times})
        return outcomes
