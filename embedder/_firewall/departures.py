"""Flows that are about to lose their rule. A packet that skipped the queue could overtake one that is still in it.

So they first go to the kernel as resting flows do, in a gap, by the method of `rests.py`.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from ipdmark._flows.flow import Flow
from ipdmark._text.errors import Error
from ipdmark._text.units import SECOND

from .._engine import RECORD, UNDECIDED, Records
from .._engine.worker import Crew
from .._netfilter import nftables
from .keeper import Firewall
from .rests import BATCH, Leases, key_of, leases_of, taking_out, transactions
from .table import LEASE, RESTING, STIRRED

_LATELY = 5 * SECOND  # a flow that has been silent for longer will hardly send two packets just now
_MOST = 8 * BATCH  # flows; the latest to have sent
_PATIENCE = 0.3  # seconds to wait for gaps
_SHOWING = 0.03  # seconds in which the busy flows of a challenge that has ended show themselves


def unchallenged(crew: Crew) -> list[Records]:
    """A challenge keeps no flows. Once it has ended they come as new ones, which are then all that is undecided."""
    time.sleep(_SHOWING)
    return [records[records["selector"] == UNDECIDED] for _, records in crew.flows()]


@contextmanager
def departing(flows: list[Flow], queue: int, firewall: Firewall, crew: Crew) -> Iterator[None]:
    """Change the rules within this. The flows must hold no packets. If it fails, they only lose this protection."""
    with suppress(Error, OSError):
        if flows:
            firewall.let_all_rest()
        waiting = flows
        deadline = time.monotonic() + _PATIENCE
        while waiting and time.monotonic() < deadline:
            waiting = waiting[BATCH:] + _attempt(waiting[:BATCH], queue, firewall, crew)
    try:
        yield
    finally:
        with suppress(OSError), firewall.changing_sets() as commit:
            # Or a selector that is added next would find them resting. This fails, harmlessly, if the tables are gone.
            for at in range(0, len(flows), BATCH):
                for table, keys in _leases(flows[at : at + BATCH], queue).items():
                    commit(nftables.transaction(taking_out(table, RESTING, keys)))


def latest(batches: Sequence[Records], leaving: Callable[[Records], Records] = lambda records: records) -> list[Flow]:
    """The flows that are worth it. `leaving` picks those that lose their rule, and is asked of no more than need be."""
    since = time.monotonic_ns() - _LATELY
    lately = np.concatenate([np.empty(0, RECORD), *(batch[batch["arrival"] > since] for batch in batches)])
    order = np.argsort(-lately["arrival"])
    names: list[bytes] = []
    for at in range(0, len(order), _MOST):
        if len(names) < _MOST:
            names += leaving(lately[order[at : at + _MOST]])["flow"].tolist()
    return [Flow.unpack(name) for name in dict.fromkeys(names[:_MOST])]


def _leases(flows: Sequence[Flow], queue: int) -> Leases:
    return leases_of(queue, ((flow, LEASE) for flow in flows))


def _attempt(flows: list[Flow], queue: int, firewall: Firewall, crew: Crew) -> list[Flow]:
    """Returns those that left no gap."""
    leases = _leases(flows, queue)
    first, third = transactions(leases)
    with firewall.changing_sets() as commit:
        commit(first)
        if not crew.drain():
            return flows
        commit(third)
    stirred = {key for table in leases for key in nftables.elements(table, STIRRED)}
    return [flow for flow in flows if key_of(flow) in stirred]
