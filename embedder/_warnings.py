"""Reasons why flows that a selector means may go unmarked or unread."""

import socket
import time
from collections.abc import Collection, Iterator

from ipdmark._config.selector import Selector, is_called
from ipdmark._daemon.outlet import log
from ipdmark._mark.rules import Policy

from ._engine import Counts, Unmarked
from ._engine.admission import PROOF
from ._engine.turns import short_turns
from ._firewall.keeper import Firewall
from ._firewall.lookout import Lookout
from ._selectors.roster import Roster

OFFLOADING = (
    "the firewall offloads flows to a flowtable, where they skip the embedder; "
    "`ipdmark-embedder --check` prints the rules that exempt the selected ones"
)
REDIRECTED = (
    "selected packets are redirected to a program on this router, so they are not forwarded, and not marked; "
    "select the flows that the program sends on"
)
FIRST_PASSES = (
    "the firewall's NAT or balancing goes by chance, or cannot be read, so a challenge lets each connection's first "
    "packet pass; holding it could give the next one another port"
)
FIRST_MUST_PASS = (
    "the firewall's NAT or balancing goes by chance, or cannot be read, so your rules must let each connection's first "
    "packet pass, also for a challenge; `ipdmark-embedder --check` prints rules that do"
)
OWN_RULES = "manage_firewall is false, so only flows that your own rules send to the queue can be marked"
SLOW_LOG = "the event log takes events too slowly, and new flows pass unmarked until it has room for their marks"
CROWDING = {
    Unmarked.FLOW_RATE: (
        "some hosts open flows too fast, as in a scan, so each of theirs passes unmarked until it has sent "
        f"{PROOF} packets; leave such traffic out of the selectors"
    ),
    Unmarked.FLOW_LIMIT: (
        "some hosts have all their share of max_flows, so their new flows pass unmarked; narrow the selectors, or "
        "raise it"
    ),
    Unmarked.CHALLENGE_LIMIT: (
        "there is no room for more challenges, so some packets pass unmarked; challenge fewer hosts, and each host "
        "rather than each flow"
    ),
}
_CROWDING_SECONDS = 60  # for which such a warning outlasts its cause
_USUAL = {Unmarked.FLOW_RATE: 1000}  # packets in that time; a new selector meets all of a host's open flows at once


class Current:
    """The warnings that hold just now. Each is logged when it begins to."""

    def __init__(self) -> None:
        self.texts: list[str] = []
        self._refused = dict.fromkeys(CROWDING, 0)  # packets
        self._crowded_until = dict.fromkeys(CROWDING, 0.0)
        self._counted_until = dict.fromkeys(CROWDING, 0.0)

    def note(self, counts: Counts, now: float) -> None:
        """For the next review."""
        for reason in CROWDING:
            if is_crowded := counts.unmarked[reason] > self._refused[reason] + _USUAL.get(reason, 0):
                self._crowded_until[reason] = now + _CROWDING_SECONDS
            if is_crowded or now > self._counted_until[reason]:
                self._refused[reason] = int(counts.unmarked[reason])
                self._counted_until[reason] = now + _CROWDING_SECONDS

    def review(self, roster: Roster, policy: Policy | None, firewall: Firewall | None, lookout: Lookout) -> None:
        texts = [*of_selectors(roster.selectors.values(), policy), *_of_firewall(roster, firewall, lookout)]
        texts += [CROWDING[reason] for reason, until in self._crowded_until.items() if until > time.monotonic()]
        known = set(self.texts)
        for text in texts:
            if text not in known:
                log.warning("%s", text)
        self.texts = texts


def _of_firewall(roster: Roster, firewall: Firewall | None, lookout: Lookout) -> Iterator[str]:
    if lookout.offloading:
        yield OFFLOADING
    if firewall and firewall.redirected:
        yield REDIRECTED
    if lookout.varying and roster.has_challenges:
        yield FIRST_PASSES if firewall else FIRST_MUST_PASS


def of_request(selector: Selector, policy: Policy | None, has_rules: bool, lookout: Lookout) -> Iterator[str]:
    """For whoever adds this selector."""
    yield from of_selectors([selector], policy)
    if lookout.offloading:
        yield OFFLOADING
    if not has_rules:
        yield OWN_RULES
    if lookout.varying and selector.challenge:
        yield FIRST_PASSES if has_rules else FIRST_MUST_PASS


def of_selectors(selectors: Collection[Selector], policy: Policy | None) -> Iterator[str]:
    by_interface = [each for each in selectors if each.in_interface or each.out_interface]
    present = [name for _, name in socket.if_nameindex()] if by_interface else []
    for selector in by_interface:
        for wanted in dict.fromkeys([*selector.in_interface, *selector.out_interface]):
            if not any(is_called(name, wanted) for name in present):
                yield f"selector {selector.name!r}: no interface here is called {wanted}; see `ip -brief link`"
    if policy:
        yield from short_turns(selectors, policy)
