"""One process with one ring and one decoder. Decoding holds the GIL, so threads would not add speed."""

import select
import signal
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from multiprocessing.connection import Connection

import numpy as np
from numpy.typing import NDArray

from ipdmark._capture.timestamps import LiveTimestamps
from ipdmark._decode.allowance import Reloads
from ipdmark._decode.findings import Finding
from ipdmark._text.errors import Error
from ipdmark._text.units import MILLISECOND, SECOND

from ._expect import GrowingLogs
from ._live.capture import BLOCK_MILLISECONDS, Capture
from ._live.share import Share
from ._messages import Concern, Event, Hauls, ListFlows, Listing, Order, Pick, Stop, Unpick
from ._metrics import Figures
from ._reports import describe, describe_challenge, finding_event
from ._setup import Setup
from ._shortfalls import Shortfalls
from ._watch.picker import Counts, Picker

_REPORT = 0.1  # seconds between sendings of the figures, and between looks at the logs
_HAUL = 0.01  # the least between sendings of targets' packets, and the most that a worker sleeps while it has a target
_IN_RING = 2 * BLOCK_MILLISECONDS * MILLISECOND  # how long a packet may wait unseen
_LAST_READING = 2  # seconds for which a worker that is told to stop goes on emptying its ring


def work(pipe: Connection, setup: Setup, inherited: Iterable[Connection], share: Share) -> None:
    """Obeys the main process alone, and ends when it does. Only the first warns of what all would."""
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    for other in inherited:
        other.close()
    with suppress(EOFError, ConnectionError):
        try:
            _Worker(pipe, setup, share).run()
        except Error as error:
            pipe.send(error)


class _Worker:
    """`_messages.py` has what it takes and sends."""

    def __init__(self, pipe: Connection, setup: Setup, share: Share) -> None:
        self._pipe, self._setup = pipe, setup
        self._first = share.number == 0
        self._capture = Capture(setup.settings, share)
        self._reloads = Reloads()
        self._decoder = setup.search.decoder(self._capture.dissector.flow, reloads=self._reloads)
        self._logs = GrowingLogs(setup.settings.expect_log, self._decoder.expected, self._warn)
        self._shortfalls = Shortfalls(self._warn)
        self._timestamps = LiveTimestamps(self._warn)
        self._figures = Figures()
        self._earlier = Counter[str]()  # the counts of decoders that a reload has replaced
        self._pickers: dict[int, Picker] = {}  # by the number of their watch
        self._counts = Counts()  # as of the last time that no order was waiting
        self._sent_at = self._polled_at = self._hauled_at = 0.0
        self._is_stopping = False

    def run(self) -> None:
        self._send_figures()
        behind = reading = False
        while not self._is_stopping:
            patience = 0 if behind or reading else _HAUL if self._pickers else _REPORT
            select.select([self._pipe.fileno(), self._capture.channel.fileno()], [], [], patience)
            if reading or time.monotonic() - self._polled_at >= _REPORT:
                reading = self._logs.poll(time.time_ns())
                self._polled_at = time.monotonic()
            behind = self._turn()
            if time.monotonic() - self._sent_at >= _REPORT:
                self._count_lost_links()
                self._capture.follow_interfaces()
                self._shortfalls.check(self._decoder)
                self._send_figures()
        self._stop()

    def _turn(self) -> bool:
        """Says whether more packets are waiting."""
        capture = self._capture
        now = time.time_ns() - _IN_RING
        packets, behind = capture.read()
        counts = Counts(capture.packets, capture.drops(), capture.renewals)
        # Only now, so that a watch misses no packet and no drop that came after its order was sent.
        while self._pipe.poll():
            self._obey(self._pipe.recv())
        self._counts = counts
        self._pick(packets)
        self._timestamps.add(packets["time"], *self._setup.search.needs_of_clock())
        if not len(packets):  # an error on the socket would keep it ready for ever
            self._count_lost_links()
        if not self._setup.search.is_idle:
            self._decoder.behind = behind
            self._report(self._decoder.feed(packets, None if behind else now))
        return behind

    def _pick(self, packets: NDArray[np.void]) -> None:
        for picker in self._pickers.values():
            picker.take(packets)
        if self._pickers and time.monotonic() - self._hauled_at >= _HAUL:
            hauls = {number: picker.haul(self._counts) for number, picker in self._pickers.items()}
            self._pipe.send(Hauls(self._capture.read_until, hauls))
            self._hauled_at = time.monotonic()

    def _count_lost_links(self) -> None:
        lost = self._capture.links_lost()  # every worker asks, which clears its socket's error
        if self._first:
            self._figures.counts["link_down"] += lost

    def _obey(self, order: Order) -> None:
        match order:
            case Setup():
                self._reload(order)
            case ListFlows(limit):
                self._list(limit)
            case Pick(number, address, port):
                self._pickers[number] = Picker(address, port, self._capture.dissector.flow, self._counts)
            case Unpick(number):
                self._pickers.pop(number, None)
            case Stop():
                self._is_stopping = True

    def _list(self, limit: int) -> None:
        now = time.time_ns()
        flows = [describe(state, now) for state in self._decoder.flows(limit, now)]
        states = self._decoder.challenges.states(limit) if self._decoder.challenges else []
        self._pipe.send(Listing(flows, list(map(describe_challenge, states)), self._shortfalls.present))

    def _reload(self, setup: Setup) -> None:
        """Flows keep their evidence unless the search changes, and the logs are read anew only if they must be."""
        old, self._setup = self._setup, setup
        if not setup.search.decodes_as(old.search):
            self._report(self._decoder.finish())
            self._earlier = self._decoder_counts()
            idle = max(old.search.idle_timeout, setup.search.idle_timeout)
            self._reloads = self._reloads.after_another(time.time_ns(), idle)
            namer, expected = self._capture.dissector.flow, self._decoder.expected
            self._decoder = setup.search.decoder(namer, expected=expected, reloads=self._reloads)
        if (setup.search.expectation(), setup.search.expect_log) != (old.search.expectation(), old.search.expect_log):
            self._decoder.expected.reset(*setup.search.expectation())
            self._logs.close()
            self._logs = GrowingLogs(setup.settings.expect_log, self._decoder.expected, self._warn)

    def _warn(self, message: str) -> None:
        if self._first:
            self._pipe.send(Concern(message))

    def _stop(self) -> None:
        time.sleep(_IN_RING / SECOND)
        deadline = time.monotonic() + _LAST_READING
        while self._turn() and time.monotonic() < deadline:
            pass
        self._decoder.behind = False
        self._report(self._decoder.finish())
        self._send_figures()

    def _report(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self._figures.add(finding)
            self._pipe.send(Event(finding_event(finding, self._setup.settings.sensor)))

    def _decoder_counts(self) -> Counter[str]:
        table, tally = self._decoder.table, self._decoder.tally
        self._figures.measure(tally)
        counts = Counter(flows=table.started, evicted=table.evicted, flow_limit=table.refused, looks=tally.looks)
        counts.update(tally.shed, symbols=tally.symbols, symbol_errors=tally.symbol_errors)
        counts.update(self._decoder.challenges.shed() if self._decoder.challenges else {})
        return counts + self._earlier

    def _send_figures(self) -> None:
        capture, figures = self._capture, self._figures
        figures.counts["turns"] += 1
        latest = {
            "packets": capture.packets,
            "drops": capture.drops(),
            "expected": len(self._decoder.expected),
            "unreadable": self._logs.unreadable,
            "challenges": self._decoder.challenges.read if self._decoder.challenges else 0,
            "unread_challenges": self._decoder.unread_challenges,
            "longest_flow": self._decoder.table.longest,
        }
        for name, count in {**latest, **self._decoder_counts(), **self._decoder.census()}.items():
            figures.counts[name] = count
        figures.skips = capture.skips
        figures.skips.reasons["flow_limit"] = figures.counts["flow_limit"]
        self._pipe.send(figures)
        self._sent_at = time.monotonic()
