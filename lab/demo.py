"""Marks flows on a router, and reads their tags past NAT, jitter and a relay."""

import signal
import sys
import time
from dataclasses import dataclass
from subprocess import SubprocessError
from typing import Any

from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Column, Table

from ipdmark import Key
from ipdmark._cli.shell import console
from ipdmark._units import MILLISECOND

from . import daemons
from .host import wait_for
from .network import MONITOR, Lab
from .traffic import Delivery, Kind, Stream

STEP = "16ms"
_PACKETS, _SECONDS = 300, 35  # at least, and at most


@dataclass(frozen=True)
class Case:
    name: str
    port: int
    tag: str | None
    kind: Kind = "udp"
    version: int = 4
    relay: int | None = None  # the port that the flow is sent to; the detector sees only the relay's far side


CASES = (
    Case("UDP", 5001, "0xc0ffee42"),
    Case("TCP", 5002, "0x0badcafe", "tcp"),
    Case("UDP, IPv6", 5003, "0x00000006", version=6),
    Case("TCP, relayed", 5004, "0x5eed1e55", "tcp", relay=6004),
    Case("UDP", 5005, None),
    Case("TCP", 5006, None, "tcp"),
)


def _row(case: Case, found: list[dict[str, Any]], cost: dict[str, Any] | None, delivery: Delivery) -> list[str]:
    read = [found[0]["tag"], str(found[0]["packets"]), f"{found[0]['false_alarm']:.0e}"] if found else ["-"] * 3
    dwell = " / ".join(f"{cost[f'{which}_dwell_seconds'] * 1e3:.1f}" for which in ("mean", "max")) if cost else "-"
    return [case.name, case.tag or "-", *read, dwell, f"{delivery.lost} of {delivery.sent}"]


def demonstrate(lab: Lab, signals: list[int]) -> bool:
    out = console()
    out.print("Starting the embedder on the router, and two detectors downstream: one has the wrong key.")
    marked = [case for case in CASES if case.tag]
    selectors = [{"destination_port": case.relay or case.port, "tag": case.tag} for case in marked]
    embedder = daemons.embedder(lab, selectors, STEP).start()
    Key.generate().save(other_key := lab.folder / "other-key")
    sees = {"interface": "any", "filter": "dst portrange 5001-5006"}
    detector = daemons.detector(lab, STEP, None, None, **sees).start()
    stranger = daemons.detector(lab, STEP, other_key, None, **sees, metrics="off").start()
    for case in filter(lambda case: case.relay, CASES):
        lab.monitor.spawn("socat", f"TCP-LISTEN:{case.relay}", f"TCP:{MONITOR[4]}:{case.port},nodelay")
        wait_for(lambda: lab.monitor.run("ss", "-Hltn").stdout, "the relay")

    streams = [Stream(lab, case.port, case.kind, case.version, gap=0.02, via=case.relay) for case in CASES]
    columns = TextColumn("Sending six flows"), BarColumn(), TextColumn("{task.completed} of {task.total} tags read")
    with Progress(*columns, console=out) as progress:
        task, deadline = progress.add_task("", total=len(marked)), time.monotonic() + _SECONDS
        while time.monotonic() < deadline and not (progress.finished and streams[0].sent >= _PACKETS):
            if signals:
                return False
            time.sleep(0.1)
            progress.update(task, completed=sum(bool(detector.tags(case.port)) for case in marked))
    deliveries = [stream.finish() for stream in streams]
    for daemon in (embedder, detector, stranger):
        daemon.stop()

    numbers = (
        Column(name, justify="right") for name in ("packets\nneeded", "bound", "dwell, ms\nmean / worst", "lost")
    )
    table = Table("flow", "tag\nembedded", "tag\nread", *numbers, box=None, pad_edge=False, padding=(0, 1, 0, 0))
    costs = {event["dest_port"]: event["mark_end"] for event in embedder.events("mark_end")}
    problems = [f"the wrong key read {tag}" for tag in stranger.tags()]
    for case, delivery in zip(CASES, deliveries, strict=True):
        found = [event["detection"] for event in detector.events("detection") if event["dest_port"] == case.port]
        table.add_row(*_row(case, found, costs.get(case.relay or case.port), delivery))
        if (read := detector.tags(case.port)) != ([case.tag] if case.tag else []):
            problems.append(f"{case.name} carries {case.tag or 'no tag'}, but gave {' '.join(read) or 'none'}")
        if not delivery.intact:
            problems.append(f"{case.name} was harmed: {delivery}")
    out.print("", table, "", sep="\n")
    out.print("\n".join(problems) or "Every tag is right, the wrong key read none, and nothing was lost or reordered.")
    return not problems


def main() -> int:
    signals: list[int] = []  # an exception could come between starting a process and noting that it must end
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: signals.append(number))
    print("Building the lab: inside host, router with NAT, jittery link, monitoring host.", flush=True)
    try:
        with Lab(jitter=MILLISECOND, delay=10 * MILLISECOND) as lab:
            if demonstrate(lab, signals):
                return 0
    except (OSError, RuntimeError, SubprocessError) as error:
        if not signals:
            print(f"error: {error}", file=sys.stderr)
    if not signals:
        return 1
    print("Interrupted. The lab is gone.", file=sys.stderr)
    return 130


if __name__ == "__main__":
    sys.exit(main())
