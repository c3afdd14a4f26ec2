"""How long the status of many detectors takes: real ones, each on a host of its own with its own sshd."""

import json
import os
import signal
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median

from ipdmark._investigate.reach.link import Link, exchange
from ipdmark._link.messages import Hello, Status
from ipdmark._text.units import format_duration
from lab import daemons
from lab.console import ROUND_TRIP, Console
from lab.host import Host
from lab.network import Lab

from ..processes import cpu_seconds
from ..report import Figure, heading, ratio, row

DETECTORS = 50
_PAUSE = 0.1  # seconds between two questions, as in a case
_WHOLE_COMMANDS = 3  # for each median; each logs in anew


def _add_detector(lab: Lab, console: Console, name: str) -> daemons.Daemon:
    host = Host(lab)
    host.connect("eth0", lab.monitor, name)
    host.configure("eth0")
    lab.monitor.configure(name)
    detector = daemons.detector(lab, host=host).keyless().start()
    console.join(name, detector)
    return detector


def _await(links: Sequence[Link], wanted: Sequence[Link]) -> None:
    while not all(link.is_ready for link in wanted):
        exchange(links, _PAUSE)
        for link in wanted:
            if link.fault:
                raise RuntimeError(f"{link.where}: {link.fault.cause}")


def _connect(lab: Lab, console: Console, names: Sequence[str]) -> list[Link]:
    """With the command's own code. All are kept busy meanwhile, so that no lease lapses."""
    os.environ.update(console.environment)
    links: list[Link] = []
    for name in names:
        with console.host.entered():
            links.append(Link(name, Hello(daemon="detector"), time.time_ns))
        lab.callback(links[-1].close)
        _await(links, links)
        _ask(links, links)
    return links


def _ask(links: Sequence[Link], wanted: Sequence[Link]) -> float:
    """Asks all, and gives the seconds until the wanted ones have answered."""
    began = time.monotonic()
    for link in links:
        link.ask(Status())
    _await(links, wanted)
    return time.monotonic() - began


def _own_cpu_seconds() -> float:
    """The console's part: this process, and its `ssh` clients."""
    children = map(int, Path(f"/proc/self/task/{os.getpid()}/children").read_text().split())
    clients = [pid for pid in children if Path(f"/proc/{pid}/comm").read_text() == "ssh\n"]
    return sum(map(cpu_seconds, clients)) + time.process_time()


def _once_connected(links: Sequence[Link], last: daemons.Daemon) -> tuple[float, float, float]:
    """Seconds for one, for all, and for all the others while the last is stopped."""
    time.sleep(_PAUSE)
    one = _ask(links[:1], links[:1])
    time.sleep(_PAUSE)
    every = _ask(links, links)
    last.process.send_signal(signal.SIGSTOP)
    time.sleep(_PAUSE)
    others = _ask(links, links[:-1])
    if links[-1].is_ready:
        raise RuntimeError("the stopped detector answered")
    last.process.send_signal(signal.SIGCONT)
    _await(links, links)
    return one, every, others


def _console_cost(links: Sequence[Link], runs: int) -> Figure:
    """Of asking all once."""
    before = _own_cpu_seconds()
    for _ in range(runs):
        _ask(links, links)
    return Figure(1000 * (_own_cpu_seconds() - before) / runs, 1, " ms")


def _whole_command(console: Console, names: Sequence[str]) -> tuple[Figure, int]:
    """Its median time, and the fewest that answered."""
    seconds, answered = [], []
    for _ in range(_WHOLE_COMMANDS):
        began = time.monotonic()
        done = console.run("status", "--json", *(word for name in names for word in ("--detector", name)), check=False)
        seconds.append(time.monotonic() - began)
        answered.append(sum(not each["fault"] for each in json.loads(done.stdout)))
    return Figure(median(seconds), 2, " s"), min(answered)


def report(runs: int) -> None:
    with Lab(jitter=None) as lab:
        console = Console(lab)
        names = [f"sensor{number}" for number in range(DETECTORS)]
        detectors = [_add_detector(lab, console, name) for name in names]
        links = _connect(lab, console, names)
        timings = [_once_connected(links, detectors[-1]) for _ in range(runs)]
        cost = _console_cost(links, runs)
        for link in links:
            link.close()

        print(f"\nThe status of detectors {format_duration(ROUND_TRIP)} away. All hosts share this machine's CPUs.")
        heading("Medians", "One", str(DETECTORS), "Ratio")
        one, every, others = (Figure(1000 * median(each), 1, " ms") for each in zip(*timings, strict=True))
        row("Once connected", one, every, ratio(every, one))
        row(f"The same, until the other {DETECTORS - 1} answer while one is stopped", one, others, ratio(others, one))
        (one, _), (every, answered) = _whole_command(console, names[:1]), _whole_command(console, names)
        row(f"The whole command with its logins, of which at least {answered} answered", one, every, ratio(every, one))
        print(f"\nAsking all once connected takes {cost} of CPU time at the console, with its `ssh` clients.")
