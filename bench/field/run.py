"""One run's threads, sockets and processes."""

import itertools
import math
import random
import re
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from lab.network import INSIDE
from lab.site import Site

from .meter import Meter

# Runs have ports from FIRST_PORT on. Each one's unmarked flows have ports that are multiples of PORT_SPACING higher.
FIRST_PORT, PORT_SPACING = 10_000, 5000
UNMARKED_PORTS = FIRST_PORT + PORT_SPACING

_SAMPLE_GAP = 0.5  # seconds between two looks at TCP's estimate
_TIME_TO_END = 5  # seconds, for each thread

READ_SIZE = 1 << 16  # bytes at a time, from a socket or a pipe
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}  # for a program whose errors `Run.check` may quote


@dataclass
class Act:
    """A keystroke or a check-in, in wall-clock seconds."""

    start: float
    end: float = math.inf


class Run(ExitStack):
    """The flow to be marked has `port` at one end. No load outlasts `seconds`, even if nobody closes the run.

    The flows that nobody marks come from the inside address `unmarked_source`.
    """

    def __init__(self, site: Site, port: int, seed: int, seconds: int, unmarked_source: str = INSIDE[4]) -> None:
        super().__init__()
        self.port, self.seconds, self.unmarked_source = port, seconds, unmarked_source
        self.acts: list[Act] = []
        self.lost: int | None = None  # datagrams, once the run is closed, if its application counts them
        self.random = random.Random(seed)
        self.meter = Meter()
        self._deadline = time.monotonic() + seconds
        self._ending = threading.Event()
        self._threads: list[threading.Thread] = []
        self._faults: list[Exception] = []
        self._programs: list[subprocess.Popen[str]] = []
        self._ports = itertools.count(port + PORT_SPACING, PORT_SPACING)
        self.callback(self._join)
        self.inside, self.monitor, self.far = (host.lease(self) for host in (site.inside, site.monitor, site.far))

    def unmarked_port(self) -> int:
        return next(self._ports)

    @property
    def over(self) -> bool:
        return self._ending.is_set() or time.monotonic() > self._deadline

    def ticks(self, gap: Callable[[], float]) -> Iterator[None]:
        """Yields after each gap, without drift, until the run is over."""
        due = time.monotonic()
        while (due := due + gap()) < self._deadline and not self._ending.wait(max(0, due - time.monotonic())):
            yield

    def pause(self, seconds: float) -> bool:
        """Says whether the run goes on."""
        self._ending.wait(seconds)
        return not self.over

    @contextmanager
    def act(self) -> Iterator[None]:
        self.acts.append(act := Act(time.time()))
        yield
        act.end = time.time()

    def background(self, work: Callable[[], object]) -> None:
        """The work must return soon after the run is over."""

        def guarded() -> None:
            try:
                work()
            except Exception as fault:
                self._faults.append(fault)

        thread = threading.Thread(target=guarded, daemon=True)
        self._threads.append(thread)
        thread.start()

    def depend_on(self, program: "subprocess.Popen[str]") -> None:
        self._programs.append(program)

    def sample_round_trip(self) -> None:
        """For a one-way TCP flow, takes the sending kernel's smoothed estimate."""

        def sample() -> None:
            for _ in self.ticks(lambda: _SAMPLE_GAP):
                if self.meter.measuring:
                    details = self.inside.run("ss", "-Htin", "dport", f":{self.port}").stdout
                    if found := re.search(r"\brtt:([\d.]+)", details):
                        self.meter.answered(float(found[1]) / 1000)

        self.background(sample)

    def check(self) -> None:
        """Traffic that broke down is a fault of the trial, and must not pass for a missed tag."""
        for program in self._programs:
            if program.poll() is not None:
                said = program.stderr.read().strip() if program.stderr else ""
                raise RuntimeError(f"{program.args!s} ended early with {program.returncode}: {said}")
        if self._faults:
            raise RuntimeError(f"the traffic failed: {self._faults[0]!r}") from self._faults[0]

    def stop_traffic(self) -> None:
        self._ending.set()

    def _join(self) -> None:
        for thread in self._threads:
            thread.join(_TIME_TO_END)
