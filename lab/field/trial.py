"""Runs one row again and again on one site, with one pair of daemons."""

import json
import secrets
import shutil
import tempfile
import time
from dataclasses import asdict, dataclass
from pathlib import Path

from ipdmark import Key
from ipdmark._units import format_tag

from .. import daemons
from ..network import INSIDE, MONITOR
from ..traffic import Recording
from .messages import bystanders
from .rows import Row
from .run import Meter, Run
from .site import FAR, Site
from .verdict import Truth, Verdict, judge

MAX_RUNS = 4000  # marked ones. Every run has a port, and its other flows have ports 5,000 apart
_FIRST_PORT = 10_000
_NOTHING = {"name": "field", "destination_port": 9}  # an embedder needs a selector, and no flow meets this one
_GRACE = 15  # seconds beyond the limit after which a run's loads stop by themselves
_REPORTING = 0.3  # seconds that the detector may take to log what it saw within the limit


@dataclass(frozen=True)
class Marking:
    step: str = "16ms"
    rule: str = "auto"


@dataclass(frozen=True)
class Outcome:
    verdict: Verdict
    round_trips: list[float]  # seconds
    bits_per_second: float


@dataclass(frozen=True)
class _Record:
    truth: Truth
    seed: int
    meter: Meter
    folder: Path  # with its key, and its capture if there is one


class Trial:
    """With `keep`, each run that fails, reports wrongly or needs over half its limit leaves a folder there."""

    def __init__(self, site: Site, row: Row, marking: Marking, keep: Path | None = None) -> None:
        self._step = marking.step
        self._site, self._row, self._keep = site, row, keep
        self._passage = row.build(site)
        self._address = FAR if self._passage.watched == "far" else MONITOR[4]
        self._embedder = daemons.embedder(site, [_NOTHING], marking.step, rule=marking.rule).start()
        self._detector = daemons.detector(site, marking.step, host=getattr(site, self._passage.watched)).start()
        self._records: list[_Record] = []

    def run(self, marked: bool = True) -> None:
        """Lasts until the cost is measured and, if it is marked, until the tag is read or the limit is reached."""
        site, passage, limit = self._site, self._passage, self._row.limit
        port, seed = _FIRST_PORT + len(self._records), secrets.randbits(31)
        tag = format_tag(secrets.randbits(32)) if marked else None
        folder = site.folder / f"run-{len(self._records)}"
        folder.mkdir()
        key_id = self._rekey(folder / "key", port, tag)
        site.reseed(seed)

        with Run(site, port, seed, limit + _GRACE) as run:
            try:
                watched = getattr(run, passage.watched)
                recording = Recording(site, watched, "eth0", "ip") if self._keep else None
                bystanders(run, watched, self._address)
                passage.start(run)
                truth = Truth(key_id, tag, port, passage.outer_port or port, self._address, time.time(), limit)
                self._await_end(run, truth)
            finally:
                run.stop_traffic()
        if recording:
            recording.path.rename(folder / "far.pcap")
        self._records.append(_Record(truth, seed, run.meter, folder))

    def finish(self) -> list[Outcome]:
        """Stops the daemons, which gives every flow its last look, and judges all runs by the whole logs."""
        self._embedder.stop()
        self._detector.stop()
        logs = self._embedder.event_log, self._detector.event_log
        trace = json.loads(self._site.monitor.run(daemons.BIN / "ipdmark", "trace", "--json", *logs).stdout)
        detections, outcomes = self._detector.events("detection"), []
        for record in self._records:
            verdict = judge(record.truth, detections, trace)
            outcomes.append(Outcome(verdict, record.meter.round_trips, record.meter.bits_per_second))
            slow = verdict.tag and (verdict.seconds is None or verdict.seconds > self._row.limit / 2)
            if self._keep and (slow or verdict.wrong):
                self._save(self._keep, record, verdict)
        return outcomes

    def _rekey(self, key_file: Path, port: int, tag: str | None) -> str:
        """A detector that is given another key forgets every flow."""
        key = Key.generate()
        key.save(key_file)
        selector = {"name": "field", "source": INSIDE[4], self._passage.marked_by: port, "tag": tag}
        self._embedder.settings["select"] = [selector if tag else _NOTHING]
        for daemon in (self._embedder, self._detector):
            daemon.mark["key_file"] = key_file
            daemon.reload()
        return key.id

    def _await_end(self, run: Run, truth: Truth) -> None:
        settled = truth.tag is None
        while time.time() < truth.start + truth.limit + _REPORTING:
            time.sleep(0.1)
            run.check()
            if run.meter.done and (settled or any(map(truth.is_success, self._detector.events("detection")))):
                return
        if not run.meter.done:
            raise RuntimeError(f"the application delivered nothing, or began too late, in {truth.limit} s")

    def _save(self, keep: Path, record: _Record, verdict: Verdict) -> None:
        facts = {"step": self._step, "link_seed": record.seed, **asdict(record.truth), **asdict(verdict)}
        (record.folder / "run.json").write_text(json.dumps(facts, indent=2) + "\n")
        keep.mkdir(parents=True, exist_ok=True)
        target = tempfile.mkdtemp(prefix=f"{record.folder.name}-", dir=keep)
        shutil.copytree(record.folder, target, dirs_exist_ok=True)
