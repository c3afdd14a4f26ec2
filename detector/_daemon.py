"""The live detector's main process. It logs and serves what its workers find."""

import queue
import select
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress

from prometheus_client import Metric

from ipdmark._daemon.devices import devices
from ipdmark._daemon.heartbeat import Vitals, settings_of
from ipdmark._daemon.host import warn_about_host
from ipdmark._daemon.metrics import Families
from ipdmark._daemon.outlet import log
from ipdmark._daemon.service import Service, check_unchanged
from ipdmark._daemon.status import Report
from ipdmark._link.messages import Greeting, Standing
from ipdmark._link.session import Caller, Session
from ipdmark._text.errors import Error, UsageError
from ipdmark._text.units import SECOND

from . import _metrics
from ._digest import Digest
from ._handle import Handle
from ._live.filter import user_filter
from ._live.interfaces import ANY, look_up
from ._live.share import shares
from ._messages import Hauls, ListFlows, Stop
from ._metrics import Figures
from ._reports import live_first, summary_event
from ._setup import Flags, interfaces_of, read_setup
from ._watch.session import WatchSession
from ._watch.watches import Watches

_FIXED = ("interface", "filter", "tunnel_ports", "promiscuous", "buffer_mib")
_GAUGES = ("unread_challenges", "unreadable")
_PATIENCE = 20  # seconds that a worker may take to start or stop
_STATUS_PATIENCE = 4  # and to list its flows
_ENOUGH_PACKETS = 1000  # to tell that most are skipped; a quiet link has little but its own chatter
_PACKETS_GROWTH = 10  # the count must grow by this factor before that is said again


class Detector(Service):
    name = "detector"

    def __init__(self, path: str | None, flags: Flags) -> None:
        self._path, self._flags = path, flags
        self._setup = read_setup(path, flags)
        super().__init__(self._setup.settings)
        self._interfaces = interfaces_of(self._setup.settings)
        self._judged_at = _ENOUGH_PACKETS
        self._by_ports = not self._setup.settings.challenge  # or else one worker reads all of a group's connections
        self._digest = Digest()
        self._ticks_with = Counter[str]()  # each of _GAUGES above zero, since one may be so only between heartbeats
        self._workers: list[Handle] = []
        self._watches = Watches(self._workers)

    def prepare(self, stack: ExitStack) -> None:
        user_filter(self._setup.settings.filter, look_up(self._interfaces))  # so that its faults show at once
        for share in shares(self._setup.settings.workers, self._by_ports):
            self._workers.append(worker := Handle(self._setup, share, self._workers))
            stack.callback(worker.close)

    def start(self, stack: ExitStack) -> Sequence[int]:
        for worker in self._workers:
            if not worker.pipe.poll(_PATIENCE):
                raise Error("a worker did not start")
        self.tick()
        stack.callback(self._stop)
        warn_about_host(self._setup.settings.named_interfaces(), has_key=bool(self._setup.search.marks))
        self._warn_of_lack()
        return [worker.pipe.fileno() for worker in self._workers]

    def tick(self) -> list[int]:
        try:
            for worker in self._workers:
                self._receive(worker)
        except (EOFError, ConnectionError):
            raise Error("a worker has died") from None
        self._ticks_with.update(name for name in _GAUGES for figures in self._figures() if figures.counts[name])
        if self.packets_seen() >= self._judged_at:
            self._warn_of_skips()
        return [worker.figures.counts["turns"] for worker in self._workers]

    def _receive(self, worker: Handle, wait: bool = False) -> None:
        for message in worker.receive():
            if isinstance(message, Hauls):
                self._watches.take(worker, message)
            else:
                self._log(message.line, wait)

    def _figures(self) -> list[Figures]:
        return [worker.figures for worker in self._workers]

    def _warn_of_skips(self) -> None:
        figures = self._figures()
        packets, skips = _metrics.total(figures)["packets"], _metrics.total_skips(figures)
        if complaint := skips.complaint(packets + skips.reasons["duplicate"]):
            log.warning("%s", complaint)
        self._judged_at = packets * _PACKETS_GROWTH if complaint else packets + _ENOUGH_PACKETS

    def reload(self) -> None:
        setup = read_setup(self._path, self._flags)
        check_unchanged(self._setup.settings, setup.settings, _FIXED)
        if setup.settings.workers > 1 and setup.settings.challenge and self._by_ports:
            raise UsageError("with several workers, reading challenges needs a restart")
        for worker in self._workers:
            worker.order(setup)
        self._setup = setup
        self._warn_of_lack()

    def _warn_of_lack(self) -> None:
        if self._setup.lack:
            log.warning("%s", self._setup.lack)

    def metrics(self, families: Families) -> Iterator[Metric]:
        return _metrics.collect(families, self._figures(), self._setup.settings.window)

    def status(self, limit: int) -> Report:
        flows, challenges, warnings = [], [], []
        for worker in self._workers:
            while not worker.flows.empty():
                worker.flows.get()  # an answer that came too late
            worker.order(ListFlows(limit))
            with suppress(queue.Empty):
                listing = worker.flows.get(timeout=_STATUS_PATIENCE)
                flows += listing.flows
                challenges += listing.challenges
                warnings += listing.warnings
        counts = _metrics.total(self._figures())
        count = max(len(flows), counts["screening"] + counts["searching"] + counts["decoded"])  # the counts lag
        report = {"flow_count": count, "flows": live_first(flows)[:limit], "challenges": challenges[:limit]}
        return report | {"warnings": list(dict.fromkeys(warnings))}

    def greeting(self, greeting: Greeting) -> Greeting:
        settings = self._setup.settings
        own = {"sensor": settings.sensor, "interfaces": self._interfaces, "filtered": bool(settings.filter)}
        return greeting.model_copy(update=own)

    def standing(self) -> Standing:
        key_ids = tuple(dict.fromkeys(key.id for key, _ in self._setup.search.marks))
        drops = sum(figures.counts["drops"] for figures in self._figures())
        return Standing(key_ids=key_ids, packets=self.packets_seen(), drops=drops, holding=self._watches.holdings())

    def vitals(self) -> Vitals:
        settings, marks = self._setup.settings, self._setup.search.marks
        holds = settings.challenge if settings.expect or settings.expect_log else ()  # none is read without its tag
        looked_for = settings_of(
            [key.id for key, _ in marks],
            [step for _, ladder in marks for step in ladder],
            key_steps=[{"key_id": key.id, "step_seconds": step / SECOND} for key, ladder in marks for step in ladder],
            holds_seconds=[hold / SECOND for hold in holds],
            window_seconds=settings.window / SECOND,
            interfaces=sorted(set(self._interfaces)),
            **({"sensor": settings.sensor} if settings.sensor else {}),
        )
        counts = _metrics.total(self._figures())
        shed = sum(counts[name] for name in _metrics.SHED_CHALLENGE_WORK)
        troubles = {
            "flow_limit": counts["flow_limit"],
            "unread_challenges": self._ticks_with["unread_challenges"] + shed,
            "unreadable_log": self._ticks_with["unreadable"],
        }
        return Vitals(counts["packets"], counts["drops"], looked_for, troubles, self._received())

    def _received(self) -> dict[str, int]:
        """By the kernel's counts, where one interface's packets could hide that another has none."""
        if len(self._interfaces) < 2 or ANY in self._interfaces:
            return {}
        counts = {device.name: device.received for device in devices()}
        return {name: counts.get(name, 0) for name in self._interfaces} if counts else {}

    def open_session(self, caller: Caller) -> Session:
        return WatchSession(caller, self._watches, self._interfaces, self.events.put)

    def packets_seen(self) -> int:
        return sum(figures.counts["packets"] for figures in self._figures())

    def _stop(self) -> None:
        for worker in self._workers:
            worker.order(Stop())
        for worker in self._workers:
            with suppress(EOFError, ConnectionError, Error):
                while select.select([worker.pipe], [], [], _PATIENCE)[0]:
                    self._receive(worker, wait=True)
        figures = self._figures()
        counts, skipped = _metrics.total(figures), _metrics.total_skips(figures)
        summary = summary_event(time.time_ns(), counts["packets"], counts["flows"], skipped, counts, counts["drops"])
        self._log(summary, wait=True)
        self._digest.show(self._setup.search, max(each.counts["longest_flow"] for each in figures))

    def _log(self, line: str, wait: bool = False) -> None:
        self.events.put(line, wait)
        self._digest.add(line)
