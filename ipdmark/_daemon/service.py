"""A daemon's life: start, tick, reload, stop, and what it tells systemd along the way."""

import logging
import operator
import os
import select
import signal
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from threading import Lock
from types import FrameType

from prometheus_client import Metric

from .. import __version__
from .._config.schema import Service as Settings
from .._link.messages import Greeting, Standing
from .._link.session import Caller, Session
from .._link.terms import Daemon
from .._text.errors import Error, UsageError
from .heartbeat import Heartbeat, State, Vitals, gap_event
from .host import clock_is_synchronised
from .lately import Lately
from .links import Hooks, Links
from .metrics import Families, serve_metrics
from .outlet import LogOutlet, Outlet, log
from .server import Server
from .status import Report, default_socket

TICK = 0.1  # seconds
_PARTING = 2  # seconds that the sessions get to close when the daemon stops
_PARTING_TICK = 0.005


def notify(state: str) -> None:
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    if address.startswith("@"):  # an abstract one
        address = "\0" + address[1:]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as channel, suppress(OSError):
        channel.sendto(state.encode(), address)


def check_unchanged(old: Settings, new: Settings, keys: Iterable[str]) -> None:
    for key in ("metrics", "events", "status_socket", "workers", *keys):
        if getattr(old, key) != getattr(new, key):
            raise UsageError(f"a change of `{key}` needs a restart")


class Service(ABC):
    """Subclasses do the work. Their `tick` and `reload` run in the main thread."""

    name: Daemon
    events: Outlet
    _heartbeat: Heartbeat

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._reloaded = True
        self._signals: list[int] = []
        self._links = Links(Hooks(self.name, self._greeting, self._standing, self.open_session))
        self._lately = Lately(self.packets_seen)
        self._taking_stock = Lock()

    @abstractmethod
    def prepare(self, stack: ExitStack) -> None:
        """Takes what the daemon needs, before any thread exists, and without touching traffic."""

    @abstractmethod
    def start(self, stack: ExitStack) -> Sequence[int]:
        """Begins the work. Returns descriptors that call for a tick when they are readable."""

    @abstractmethod
    def tick(self) -> list[int]:
        """Returns the turns that each packet loop has made. The watchdog is fed only while all grow."""

    @abstractmethod
    def reload(self) -> None:
        """Takes the whole new config, or raises and keeps the old one."""

    @abstractmethod
    def metrics(self, families: Families) -> Iterator[Metric]: ...

    @abstractmethod
    def status(self, limit: int) -> Report: ...

    @abstractmethod
    def vitals(self) -> Vitals:
        """For a heartbeat. It is asked in the main thread."""

    def obey(self, command: object, uid: int) -> Report:
        """Carries out a command from the socket, in that thread."""
        raise UsageError(f"this socket is the {self.name}'s; give the embedder's")

    def greeting(self, greeting: Greeting) -> Greeting:
        """Adds what only this daemon has. This and the next two are called from a console's thread."""
        return greeting

    def standing(self) -> Standing:
        raise UsageError(f"this {self.name} serves no console")

    def open_session(self, caller: Caller) -> Session:
        raise UsageError(f"this {self.name} serves no console")

    def packets_seen(self) -> int:
        """Since the start. It is asked once a second, in the main thread."""
        return 0

    def is_told_to_stop(self) -> bool:
        return any(number != signal.SIGHUP for number in self._signals)

    def run(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, self._note_signal)
        settings = self._settings
        with ExitStack() as stack, ExitStack() as work:
            self.prepare(stack)
            log.addHandler(handler := LogOutlet())
            log.setLevel(logging.INFO)
            stack.callback(handler.flush)
            self.events = Outlet(settings.events, lambda gap: gap_event(self.name, gap, time.time_ns()))
            self._heartbeat = Heartbeat(self.name, self.events.put)
            stack.callback(self.events.flush)
            if address := settings.metrics:
                self._offer(stack, "metrics", lambda: serve_metrics(address, self._collect))
            path = settings.status_socket or default_socket(self.name)
            server = Server(self._report, self.obey, self._links.converse)
            self._offer(stack, "status_socket", lambda: server.listening(path))
            self._beat("start", self.vitals())  # before any event of this run
            wakers = self.start(work)
            work.callback(self._end_links)
            self._links.start()
            notify("READY=1")
            log.info("ipdmark-%s %s is ready", self.name, __version__)
            self._loop(wakers)
            notify("STOPPING=1")
            self._beat("stop", self.vitals())

    def _offer(self, stack: ExitStack, key: str, serve: Callable[[], AbstractContextManager[None]]) -> None:
        """An address that the operator chose must work. A default may fail with a warning."""
        try:
            stack.enter_context(serve())
        except Error as error:
            if key in self._settings.model_fields_set:
                raise
            log.warning("%s", error)

    def _loop(self, wakers: Sequence[int]) -> None:
        fed_at, fed_with = 0.0, self.tick()
        while True:
            select.select(wakers, [], [], TICK)
            turns = self.tick()
            self._lately.sample(time.monotonic_ns())
            if self._heartbeat.is_due(time.monotonic_ns()):
                self._beat("running", self.vitals())
            if all(map(operator.gt, turns, fed_with)) and time.monotonic() - fed_at > TICK:
                fed_at, fed_with = time.monotonic(), turns
                notify("WATCHDOG=1")
            while self._signals:
                if self._signals.pop(0) != signal.SIGHUP:
                    return
                self._reload()

    def _end_links(self) -> None:
        """Before the work ends, and with ticks, since a session may need the main thread in order to close."""
        self._links.dismiss()
        deadline = time.monotonic() + _PARTING
        while self._links and time.monotonic() < deadline:
            with suppress(Error):  # which may be why the daemon stops
                self.tick()
            time.sleep(_PARTING_TICK)

    def _reload(self) -> None:
        notify("RELOADING=1")
        vitals = self.vitals()  # of the time that the old config served
        try:
            self.reload()
        except Error as error:
            self._reloaded = False
            log.error("reload failed, and the old config stays: %s", error)
        else:
            self._reloaded = True
            self._beat("reload", vitals)
            log.info("reloaded the config")
        notify("READY=1")

    def _beat(self, state: State, vitals: Vitals) -> None:
        self._heartbeat.beat(state, vitals, time.time_ns(), time.monotonic_ns())

    def _note_signal(self, number: int, frame: FrameType | None) -> None:
        self._signals.append(number)

    def _report(self, limit: int) -> Report:
        report = {"daemon": self.name, "version": __version__, "pid": os.getpid(), **self.status(limit)}
        if failure := self.events.failure:
            report["warnings"] = [f"the event log is failing ({failure}), so events are lost", *report["warnings"]]
        return report

    def _greeting(self) -> Greeting:
        return self.greeting(Greeting(daemon=self.name, version=__version__, host=socket.gethostname()))

    def _standing(self) -> Standing:
        lately, span = self._lately.figures
        with self._taking_stock:
            return self.standing().model_copy(update={"lately": lately, "lately_span": span})

    def _collect(self) -> Iterator[Metric]:
        make = Families(self.name)
        yield make.gauge("build_info", "Always 1; the label gives the version.", {__version__: 1}, "version")
        yield make.gauge("config_last_reload_successful", "0 while a refused config is waiting.", self._reloaded)
        yield make.gauge(
            "clock_synchronised", "1 while the kernel says that NTP holds the clock.", clock_is_synchronised()
        )
        yield make.counter("events_dropped", "Events that the log could not take.", self.events.dropped)
        yield from self.metrics(make)
