"""Marks flows on a router, and reads their tags past NAT, jitter, a near relay and a distant one."""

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
from .field.site import FAR, Site
from .host import wait_for
from .network import MONITOR
from .traffic import Delivery, Kind, Stream

LADDER, BUDGET = ("16ms", "96ms", "384ms"), "400ms"
_BEYOND = 20 * MILLISECOND  # the round trip from the distant relay to its far end
_PACKETS = 300  # of each flow, at least
_SECONDS = 50  # at most


@dataclass(frozen=True)
class Case:
    name: str
    port: int
    tag: str | None
    kind: Kind = "udp"
    version: int = 4
    relay: int | None = None  # the port that the flow is sent to; the detector sees only the relay's far side
    distant: bool = False  # the relay batches small packets, and the flow ends a round trip beyond it


CASES = (
    Case("UDP", 5001, "0xc0ffee42"),
    Case("TCP", 5002, "0x0badcafe", "tcp"),
    Case("UDP, IPv6", 5003, "0x00000006", version=6),
    Case("near relay", 5004, "0x5eed1e55", "tcp", relay=6004),
    Case("far relay", 5005, "0xfa12fa12", "tcp", relay=6005, distant=True),
    Case("UDP", 5006, None),
    Case("TCP", 5007, None, "tcp"),
)
_MARKED = [case for case in CASES if case.tag]


def _start(site: Site, case: Case) -> Stream:
    if case.relay:
        onward = f"TCP:{FAR}:{case.port}" if case.distant else f"TCP:{MONITOR[4]}:{case.port},nodelay"
        site.monitor.spawn("socat", f"TCP-LISTEN:{case.relay}", onward)
        wait_for(lambda: site.monitor.run("ss", "-Hltn", f"sport = {case.relay}").stdout, "the relay")
    sink = (site.far, FAR) if case.distant else None
    return Stream(site, case.port, case.kind, case.version, gap=0.02, via=case.relay, sink=sink)


def _send(site: Site, detector: daemons.Daemon, signals: list[int]) -> list[Delivery] | None:
    """A marked flow ends once it is read, and the others with the last of those. None after a signal."""
    streams = {case: _start(site, case) for case in CASES}
    waiting, deadline = list(_MARKED), time.monotonic() + _SECONDS
    columns = TextColumn("Sending seven flows"), BarColumn(), TextColumn("{task.completed} of {task.total} tags read")
    with Progress(*columns, console=console()) as progress:
        task = progress.add_task("", total=len(_MARKED))
        while waiting and time.monotonic() < deadline:
            if signals:
                return None
            time.sleep(0.1)
            read = [case for case in _MARKED if detector.tags(case.port)]
            progress.update(task, completed=len(read))
            for case in read:
                if case in waiting and streams[case].sent >= _PACKETS:
                    streams[case].stop_sending()
                    waiting.remove(case)
    return [stream.finish() for stream in streams.values()]


def _row(case: Case, found: list[dict[str, Any]], cost: dict[str, Any] | None, delivery: Delivery) -> list[str]:
    read = ["-"] * 4
    if found:
        first = found[0]
        read = [first["tag"], f"{first['step_seconds'] * 1e3:g}", str(first["packets"]), f"{first['false_alarm']:.0e}"]
    dwell = " / ".join(f"{cost[f'{which}_dwell_seconds'] * 1e3:.0f}" for which in ("mean", "max")) if cost else "-"
    return [case.name, case.tag or "-", *read, dwell, f"{delivery.lost} of {delivery.sent}"]


def demonstrate(site: Site, signals: list[int]) -> bool:
    out = console()
    out.print("Starting the embedder on the router, and two detectors that expect its tags: one has the wrong key.")
    site.lengthen_last_leg(_BEYOND)
    selectors = [{"destination_port": case.relay or case.port, "tag": case.tag} for case in _MARKED]
    embedder = daemons.embedder(site, selectors, LADDER, budget=BUDGET).start()
    Key.generate().save(other_key := site.folder / "other-key")
    sees = {"interface": "any", "filter": "dst portrange 5001-5007", "expect": [case.tag for case in _MARKED]}
    detector = daemons.detector(site, LADDER, None, None, **sees).start()
    stranger = daemons.detector(site, LADDER, other_key, None, **sees, metrics="off").start()
    if not (deliveries := _send(site, detector, signals)):
        return False
    for daemon in (embedder, detector, stranger):
        daemon.stop()

    headings = "step,\nms", "packets\nneeded", "bound", "dwell, ms\nmean / worst", "lost"
    numbers = (Column(name, justify="right") for name in headings)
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
    print("Building the lab: inside host, router with NAT, jittery link, monitoring host, far host.", flush=True)
    try:
        with Site() as site:
            if demonstrate(site, signals):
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
