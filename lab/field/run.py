"""One run's threads, sockets and processes, and what its application experiences."""

import random
import re
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack

from .site import Lease, Site

WARM_UP, MEASURED = 1.0, 3.0  # seconds


class Meter:
    """Counts over the same stretch of every run, from its first delivery, so that runs of any length compare."""

    def __init__(self) -> None:
        self.round_trips: list[float] = []
        self._first: float | None = None
        self._bytes = 0

    def _age(self) -> float:
        return 0 if self._first is None else time.monotonic() - self._first

    @property
    def done(self) -> bool:
        return self._age() >= WARM_UP + MEASURED

    @property
    def measuring(self) -> bool:
        return WARM_UP <= self._age() < WARM_UP + MEASURED

    @property
    def bits_per_second(self) -> float:
        return 8 * self._bytes / MEASURED

    def delivered(self, size: int) -> None:
        if self._first is None:
            self._first = time.monotonic()
        if self.measuring:
            self._bytes += size

    def answered(self, seconds: float) -> None:
        if self.measuring:
            self.round_trips.append(seconds)


class Run(ExitStack):
    """The flow to be marked has `port` at one end. No load outlasts `seconds`, even if nobody closes the run."""

    def __init__(self, site: Site, port: int, seed: int, seconds: int) -> None:
        super().__init__()
        self.port, self.seconds, self.random, self.meter = port, seconds, random.Random(seed), Meter()
        self._deadline, self._ending = time.monotonic() + seconds, threading.Event()
        self._threads: list[threading.Thread] = []
        self._faults: list[Exception] = []
        self._programs: list[subprocess.Popen[str]] = []
        self.callback(self._join)
        self.inside, self.monitor, self.far = (Lease(host, self) for host in (site.inside, site.monitor, site.far))

    @property
    def over(self) -> bool:
        return self._ending.is_set() or time.monotonic() > self._deadline

    def ticks(self, gap: Callable[[], float]) -> Iterator[None]:
        """Yields after each gap, without drift, until the run is over."""
        due = time.monotonic()
        while (due := due + gap()) < self._deadline and not self._ending.wait(max(0, due - time.monotonic())):
            yield

    def background(self, work: Callable[[], object]) -> None:
        """The work must return soon after the run is over."""

        def guarded() -> None:
            try:
                work()
            except Exception as fault:
                self._faults.append(fault)

        self._threads.append(thread := threading.Thread(target=guarded, daemon=True))
        thread.start()

    def depend_on(self, program: "subprocess.Popen[str]") -> None:
        self._programs.append(program)

    def sample_round_trip(self) -> None:
        """For a one-way TCP flow, takes the sending kernel's smoothed estimate."""

        def sample() -> None:
            for _ in self.ticks(lambda: 0.5):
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
            thread.join(5)
