"""The embedder's main thread. It steers the workers, and no packet ever waits for it."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import TypeVar

from prometheus_client import Metric

from ipdmark._config.selector import Selector
from ipdmark._daemon.heartbeat import Vitals, settings_of
from ipdmark._daemon.host import warn_about_host
from ipdmark._daemon.metrics import Families
from ipdmark._daemon.service import TICK, Service, check_unchanged
from ipdmark._daemon.status import Report
from ipdmark._link.messages import Greeting, Standing
from ipdmark._link.session import Caller, Session
from ipdmark._text.errors import Error
from ipdmark._text.units import SECOND

from . import _metrics, _warnings
from ._cases.docket import Docket
from ._cases.leaks import Leaks
from ._cases.session import RouterSession
from ._cases.standing import standing_of
from ._challenges import Challenges
from ._engine import DECLINED, FOREVER, UNDECIDED, Counts, Records, Unmarked
from ._engine.worker import Crew, Worker
from ._firewall.departures import departing, latest, unchallenged
from ._firewall.keeper import Firewall
from ._firewall.lookout import Lookout
from ._firewall.rests import Rests
from ._firewall.stale import remove_stale
from ._firewall.table import check_requested_rules
from ._mark_log import MarkLog
from ._marks import Marks
from ._netfilter import nfqueue
from ._new_flows import NewFlows
from ._selectors.desk import Desk
from ._selectors.roster import Roster
from ._selectors.state import state_path
from ._setup import Setup, read_setup
from ._slow_work import SlowWork
from ._supply import Supply, wall_offset
from ._tunnels import Tunnels
from ._unclosed import Unclosed

_FIXED = ("engine", "queue", "manage_firewall", "priority", "cpus", "max_flows", "max_held", "backlog", "state_file")
_SWITCH_INTERVAL = 0.0002  # seconds for which another thread may keep a release of the Python engine waiting
_SWEEP_PER_TICK = TICK * SECOND / 5  # new flows wait for the main thread meanwhile

T = TypeVar("T")


class Embedder(Service):
    name = "embedder"
    _lookout: Lookout
    _mark_log: MarkLog
    _new_flows: NewFlows

    def __init__(self, path: str) -> None:
        setup = read_setup(path)
        super().__init__(setup.settings)
        self._path = path
        self._tunnels = Tunnels()
        self._marks = Marks(setup, Roster(), self._tunnels)
        self._supply = Supply(setup, wall_offset())
        self._desk = Desk(state_path(setup.settings, path), self)
        self._unclosed = Unclosed(f"{state_path(setup.settings, path)}.marks")
        self._census = _metrics.Census()
        self._workers: list[Worker] = []
        self._crew = Crew(self._workers)
        self._challenges = Challenges(self._crew, self._tunnels, setup.key, self._supply.wall, self._record)
        self._docket = Docket(self, self._crew, self._record)
        self._challenges.held_by_cases = self._docket.own_parts
        self._firewall: Firewall | None = None
        self._rests: Rests | None = None
        self._warnings = _warnings.Current()
        self._waker = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        wakers = self._waker, self._docket.round_waker
        self._slow_work = SlowWork(self._serve_meanwhile, wakers, self._crew, self.is_told_to_stop)
        self._sweep = self._sweeps()

    def prepare(self, stack: ExitStack) -> None:
        settings = self._marks.setup.settings
        for queue in range(settings.queue, settings.queue + settings.workers):
            if not nfqueue.is_free(queue):
                raise nfqueue.taken(queue)
        stack.callback(self._unclosed.close)
        if settings.manage_firewall:
            self._firewall = Firewall(settings, self._crew)
            remove_stale()  # first, so that no packet meets a queue that is half set up
        self._lookout = Lookout(settings.queue, self._crew, self._firewall)
        if settings.engine == "python":
            sys.setswitchinterval(_SWITCH_INTERVAL)

    def start(self, stack: ExitStack) -> Sequence[int]:
        """The stack unwinds in the order that loses nothing: release, withdraw the rules, drain, close, tidy up."""
        settings = self._marks.setup.settings
        self._unclosed.follow(self.events)
        self._mark_log = MarkLog(self.events)
        self._new_flows = NewFlows(self._crew, self._mark_log, self._mind_tunnels)
        self._desk.restore()
        stack.callback(self._desk.close)
        self._marks = Marks(self._marks.setup, Roster(settings.select, self._desk.requests.selectors), self._tunnels)
        if self._firewall:
            stack.callback(remove_stale)
        stack.callback(self._end_all)
        for number in range(settings.workers):
            self._workers.append(worker := Worker(settings, number))
            stack.callback(worker.close)
        self._supply.refresh(self._crew.schedulers())
        self._set_turns(self._marks)
        self._crew.keep_offloaded(self._marks.roster.needs_whole_packets)
        self._challenges.use(self._marks.roster, self._marks.setup.key, "reload")
        for worker in self._workers:
            worker.start(self._waker)
        if self._firewall:
            stack.callback(self._withdraw, self._firewall)
            self._firewall.install(self._marks.roster)
            self._firewall.watch()
            self._rests = Rests(settings.queue, self._workers, self._firewall, self._marks.turns)
            stack.callback(self._rests.stop)
        self._lookout.watch()
        stack.callback(self._lookout.stop)
        stack.callback(self._end_challenges)
        stack.callback(self._crew.release)
        warn_about_host(settings.ways_in(), has_key=bool(self._marks.setup.key))
        self._warn()
        return [self._waker, self._desk.waker, self._docket.change_waker, self._docket.round_waker]

    def tick(self) -> list[int]:
        self._docket.tick()
        self._desk.tick()
        turns = self._serve()
        if self._mark_log.catch_up():
            os.eventfd_write(self._waker, 1)
        return turns

    def slowly(self, work: Callable[[], T]) -> T:
        return self._slow_work.run(work)

    def _serve_meanwhile(self) -> list[int]:
        self._docket.keep_up()
        self._mark_log.trickle()
        return self._serve()

    def _serve(self) -> list[int]:
        """Attends to new flows and challenges, idle ones, symbols and gates. It never waits."""
        with suppress(BlockingIOError):
            os.eventfd_read(self._waker)
        for worker in self._workers:
            worker.check()
        if challenged := self._challenges.start():
            self._mind_challenges()
        entered = self._tunnels.entered
        more_starts = self._new_flows.decide(self._marks)
        if self._tunnels.entered != entered:  # an outer flow may have been decided along with its inner one
            self._review_own_flows()
        self._supply.refresh(self._crew.schedulers())
        self._challenges.keep_up(self._supply.wall)
        next(self._sweep)
        if more_starts or challenged:
            os.eventfd_write(self._waker, 1)  # more may be waiting
        return [int(worker.counts().flat[Counts.TURNS]) for worker in self._workers]

    def reload(self) -> None:
        setup = self.slowly(partial(read_setup, self._path))
        check_unchanged(self._marks.setup.settings, setup.settings, _FIXED)
        setup.check_requested(self._desk.requests.selectors)
        self._change(setup, Roster(setup.settings.select, self._desk.requests.selectors, self._marks.roster), "reload")
        self._supply = Supply(setup, self._supply.wall)
        self._supply.refresh(self._crew.schedulers())
        self._docket.follow_budget()
        self._warn()

    def obey(self, command: object, uid: int) -> Report:
        return self._desk.submit(command, uid)

    def greeting(self, greeting: Greeting) -> Greeting:
        return greeting.model_copy(update={"challenge_budget": self.challenge_budget})

    def standing(self) -> Standing:
        marked, challenges = self._census.by_rule.total(), self._challenges.by_selector()
        return standing_of(self._marks, self._crew.counts(), marked, self._docket.cases, challenges)

    def open_session(self, caller: Caller) -> Session:
        return RouterSession(caller, self._docket, Leaks(self._crew, self._firewall, self._lookout))

    def packets_seen(self) -> int:
        return int(self._crew.counts().flat[Counts.SEEN])

    def vitals(self) -> Vitals:
        setup, passed_by = self._marks.setup, int(self._crew.counts().unmarked[Unmarked.QUEUE_FULL])
        return Vitals(self.packets_seen(), passed_by, settings_of([setup.key.id] if setup.key else [], [*setup.steps]))

    @property
    def wall(self) -> int:
        return self._supply.wall

    @property
    def challenge_budget(self) -> int:
        return self._marks.setup.settings.challenge_budget

    def listed_cases(self) -> list[Report]:
        return [case.listed() for case in self._docket.cases]

    def configured_names(self) -> list[str]:
        return [selector.name for selector in self._marks.setup.settings.select]

    def check_requested(self, selectors: Sequence[Selector]) -> None:
        self._marks.setup.check_requested(selectors)

    def check_rules(self, selectors: Sequence[Selector]) -> None:
        if self._firewall:
            check_requested_rules(selectors)

    def warnings_for(self, selector: Selector) -> list[str]:
        return list(_warnings.of_request(selector, self._marks.setup.policy, bool(self._firewall), self._lookout))

    def use_requested(self, selectors: list[Selector], insist: bool) -> None:
        setup = self._marks.setup
        self._change(setup, Roster(setup.settings.select, selectors, self._marks.roster), "selector", insist)

    def use_cases(self, selectors: dict[int, Selector], insist: bool) -> None:
        setup, old = self._marks.setup, self._marks.roster
        self._change(setup, Roster(setup.settings.select, old.requested.values(), old, selectors), "selector", insist)

    def _change(self, setup: Setup, roster: Roster, reason: str, insist: bool = False) -> None:
        """Ends the marks that would differ, and no others. With `insist`, it goes on though the firewall refuses."""
        old = self._marks
        new = Marks(setup, roster, self._tunnels)
        handed_over = self._challenges.use(new.roster, setup.key, reason)
        with self._new_flows.changing_to(new):
            changed = self._end_changed(new, reason)
            self._set_turns(new)  # before the rules, or a flow that they wake would rest by the old times
            self._crew.keep_offloaded(old.roster.needs_whole_packets or new.roster.needs_whole_packets)
            # Only now, or a flow that loses its rule would overtake the packets that it still holds.
            if self._firewall and not new.roster.is_same(old.roster):
                wake = reason == "reload" or any(map(old.may_rest, changed))
                try:
                    self.slowly(partial(self._install, self._firewall, new, changed, handed_over, wake, insist))
                except Error:
                    self._set_turns(old)
                    self._crew.keep_offloaded(old.roster.needs_whole_packets)
                    self._challenges.use(old.roster, old.setup.key, reason)
                    raise
            self._crew.keep_offloaded(new.roster.needs_whole_packets)
            self._marks = new

    def _end_changed(self, new: Marks, reason: str) -> list[Records]:
        """Gives the flows that `new` would mark in another way, and those of the undecided that it bears on."""
        batches = []
        for worker, records in list(self._crew.flows()):
            batches.append(changed := self._marks.changed_by(new, records))
            self._end(worker, changed[changed["selector"] != UNDECIDED], FOREVER, reason)
            self._slow_work.serve()  # with many flows this takes seconds
        return batches

    def _install(
        self, firewall: Firewall, new: Marks, changed: list[Records], handed_over: bool, wake: bool, insist: bool
    ) -> None:
        """This is slow work."""
        self._crew.drain()
        leaving = latest([*changed, *(unchallenged(self._crew) if handed_over else ())], new.declined)
        try:
            with departing(leaving, new.setup.settings.queue, firewall, self._crew):
                firewall.install(new.roster, wake)
        except Error:
            if not insist:
                raise
            firewall.keep_trying(new.roster)

    def metrics(self, families: Families) -> Iterator[Metric]:
        marks = self._marks  # once, since the main thread may replace it
        counts, in_kernel = _metrics.totals(self._workers, self._firewall, marks.roster)
        challenges = len(self._challenges) + self._docket.held_count
        return _metrics.collect(
            families, counts, in_kernel, marks, self._census, challenges, self._firewall, self._lookout
        )

    def status(self, limit: int) -> Report:
        flows: list[dict[str, object]] = []
        for _, records in self._crew.flows():
            flows += self._marks.describe(records[: limit - len(flows)], self._supply.wall)
        counts, in_kernel = _metrics.totals(self._workers, self._firewall, self._marks.roster)
        return {
            "flow_count": int(counts.flat[Counts.FLOWS]),
            "unmarked_packets": _metrics.unmarked(counts, in_kernel),
            "warnings": self._warnings.texts + ([] if self._mark_log.has_room else [_warnings.SLOW_LOG]),
            "flows": flows,
            "challenge_count": len(self._challenges) + self._docket.held_count,
            "challenges": [*self._docket.describe(limit), *self._challenges.describe(limit)][:limit],
            "cases": self.listed_cases(),
        }

    def _record(self, line: str, wait: bool = False) -> None:
        """There is no `self.events` until the daemon runs."""
        self.events.put(line, wait)

    def _set_turns(self, marks: Marks) -> None:
        self._crew.set_turns(marks.turns)
        if self._rests:
            self._rests.turns = marks.turns

    def _warn(self) -> None:
        self._warnings.note(self._crew.counts(), time.monotonic())
        self._warnings.review(self._marks.roster, self._marks.setup.policy, self._firewall, self._lookout)

    def _mind_tunnels(self, records: Records) -> None:
        """Takes in flows that are marked, or are about to be."""
        if self._marks.enter_tunnel(records) and self._tunnels.note_entry():
            self._review_own_flows()

    def _mind_challenges(self) -> None:
        if (self._challenges.enter_tunnel or self._docket.tunnelled()) and self._tunnels.note_entry():
            self._review_own_flows()

    def _review_own_flows(self) -> None:
        self._challenges.follow_surroundings()
        for worker, records in list(self._crew.flows()):
            own = records[records["in_interface"] == 0]
            self._end(worker, self._marks.outdated(own), FOREVER, "tunnel")

    def _end(self, worker: Worker, records: Records, before: int, reason: str) -> None:
        self._marks.end(worker.scheduler, records, before, reason, self._supply.wall, self._mark_log)

    def _sweeps(self) -> Iterator[None]:
        """Passes over the flows about once a second, a little in each tick: ends the idle, counts the rest."""
        previous = 0
        while True:
            began = paused = time.monotonic_ns()
            setup = self._marks.setup
            for worker, records in self._crew.flows():
                self._sweep_batch(worker, records, setup, began, previous)
                if time.monotonic_ns() - paused > _SWEEP_PER_TICK:
                    yield
                    paused = time.monotonic_ns()
            self._census.finish_pass()
            self._challenges.end_idle(began - setup.settings.idle_timeout)
            self._mind_challenges()
            if self._tunnels.forget_entry(before=began):
                self._review_own_flows()
            self._warn()
            previous = began
            while time.monotonic_ns() - began < SECOND:
                yield

    def _sweep_batch(self, worker: Worker, records: Records, setup: Setup, began: int, previous: int) -> None:
        """`began` and `previous` are the times of this pass and of the one before."""
        before = began - setup.settings.idle_timeout
        idle = self._marks.are_idle(records, before)
        active = records[~idle]
        self._mind_tunnels(active)
        self._census.add(active, setup.steps, previous)
        if idle.any():
            self._end(worker, records[idle], before, "idle")
        if self._firewall:  # our rules queue only what is selected, so such a flow has changed its way
            self._end(worker, records[records["selector"] == DECLINED], FOREVER, "idle")

    def _withdraw(self, firewall: Firewall) -> None:
        flows = latest([records for _, records in self._crew.flows()])
        with departing(flows, self._marks.setup.settings.queue, firewall, self._crew):
            firewall.withdraw()

    def _end_links(self) -> None:
        self._docket.stop()  # first, or the log would say that the consoles had left
        super()._end_links()

    def _end_challenges(self) -> None:
        if self._challenges.use(Roster(), self._marks.setup.key, "stop") and self._firewall:
            unchallenged(self._crew)  # so that `_withdraw` finds them

    def _end_all(self) -> None:
        for worker, records in list(self._crew.flows()):
            self._end(worker, records, FOREVER, "stop")
        self._mark_log.flush()
