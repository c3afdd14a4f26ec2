"""Watches the operator's firewall for harm that no rule of ours can prevent, so that it is at least told."""

import threading
import time
from contextlib import suppress

from ipdmark._daemon.outlet import log

from .._engine.worker import Crew
from .._netfilter import nftables
from .._netfilter.netlink import FAMILIES
from .keeper import POLL, REST_PER_WORK, Firewall
from .survey import survey
from .table import queue_of

_IP_FAMILIES = {*FAMILIES.values(), nftables.INET}


class Lookout:
    """`firewall` is None if the operator manages the rules."""

    def __init__(self, queue: int, crew: Crew, firewall: Firewall | None) -> None:
        self.exposed = 0  # packets that may have been reordered
        self._queue, self._crew, self._firewall = queue, crew, firewall
        self._offloading = self._varying = False
        self._generation: int | None = None
        self._hooked: set[tuple[nftables.Table, str]] | None = None
        self._stopped = threading.Event()

    @property
    def offloading(self) -> bool:
        """Whether some rule sends flows to a flowtable."""
        return self._firewall.offloading if self._firewall else self._offloading

    @property
    def varying(self) -> bool:
        """As in `Surroundings`, for either IP version."""
        return self._firewall.varying if self._firewall else self._varying

    def watch(self) -> None:
        self._has_new_base_chain()
        threading.Thread(target=self._watch, name="lookout", daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()

    def _keeps_order(self) -> bool:
        return self._firewall is not None and self._firewall.keeps_order

    def _watch(self) -> None:
        pause = POLL
        released_before, kept_order = 0, self._keeps_order()
        while not self._stopped.wait(pause):
            began = time.thread_time()
            released, _ = self._crew.released_and_held()
            keeps_order = self._keeps_order()
            if self._has_new_base_chain() and not (kept_order and keeps_order):
                self._note_exposed(sum(self._crew.released_and_held()) - released_before)
            released_before, kept_order = released, keeps_order
            pause = POLL + REST_PER_WORK * (time.thread_time() - began)

    def _note_exposed(self, packets: int) -> None:
        """The kernel does not say which packets it queues again, so all that were held since the last look count."""
        if packets:
            self.exposed += packets
            log.warning("a base chain was added to the firewall, which may have reordered up to %d packets", packets)

    def _has_new_base_chain(self) -> bool:
        """Since the last call. A kernel with no nf_tables has none."""
        before = self._hooked
        with suppress(OSError):
            if (generation := nftables.generation()) != self._generation:
                self._read()
                self._generation = generation
        return before is not None and self._hooked is not None and bool(self._hooked - before)

    def _read(self) -> None:
        hooked = (each for each in nftables.chains() if each.hook is not None and each.table.family in _IP_FAMILIES)
        self._hooked = {(each.table, each.name) for each in hooked if queue_of(each.table) != self._queue}
        if not self._firewall:
            around = survey(self._queue).around.values()
            self._offloading = any(each.offloading for each in around)
            self._varying = any(each.varying for each in around)
