"""Puts our tables in the kernel, and keeps them right while the operator's firewall changes."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Protocol

from ipdmark._config.schema import Embedder
from ipdmark._daemon.outlet import log
from ipdmark._text.errors import Error

from .._netfilter import nfqueue, nftables
from .._netfilter.nftables import Table
from .._selectors.roster import Roster
from . import legacy, programs
from .survey import Ours, Survey, survey, versions
from .table import HAND_OVER, REDIRECTED, own_hook, plan, queue_of, table_of

POLL = 0.1  # seconds between askings whether the ruleset has changed
REST_PER_WORK = 10  # a large ruleset is surveyed less often, which bounds the cost
_LEGACY_SURVEY, _ANY_SURVEY = 2.0, 15.0  # seconds between surveys while nf_tables shows no change
_RETRY = 1.0  # seconds after a failure
_FAILURES_PER_ERROR = 60  # so one is logged a minute
_UNHOOKING = 0.2  # seconds that the kernel may take to turn conntrack off, once no rule needs it


class Engines(Protocol):
    """What the firewall needs of the packet threads."""

    def use_own_rules(self, last: bool, /) -> None: ...
    def paused(self) -> AbstractContextManager[None]: ...
    def drain(self) -> bool: ...


class Firewall:
    def __init__(self, settings: Embedder, engines: Engines) -> None:
        if not programs.find("nft"):
            raise Error("nft is not installed; install nftables, or set manage_firewall = false")
        self.present = self.offloading = self.varying = self.redirected = False
        self.repairs = self.failures = 0
        self._engines = engines
        self._channel = nfqueue.open_netlink()
        self._queue = settings.queue  # the first, which names our tables
        self._queues = range(settings.queue, settings.queue + settings.workers)
        self._withdrawn = threading.Event()

        self._lock = threading.Lock()  # around every change of the ruleset, and of these
        self._roster = Roster()
        self._survey = Survey({}, last=False, ours=Ours([], [], []))  # as of the latest install
        self._rule_count = 0
        self._own_hook = own_hook(self._roster)
        self._generation = 0  # that the ruleset has if nobody else has changed it

        self._counting = threading.Lock()  # around these
        self._counted = Counter[str]()
        self._readings = Counter[tuple[Table, str]]()  # the latest

    @property
    def keeps_order(self) -> bool:
        """Whether held packets stay in order when someone adds a base chain. See `Scheduler.use_own_rules`."""
        return self._survey.last and self._own_hook == "output"

    def install(self, roster: Roster, wake: bool = True) -> None:
        """If it fails, the old rules stay. `wake` is as for `Plan.replacing`."""
        with self._lock, _explained():
            self._install(roster, survey(self._queue), wake)

    def let_all_rest(self) -> None:
        """Until the next install."""
        with self._lock, _explained():
            self._fill(self._roster, self._survey, wake=False, all_rest=True)
            self._survey = self._survey._replace(ours=survey(self._queue).ours)

    def keep_trying(self, roster: Roster) -> None:
        """Leaves an install that has failed to the check."""
        with self._lock:
            self._roster, self.present = roster, False

    def watch(self) -> None:
        threading.Thread(target=self._watch, name="firewall", daemon=True).start()

    def withdraw(self) -> None:
        """No packet is queued from here on. The tables must outlive the queue, or its packets would be dropped."""
        with self._lock, self._channel, _explained():
            self._withdrawn.set()
            self._unhook()

    @contextmanager
    def changing_sets(self) -> Iterator[Callable[[bytes], None]]:
        """Gives a way to commit transactions that are not taken for someone else's."""
        with self._lock:
            yield self._commit

    def counts(self) -> Counter[str]:
        """By counter, over both tables, and over all the times that they were made."""
        with self._counting, suppress(OSError):
            tables = [table_of(self._queue, version) for version in versions()]
            readings = {(each, name): count for each in tables for name, count in nftables.counters(each).items()}
            for (table, name), count in readings.items():
                before = self._readings[table, name]
                self._counted[name] += count - before if count >= before else count  # less, if it was made anew
            self._readings = Counter(readings)
        return self._counted.copy()

    def _commit(self, transaction: bytes) -> None:
        nftables.commit(self._channel, transaction)
        self._generation += 1

    def _chains(self) -> list[nftables.Chain]:
        return [chain for chain in nftables.chains() if queue_of(chain.table) == self._queue]

    def _unhook(self) -> None:
        if hooked := [chain for chain in self._chains() if chain.hook is not None]:
            self._commit(nftables.transaction(*(nftables.flush_chain(each.table, each.name) for each in hooked)))

    def _install(self, roster: Roster, found: Survey, wake: bool = True) -> None:
        self.counts()
        self._engines.use_own_rules(found.last)
        tracked = {version for version, around in self._survey.around.items() if around.tracking}
        if tracked and not all(found.around[version].tracking for version in tracked):
            self._stop_tracking(roster, found)
        elif self.present and own_hook(roster) != self._own_hook:
            with self._engines.paused():  # or a held packet would be queued again
                self._fill(roster, found)
                self._engines.drain()
        else:
            self._fill(roster, found, wake)
        self._roster, self._own_hook = roster, own_hook(roster)
        if not roster.selectors:
            self._remove_tables()
        self._survey = found._replace(ours=survey(self._queue).ours)
        self.present = len(self._survey.ours.rules) >= self._rule_count  # someone may have flushed them just now
        self._generation = 0  # the next check sees what others have done meanwhile
        self.offloading = any(around.offloading for around in found.around.values())
        self.varying = any(around.varying for around in found.around.values())

    def _remove_tables(self) -> None:
        """Even an empty base chain costs every packet, but deleting one drops the packets in every queue."""
        tables = {chain.table for chain in self._chains()}
        if tables and not nfqueue.is_any_taken(self._queues) and self._engines.drain():
            self.counts()
            self._commit(nftables.transaction(*map(nftables.delete_table, tables)))
            self.counts()  # the next tables' counters begin at zero

    def _stop_tracking(self, roster: Roster, found: Survey) -> None:
        """Only our rules keep conntrack on. The kernel drops all queued packets as it goes, so there must be none."""
        with self._engines.paused():
            self._unhook()
            self._engines.drain()
            self._fill(Roster(), found)
            time.sleep(_UNHOOKING)
            self._fill(roster, found)

    def _fill(self, roster: Roster, found: Survey, wake: bool = True, all_rest: bool = False) -> None:
        """Replaces the rules in one transaction, so no packet sees neither. It never deletes a base chain."""
        plans = [plan(self._queue, roster, each, found.around[each], all_rest) for each in versions()]
        present = [each for each in self._chains() if each.name != HAND_OVER]
        lines: list[str] = []
        for planned in plans:
            if planned.chains:
                self._add_hand_over(planned.table)
            lines += planned.replacing([each for each in present if each.table == planned.table], wake)
        if lines:
            programs.run("nft", "--file", "-", text="\n".join([*lines, ""]))
        self._rule_count = sum(planned.rule_count for planned in plans)

    def _add_hand_over(self, table: Table) -> None:
        emptied = (
            nftables.add_table(table),
            nftables.add_chain(table, HAND_OVER),
            nftables.flush_chain(table, HAND_OVER),
        )
        for native in (True, False):
            with suppress(FileNotFoundError):
                rule = nftables.add_queue_rule(table, HAND_OVER, self._queues, native)
                return self._commit(nftables.transaction(*emptied, rule))
        raise Error("this kernel's firewall cannot queue packets; run: modprobe nft_queue")

    def _watch(self) -> None:
        pause, surveyed = POLL, time.monotonic()
        while not self._withdrawn.wait(pause):
            began, pause = time.monotonic(), POLL
            try:
                with self._lock, _explained():
                    self._note_redirection()
                    if self._needs_check(unchecked_for=began - surveyed):
                        surveyed = began
                        working = time.thread_time()
                        self._check()
                        pause += REST_PER_WORK * (time.thread_time() - working)
            except Error as error:
                if not self.failures % _FAILURES_PER_ERROR:
                    log.error("cannot check or restore the firewall rules: %s", error)
                self.failures += 1
                pause = _RETRY

    def _note_redirection(self) -> None:
        if not self.redirected and any(each.diverting for each in self._survey.around.values()):
            self.redirected = bool(self.counts()[REDIRECTED])

    def _needs_check(self, unchecked_for: float) -> bool:
        patience = _LEGACY_SURVEY if any(map(legacy.is_in_use, versions())) else _ANY_SURVEY
        changed = not self.present or nftables.generation() != self._generation
        return not self._withdrawn.is_set() and (changed or unchecked_for > patience)

    def _check(self) -> None:
        generation = nftables.generation()
        found = survey(self._queue)
        if nftables.generation() != generation:
            return  # the survey may be of no one moment
        self._generation = generation
        self.present &= found.ours == self._survey.ours
        if not self.present:
            self._install(self._roster, found)
            self.repairs += 1
            log.warning("the firewall rules had been removed or changed, and are restored")
        elif found != self._survey:
            self._install(self._roster, found)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise nftables.refusal(error) from None
