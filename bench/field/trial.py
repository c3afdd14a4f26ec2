"""Runs one row again and again on one site. Two detectors see the same traffic: one has the embedder's log."""

import json
import secrets
import shutil
import tempfile
import time
from dataclasses import asdict, dataclass, replace
from enum import Enum, auto
from pathlib import Path

from ipdmark import Key
from ipdmark._text.units import MILLISECOND, SECOND, format_duration, parse_duration
from lab import daemons
from lab.network import INSIDE
from lab.site import Site
from lab.traffic import Recording

from .messages import unmarked_flows
from .meter import Cost, Meter
from .rows import Row
from .run import FIRST_PORT, Run
from .verdict import Event, Truth, Verdict, judge

_NOTHING = {"name": "field", "destination_port": 9}  # an embedder needs a selector, and no flow meets this one
_GRACE = 15  # seconds beyond the limit after which a run's loads stop by themselves
_REPORTING = 0.5  # seconds that a detector may take to log what it saw within the limit
_POLL = 0.25  # seconds
_LEAST_BUDGET = 100 * MILLISECOND
_BUDGET_ROOM = 16 * MILLISECOND  # above the top step, which gives the default ladder its 400 ms


@dataclass(frozen=True)
class Marking:
    steps: tuple[str, ...] = ("16ms", "96ms", "384ms")
    rule: str = "auto"

    @property
    def top(self) -> int:
        return max(map(parse_duration, self.steps))

    @property
    def budget(self) -> str:
        return format_duration(max(_LEAST_BUDGET, self.top + _BUDGET_ROOM))


class Kind(Enum):
    UNMARKED = auto()  # lasts until its cost is measured
    MARKED = auto()  # until both detectors have read the tag, or have run out of time
    WHOLE_LADDER = auto()  # the same, and until the top rung's cost is measured


@dataclass(frozen=True)
class Outcome:
    marked: bool
    expected: Verdict
    blind: Verdict
    costs: dict[float, Cost]  # by step in seconds, or 0 if unmarked

    @property
    def verdicts(self) -> tuple[Verdict, Verdict]:
        return self.expected, self.blind

    @property
    def failed(self) -> bool:
        """A detector reported wrongly, or missed the tag."""
        return any(each.wrong or each.misnamed or (self.marked and not each.success) for each in self.verdicts)


@dataclass(frozen=True)
class _Record:
    truth: Truth
    seed: int
    meter: Meter
    folder: Path  # with its key, and its capture if there is one


def _findings(detector: daemons.Daemon) -> list[Event]:
    return detector.events("detection") + detector.events("bystander")


class Trial:
    """With `keep`, each run that fails or reports wrongly leaves a folder there."""

    def __init__(self, site: Site, row: Row, marking: Marking, keep: Path | None = None) -> None:
        self._site, self._row, self._marking, self._keep = site, row, marking, keep
        self._passage = row.build(site)
        steps, watched = marking.steps, self._passage.watched
        self._embedder = daemons.embedder(site, [_NOTHING], steps, rule=marking.rule, budget=marking.budget).start()
        expecting = daemons.detector(site, steps, host=watched, expect_log=self._embedder.event_log)
        blind = daemons.detector(site, steps, host=watched, metrics="off")
        for detector in (expecting, blind):
            detector.giving_way().start()
        self._limits = {expecting: row.limit, blind: row.blind_limit}
        self._records: list[_Record] = []

    def run(self, kind: Kind = Kind.MARKED) -> None:
        site, passage = self._site, self._passage
        port, seed = FIRST_PORT + len(self._records), secrets.randbits(31)
        folder = site.folder / f"run-{len(self._records)}"
        folder.mkdir()
        selector = {"name": "field", "source": INSIDE[4], **passage.selector(port)}
        key_id = self._rekey(folder / "key", _NOTHING if kind is Kind.UNMARKED else selector)
        site.reseed(seed)

        with Run(site, port, seed, self._row.blind_limit + _GRACE) as run:
            try:
                watched = passage.watched.lease(run)
                recording = Recording(site, watched, "eth0", "ip", immediate=False) if self._keep else None
                unmarked_flows(run, watched, passage.address)
                passage.start(run)
                truth = Truth(key_id, None, passage.outer_port or port, passage.address, time.time())
                truth = self._attend(run, truth, kind)
            finally:
                run.stop_traffic()
        if recording:
            recording.path.rename(folder / "far.pcap")
        self._records.append(_Record(truth, seed, run.meter, folder))

    def finish(self) -> list[Outcome]:
        """Stops the daemons, which gives every flow its last look, and judges all runs by the whole logs."""
        self._embedder.stop()
        expected, blind = (self._judge(detector, limit) for detector, limit in self._limits.items())
        outcomes = []
        for record, expected_verdict, blind_verdict in zip(self._records, expected, blind, strict=True):
            outcome = Outcome(bool(record.truth.tag), expected_verdict, blind_verdict, record.meter.costs)
            outcomes.append(outcome)
            if self._keep and outcome.failed:
                self._save(self._keep, record, outcome)
        return outcomes

    def _judge(self, detector: daemons.Daemon, limit: int) -> list[Verdict]:
        detector.stop()
        logs = self._embedder.event_log, detector.event_log
        trace = json.loads(self._site.monitor.run(daemons.BIN / "ipdmark", "trace", "--json", *logs).stdout)
        return [judge(record.truth, limit, _findings(detector), trace) for record in self._records]

    def _rekey(self, key_file: Path, selector: daemons.Table) -> str:
        """A detector that is given another key forgets every flow."""
        key = Key.generate()
        key.save(key_file)
        self._embedder.settings["select"] = [selector]
        for daemon in (*self._limits, self._embedder):
            daemon.mark["key_file"] = key_file
            daemon.reload()
        return key.id

    def _attend(self, run: Run, truth: Truth, kind: Kind) -> Truth:
        """Waits for the run's end, and returns the truth with the tag that the embedder gave."""
        while (elapsed := time.time() - truth.start) < self._row.blind_limit + _REPORTING:
            time.sleep(_POLL)
            run.check()
            if kind is Kind.UNMARKED:
                run.meter.enter(0)
                if run.meter.costs:
                    return truth
                continue
            for flow in self._embedder.status()["flows"]:
                if "tag" in flow:
                    truth = replace(truth, tag=flow["tag"])
                    run.meter.enter(flow["step_seconds"])
            climbed = kind is Kind.MARKED or self._marking.top / SECOND in run.meter.costs
            if climbed and elapsed >= self._row.least and self._is_settled(truth, elapsed):
                return truth
        if truth.tag is None:
            raise RuntimeError("the application delivered nothing, or its flow was never marked")
        return truth

    def _is_settled(self, truth: Truth, elapsed: float) -> bool:
        return all(
            elapsed > limit + _REPORTING or any(truth.is_success(event, limit) for event in _findings(detector))
            for detector, limit in self._limits.items()
        )

    def _save(self, keep: Path, record: _Record, outcome: Outcome) -> None:
        verdicts = {"expected": asdict(outcome.expected), "blind": asdict(outcome.blind)}
        facts = {"step": self._marking.steps, "link_seed": record.seed, **asdict(record.truth), **verdicts}
        (record.folder / "run.json").write_text(json.dumps(facts, indent=2) + "\n")
        keep.mkdir(parents=True, exist_ok=True)
        target = tempfile.mkdtemp(prefix=f"{record.folder.name}-", dir=keep)
        shutil.copytree(record.folder, target, dirs_exist_ok=True)
