"""The suspects' traffic with nothing held, captured at the router's inside and at the far host, for the baseline."""

import itertools
import re
import time
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from lab.site import FAR, Site
from lab.traffic import Recording

from ..field.run import FIRST_PORT, Run
from . import suspects
from .correlation import SPANS, Packets, Scores, Setting, score

_SPARE = 1  # seconds before the longest span, and after it
_LONGEST_RUN = 120  # seconds
_LINE = re.compile(r"^(\S+) IP \S+ > [\d.]+\.(\d+): (?:tcp|UDP, length) ([1-9]\d*)$", re.MULTILINE)


class _Capture(NamedTuple):
    """Of one run, which began at `start` on the wall clock."""

    connections: list[suspects.Connection]
    start: float
    inside: Recording
    far: Recording


class PassiveTrial:
    """Each run gives ALIKE cases, since so many of its hosts send the target's kind of stream."""

    def __init__(self, site: Site, on_one_schedule: bool) -> None:
        self._site, self._on_one_schedule = site, on_one_schedule
        self._ports = itertools.count(FIRST_PORT, suspects.PORTS)
        self._captures: list[_Capture] = []
        suspects.set_up(site)

    def run(self, seed: int) -> None:
        site = self._site
        inside = Recording(site, site.router, "lan", f"src net {suspects.PREFIX}", immediate=False)
        far = Recording(site, site.far, "eth0", f"dst host {FAR}", immediate=False)
        with Run(site, next(self._ports), seed, _LONGEST_RUN) as run:
            run.callback(run.stop_traffic)
            connections = suspects.draw(run, self._on_one_schedule)
            suspects.start(run, connections)
            self._captures.append(_Capture(connections, time.time() + _SPARE, inside, far))
            run.pause(max(SPANS) + 2 * _SPARE)
            run.check()
        inside.stop()
        far.stop()

    def _flows(self, recording: Recording, start: float) -> dict[int, Packets]:
        """By the port that they go to."""
        listing = self._site.router.run("tcpdump", "-Z", "root", "-nn", "-q", "-tt", "-r", recording.path).stdout
        flows = defaultdict(list)
        for stamp, port, size in _LINE.findall(listing):
            if float(stamp) >= start:
                flows[int(port)].append((int(1000 * (float(stamp) - start)), int(size)))
        return {port: Packets(*np.array(packets).T) for port, packets in flows.items()}

    def finish(self) -> list[dict[Setting, Scores]]:
        cases = []
        for connections, start, inside, far in self._captures:
            sent, seen = self._flows(inside, start), self._flows(far, start)
            hosts = defaultdict(list)
            for each in connections:
                hosts[each.address].append(sent[each.port])
            cases += [score(seen[each.port], hosts, each.address) for each in connections[: suspects.ALIKE]]
        return cases
