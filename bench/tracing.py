"""`ipdmark trace` on large logs, and on ClickHouse."""

import json
import tempfile
import time
from itertools import groupby, islice
from pathlib import Path
from statistics import median
from typing import NamedTuple

from lab.daemons import BIN
from lab.host import Word
from lab.network import MONITOR, Lab
from lab.store import ClickHouse

from .event_logs import log_lines
from .processes import usage_of
from .report import Figure, heading, ratio, row

_LINES, _EVENTS = 1_000_000, 10_000_000  # in a log, and in the store
_STORE_SEEN_IN = 10  # one flow in this many is detected
_HOST = "10.0.7.7"  # one of 10,000 inside
_JQ = "jq", "-c", 'select(.event_type == "detection")'
_TIME_TO_ANSWER = 900  # seconds


class _Case(NamedTuple):
    title: str
    one_seen_in: int
    fixed_tag: bool = False
    question: tuple[str, ...] = ()


_CASES = [
    _Case("One flow in 1,000 is detected", 1000),
    _Case("The same, with one fixed tag", 1000, fixed_tag=True),
    _Case("One flow in 100 is detected", 100),
    _Case("Every flow is detected", 1, question=("--host", _HOST)),
    _Case("Every flow is detected", 1),
    _Case("Every flow is detected", 1, question=("--json",)),
]


def _write_log(path: Path, lines: int, one_seen_in: int, fixed_tag: bool = False) -> None:
    with open(path, "w") as file:
        file.writelines(log_lines(lines, one_seen_in, fixed_tag))


def logs(repeats: int) -> None:
    """One run of each, since that takes three minutes. `jq` runs once on each log."""
    heading("Log", "Options", "`trace`, s", "`jq`, s", "`jq` over `trace`", "MiB: a tenth of the log, and all")
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small"), Path(folder, "large")
        for (one_seen_in, fixed_tag), cases in groupby(_CASES, lambda case: (case.one_seen_in, case.fixed_tag)):
            _write_log(large, _LINES, one_seen_in, fixed_tag)
            with open(large) as whole, open(small, "w") as tenth:
                tenth.writelines(islice(whole, _LINES // 10))
            their_time = Figure(usage_of(*_JQ, large).seconds, 1)
            for case in cases:
                trace: list[Word] = [BIN / "ipdmark", "trace", *case.question]
                ours = usage_of(*trace, large)
                our_time = Figure(ours.seconds, 1)
                memory = f"{usage_of(*trace, small).mebibytes:.0f}, {ours.mebibytes:.0f}"
                question = f"`{case.question[0]}`" if case.question else "None"
                row(case.title, question, our_time, their_time, ratio(their_time, our_time), memory)


def clickhouse(repeats: int) -> None:
    with Lab(jitter=None) as lab:
        store = ClickHouse(lab, lab.monitor, MONITOR[4]).start()
        store.run_shipped("clickhouse-schema.sql")
        log = lab.folder / "events.jsonl"
        _write_log(log, _EVENTS, _STORE_SEEN_IN)
        store.load(log)
        heading(f"Question, of {store.count():,} events", "Findings", "ClickHouse, s", "The file, s")

        def ask(*words: Word) -> tuple[float, str]:
            command = BIN / "ipdmark", "trace", "--json", *words
            began = time.monotonic()
            done = lab.monitor.run(*command, env=store.environment, timeout=_TIME_TO_ANSWER)
            return time.monotonic() - began, done.stdout

        detection = next(line for line in log_lines(_EVENTS, _STORE_SEEN_IN) if '"detection"' in line)
        tag = json.loads(detection)["detection"]["tag"]
        hour = "--since", "2027-01-15 12:00", "--until", "2027-01-15 13:00"
        questions = {
            "`--tag`": ["--tag", tag],
            "`--host`": ["--host", _HOST],
            "`--host --unseen`, in one hour": ["--host", _HOST, "--unseen", *hour],
        }
        for name, question in questions.items():
            times, answers = zip(*(ask("--clickhouse", store.url, *question) for _ in range(repeats)), strict=True)
            from_file, expected = ask(log, *question)
            if set(answers) != {expected}:
                raise RuntimeError(f"the store and the file differ on {question}")
            row(name, len(json.loads(expected)), f"{median(times):.1f}", f"{from_file:.0f}")
