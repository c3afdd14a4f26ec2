"""All the watches of a detector. The main thread brings the workers' hauls, and each console's thread takes its own."""

import itertools
import threading
import time
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ipdmark._link.messages import Holding
from ipdmark._link.session import Caller
from ipdmark._link.values import Target
from ipdmark._text.errors import Error

from .._messages import Hauls, Pick, Unpick
from .backlog import Backlog, Told

MOST_WATCHES = 16  # each costs every packet a comparison


class Worker(Protocol):
    def offer(self, order: Pick | Unpick) -> bool: ...


class _Watch(NamedTuple):
    caller: Caller
    backlog: Backlog


class Watches:
    def __init__(self, workers: Sequence[Worker]) -> None:
        self._workers = workers
        self._numbers = itertools.count()
        self._live: dict[int, _Watch] = {}
        self._lock = threading.Lock()  # the clock is read under it, so that it seems to go back only if it does

    def begin(self, caller: Caller, target: Target) -> int:
        """Gives its number. No worker misses a packet that comes after this."""
        with self._lock:
            if len(self._live) >= MOST_WATCHES:
                raise Error(f"this detector is watching for {MOST_WATCHES} cases, which is its limit; try again later")
            number = next(self._numbers)
            self._live[number] = _Watch(caller, Backlog(len(self._workers), time.time_ns()))
        if not all(worker.offer(Pick(number, target.address, target.port)) for worker in self._workers):
            self.end(number)
            raise Error("a worker of this detector has hung; restart the detector")
        return number

    def tell(self, number: int) -> Told:
        with self._lock:
            return self._live[number].backlog.tell(time.time_ns())

    def end(self, number: int) -> None:
        """Each worker is told when it next sends a haul, which one that hangs cannot hold up."""
        with self._lock:
            del self._live[number]

    def take(self, worker: Worker, hauls: Hauls) -> None:
        which = self._workers.index(worker)
        with self._lock:
            ended = hauls.by_watch.keys() - self._live.keys()
            for number, watch in self._live.items():
                if haul := hauls.by_watch.get(number):
                    watch.backlog.add(which, haul, hauls.read_until, time.time_ns())
        for number in ended:
            worker.offer(Unpick(number))

    def holdings(self) -> tuple[Holding, ...]:
        with self._lock:
            return tuple(
                Holding(name=caller.case, count=backlog.flow_count, user=caller.sudo_user or caller.user)
                for caller, backlog in self._live.values()
            )
