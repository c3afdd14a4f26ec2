"""Whole investigations, as an analyst runs them: one command at a console, which logs in to both daemons' hosts."""

import itertools
import json
import math
import os
import shutil
import subprocess
import time
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from ipdmark._investigate.case.record import Case
from ipdmark._text.units import SECOND
from lab import daemons
from lab.console import Console
from lab.site import FAR, Site

from ..field.run import FIRST_PORT, Run
from . import suspects

_LEAD = 1  # seconds for which the traffic has run when the command starts
_LONGEST_RUN = 180  # seconds: the command's default of two minutes, and its start and end
_NOTHING_PROVEN = 3  # an exit status
_NICENESS = 19  # of the checks at the end, while other sites may still be timed


class Row(NamedTuple):
    title: str
    round_trip: int  # from the console to each daemon
    on_one_schedule: bool = False
    from_outsider: bool = False


class Outcome(NamedTuple):
    """Times are seconds from the command's start."""

    named: float  # the source; infinite if it never was
    closed: float
    is_right: bool  # the source is proven and no other, or nobody if it is no suspect
    wrong: list[str]  # hosts and connections that were proven, and should not have been
    is_narrowed: bool  # to the right connection
    others: Counter[str]  # the innocents' verdicts
    held: list[float]  # seconds, for each innocent
    is_verified: bool


class _Closed(NamedTuple):
    """A case, and the truth."""

    source: suspects.Connection
    source_port: int
    named: float
    closed: float
    answer: dict[str, Any]
    file: Path


def _seconds_held(case: Case) -> dict[str, float]:
    held = dict.fromkeys(map(str, case.routers[0].senders), 0.0)
    for station in (station for each in case.rounds for station in each.stations):
        for address in {str(challenge.flow.src_ip) for challenge in station.challenges}:
            held[address] = held.get(address, 0) + (station.end - station.start) / SECOND
    return held


class InvestigationTrial:
    def __init__(self, site: Site, row: Row, keep: Path | None) -> None:
        self._site, self._row, self._keep = site, row, keep
        self._ports = itertools.count(FIRST_PORT, suspects.PORTS)
        self._cases: list[_Closed] = []
        suspects.set_up(site)
        self._console = Console(site)
        self._console.join("edge", daemons.embedder(site, []).keyless().start(), round_trip=row.round_trip)
        self._console.join("exit", daemons.detector(site, host=site.far).keyless().start(), round_trip=row.round_trip)

    def run(self, seed: int) -> None:
        with Run(self._site, next(self._ports), seed, _LONGEST_RUN) as run:
            run.callback(run.stop_traffic)
            connections = suspects.draw(run, self._row.on_one_schedule, self._row.from_outsider)
            own_ports = suspects.start(run, connections)
            run.pause(_LEAD)
            source = connections[0]
            self._cases.append(self._investigate(source, own_ports[source.port], self._site.folder / f"{seed}.json"))
            run.check()

    def _investigate(self, source: suspects.Connection, source_port: int, file: Path) -> _Closed:
        prefix = suspects.PREFIX_WITHOUT_OUTSIDER if self._row.from_outsider else suspects.PREFIX
        question = "--suspect", prefix, "--target", f"{FAR}:{source.port}", "--router", "edge", "--detector", "exit"
        named, progress, answer = math.inf, "", file.with_suffix(".out")
        with open(answer, "w") as out:
            began = time.monotonic()
            words = "investigate", *question, "--case", file, "--json"
            command = self._console.spawn(*words, stdout=out, stderr=subprocess.PIPE)
        assert command.stderr
        for line in command.stderr:
            elapsed = time.monotonic() - began
            progress += f"{elapsed:6.2f} {line}"
            if line.startswith("Proven: ") and line.split()[1].rstrip(",.:") == source.address:
                named = min(named, elapsed)
        if command.wait() not in (0, _NOTHING_PROVEN):
            raise RuntimeError(f"investigate failed with {command.returncode}: {progress}")
        closed = time.monotonic() - began
        if self._keep:
            self._keep.mkdir(exist_ok=True)
            shutil.copy(file, self._keep)
            truth = f"The source was {source.address}:{source_port}.\n"
            (self._keep / file.name).with_suffix(".log").write_text(progress + truth)
        return _Closed(source, source_port, named, closed, json.loads(answer.read_text()), file)

    def _judge(self, case: _Closed) -> Outcome:
        source = case.source.address
        proven = {each["address"]: each for each in case.answer["suspects"] if each["verdict"] == "proven"}
        wrong = [f"{address} in {case.file.name}" for address in proven if address != source]
        inside = proven.get(source, {}).get("inside")
        is_narrowed = bool(inside) and (inside["src_port"], inside["dest_port"]) == (case.source_port, case.source.port)
        if inside and not is_narrowed:
            wrong.append(f"the connection from port {inside['src_port']} in {case.file.name}")
        others = Counter(
            f"{each['verdict']} ({each['cause']})" if each.get("cause") else each["verdict"]
            for each in case.answer["suspects"]
            if each["address"] != source
        )
        others["untested"] = len(suspects.ADDRESSES) - 1 - others.total()  # they first sent too late
        held = _seconds_held(Case.model_validate_json(case.file.read_bytes()))
        verified = self._console.run("verify", case.file, check=False).returncode
        return Outcome(
            case.named,
            case.closed,
            is_right=proven.keys() == (set() if self._row.from_outsider else {source}),
            wrong=wrong,
            is_narrowed=is_narrowed,
            others=+others,
            held=[seconds for address, seconds in held.items() if address != source],
            is_verified=verified == (0 if proven else _NOTHING_PROVEN),
        )

    def finish(self) -> list[Outcome]:
        os.nice(_NICENESS)
        return [self._judge(case) for case in self._cases]
