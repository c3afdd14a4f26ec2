"""The console's end of each daemon: what it is to be asked next, and what it has told."""

import base64
import binascii
from abc import ABC, abstractmethod
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv6Address
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._flows.flow import Flow
from ..._link.messages import Answer, Bypass, Greeting, Hold, Packets, Request, Sender, Senders, Tell, Watch
from ..._link.terms import MOST_FLOWS, MOST_HELD, MOST_SENDERS
from ..._link.values import SEEN, Leg
from ..._text.times import FOREVER
from ..._text.units import MILLISECOND, SECOND
from ..case.clock import Clock
from ..case.record import MOST_RECORDED, Detector, Fault, Health, Question, Router, ceiled, floored
from ..case.witness import Witness

_PAUSE = 100 * MILLISECOND  # between requests
_FIRST_READINGS, _FIRST_PAUSE = 9, 30 * MILLISECOND  # so that the clock is soon known
_UNPLUGGED_ANSWERS = 30  # about three seconds' worth
_NONSENSE = Fault(cause="its answer makes no sense", remedy="Check that it is the same release of ipdmark as this one.")
_TOO_BUSY = Fault(cause=f"a case records at most {MOST_RECORDED:,} packets", remedy="Give the target a port.")

Address = IPv4Address | IPv6Address


class Line(Protocol):
    """What is needed of a `Link`."""

    where: str
    greeting: Greeting | None
    fault: Fault | None
    clock: Clock

    @property
    def is_ready(self) -> bool: ...
    def ask(self, request: Request, /) -> None: ...
    def close(self) -> None: ...


class Post(ABC):
    def __init__(self, link: Line) -> None:
        self.link = link
        self.fault: Fault | None = None
        self._asked_at = 0

    @property
    def is_up(self) -> bool:
        return bool(self.link.greeting) and not self.fault

    @abstractmethod
    def poll(self, now: int) -> None:
        """Sends the next request, if it is due."""

    def check(self) -> None:
        self.fault = self.fault or self.link.fault

    def give_up(self, fault: Fault) -> None:
        self.fault = fault
        self.link.close()

    def _is_due(self, now: int) -> bool:
        pause = _PAUSE if len(self.link.clock.readings) >= _FIRST_READINGS else _FIRST_PAUSE
        return now >= self._asked_at + pause

    def _ask(self, request: Request, now: int) -> None:
        self._asked_at = now
        self.link.ask(request)

    def _as_sensor(self) -> dict[str, Any]:
        greeting = self.link.greeting
        told = {"host": greeting.host, "version": greeting.version} if greeting else {}
        return {"name": self.link.where, "fault": self.fault, "readings": self.link.clock.readings, **told}


class Holding(Protocol):
    """Hears what comes of some challenges."""

    def note(self, answer: Senders, /) -> None:
        """The first says that it is in force."""

    def end(self, time: int, /) -> None: ...


class _Order(NamedTuple):
    request: Hold
    holdings: Sequence[Holding]

    def counts_as(self, other: "_Order") -> bool:
        return (self.request.suspects, self.request.per) == (other.request.suspects, other.request.per)


class RouterPost(Post):
    def __init__(self, link: Line, question: Question) -> None:
        super().__init__(link)
        self.senders: dict[Address, Flow] = {}  # each with its first flow
        self.connections: dict[bytes, Flow] = {}  # of the host that is being narrowed
        self.takes_newcomers = True
        self.counting_since: int | None = None  # these suspects or connections, on the console's clock
        self._question = question
        self._latecomers: dict[Address, Flow] = {}
        self._bypasses: dict[Bypass, None] = {}
        self._is_full = self._first_packets_pass = False
        self._wanted: _Order | None = None
        self._sent: _Order | None = None
        self._holdings: Sequence[Holding] = ()  # that are in force

    @property
    def budget(self) -> int:
        return self.link.greeting.challenge_budget if self.link.greeting else 0

    @property
    def has_order(self) -> bool:
        return self._wanted is not None

    @property
    def may_be_holding(self) -> bool:
        """Until it has answered the order that releases everyone."""
        return self.is_up and bool(self._holdings or (self._sent and self._sent.holdings))

    @property
    def last_asked(self) -> int:
        """When the latest request that has been answered was sent."""
        return self.link.clock.readings[-1].sent

    def order(self, request: Hold, holdings: Sequence[Holding] = ()) -> None:
        order = _Order(request, holdings)
        if not (self._wanted and order.counts_as(self._wanted)):
            self.counting_since, self.connections = None, {}
        self._wanted = order

    def poll(self, now: int) -> None:
        if self.fault or not self.link.is_ready:
            return
        if self._wanted and self._wanted is not self._sent:
            self._sent = self._wanted
            self._ask(self._wanted.request, now)
        elif self._sent and self._is_due(now):
            self._ask(Tell(), now)

    def take(self, answer: Answer, now: int) -> list[Address]:
        """Returns the suspects that have sent."""
        if not (isinstance(answer, Senders) and self._sent and self._wanted):
            return []
        for holding in self._holdings:
            holding.end(answer.heard)
        self._holdings = self._sent.holdings
        for holding in self._holdings:
            holding.note(answer)
        if is_wanted := self._sent.counts_as(self._wanted):
            self.counting_since = self.counting_since or now
        senders = [each for each in answer.senders if self._is_suspect(each.flow.source)]
        self._bypasses |= dict.fromkeys(answer.bypasses)
        self._first_packets_pass |= answer.first_packets_pass
        if self._sent.request.per == "flow":
            self._note_connections(senders if is_wanted else [])
            return []
        self._is_full |= answer.is_full
        for each in senders:
            self._note_host(each.flow)
        return [each.flow.source for each in senders]

    def _is_suspect(self, address: Address) -> bool:
        return any(address in prefix for prefix in self._question.suspects)

    def _note_connections(self, senders: list[Sender]) -> None:
        for each in senders[: MOST_HELD - len(self.connections)]:
            self.connections.setdefault(each.flow.identity(), each.flow)

    def _note_host(self, flow: Flow) -> None:
        host = flow.source
        if host in self.senders or host in self._latecomers:
            return
        if len(self.senders) + len(self._latecomers) >= MOST_SENDERS:
            self._is_full = True
        elif self.takes_newcomers or host in named_hosts(self._question):
            self.senders[host] = flow
        else:
            self._latecomers[host] = flow

    def take_latecomers(self) -> None:
        self.senders |= self._latecomers
        self._latecomers, self.takes_newcomers = {}, True

    def record(self) -> Router:
        return Router(
            **self._as_sensor(),
            challenge_budget=self.budget,
            bypasses=tuple(self._bypasses),
            first_packets_pass=self._first_packets_pass,
            is_full=self._is_full,
            senders=sorted(self.senders, key=lambda each: (each.version, int(each))),
            latecomers=list(self._latecomers),
        )


def named_hosts(question: Question) -> list[Address]:
    return [prefix.network_address for prefix in question.suspects if prefix.num_addresses == 1]


class DetectorPost(Post):
    def __init__(self, link: Line, question: Question) -> None:
        super().__init__(link)
        self.witness = Witness(link.clock)
        self._request: Request = Watch(target=question.target)

    @property
    def has_target(self) -> bool:
        return self.is_up and bool(len(self.witness.packets))

    @property
    def has_traffic(self) -> bool:
        return any(each.seen for each in self.witness.health[-1:])

    @property
    def is_unplugged(self) -> bool:
        """Its interface has been down, and nothing has come in all the time that it has been asked."""
        health = self.witness.health
        return len(health) > _UNPLUGGED_ANSWERS and bool(health[-1].outages) and not self.has_traffic

    def poll(self, now: int) -> None:
        if not self.fault and self.link.is_ready and self._is_due(now):
            self._ask(self._request, now)
            self._request = Tell()

    def take(self, answer: Answer, room: int) -> int:
        """Returns how many packets of the target have come. The case has room for so many more."""
        if not isinstance(answer, Packets):
            return 0
        witness = self.witness
        flows = [*witness.flows, *(leg.flow for leg in answer.flows)]
        try:
            packets = np.frombuffer(base64.b64decode(answer.packets, validate=True), SEEN).copy()
        except (binascii.Error, ValueError):
            packets = None
        if packets is None or len(flows) > MOST_FLOWS or (packets["flow"] >= len(flows)).any():
            self.give_up(_NONSENSE)
            return 0
        if len(packets) > room:
            self.give_up(_TOO_BUSY)
            return 0

        # A packet that is told late is taken to have come late, which no proof can gain from.
        reading = len(witness.clock.readings) - 1
        floor = witness.floor_after(len(witness.health) - 1, reading)
        packets["time"] = np.maximum.accumulate(ceiled(np.clip(packets["time"], floor, FOREVER - SECOND)))
        through = max(floor, floored(min(answer.through, answer.said)), *packets["time"][-1:].tolist())
        witness.flows = flows
        witness.add(packets)
        counts = answer.seen, answer.drops, answer.left_out, answer.outages
        witness.health.append(Health(reading, through, len(witness.packets), *counts))
        return len(packets)

    def record(self) -> Detector:
        greeting, witness = self.link.greeting, self.witness
        told = greeting.model_dump(include={"sensor", "interfaces", "filtered"}) if greeting else {}
        flows = [Leg.of(flow) for flow in witness.flows]
        return Detector(**self._as_sensor(), **told, health=witness.health, flows=flows, packets=witness.recording())
