"""The course of an investigation: look who sends, hold them, release, narrow, and hold the rest again."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from ipaddress import ip_network
from typing import Any, NamedTuple

from ..._flows.flow import Flow
from ..._link.messages import Answer, Hold
from ..._link.terms import MOST_HELD
from ..._mark.challenge.terms import MIN_HOLD, USUAL_HOLD
from ..._text.times import FOREVER
from ..._text.units import SECOND, format_duration
from ..._text.words import counted
from ..case.record import MOST_RECORDED, MOST_ROUNDS, Question
from ..case.results import Test
from ..case.verdicts import Host
from .census import Census
from .plan import Batch, Plan, holds_for
from .posts import DetectorPost, Line, Post, RouterPost, named_hosts
from .rounds import LiveRound, Setting

_GRACE = SECOND  # for which the first round waits for the slower daemons; later rounds take them in
_JOINING = SECOND  # between batches that join a round, each of which gets a smaller share
_NARROWING = 10 * SECOND  # from a proof
_SHORT_ROUNDS = 4  # one that a longer hold will follow gets this part of the time, or more if it is on course to prove


class _Narrowing(NamedTuple):
    host: Host
    hold: int
    until: int


class Inquiry:
    """Call `step` often, and `take` with each answer. `tell` gets a line whenever something is worth saying."""

    def __init__(
        self,
        question: Question,
        secret: str,
        links: tuple[Sequence[Line], Sequence[Line]],
        now: int,
        tell: Callable[[str], None],
    ) -> None:
        """`links` are to the routers, and to the detectors."""
        self.routers = [RouterPost(link, question) for link in links[0]]
        self.detectors = [DetectorPost(link, question) for link in links[1]]
        self.rounds: list[LiveRound] = []
        self.round: LiveRound | None = None
        self.waiting_for = "the daemons"  # while there is no round
        self.is_over = False

        self._question, self._tell = question, tell
        self._setting = Setting(question, secret, self.routers, self.detectors)
        self._posts: dict[int, Post] = {id(post.link): post for post in (*self.routers, *self.detectors)}
        self._plan, self._census = Plan(), Census(self.routers)
        self._deadline = now + question.duration
        self._is_last_hold = False  # this and the next are of the round under way
        self._join_at = 0
        self._to_narrow: deque[tuple[Host, int]] = deque()
        self._narrowing: _Narrowing | None = None
        self._could_begin_at: int | None = None
        self._reported: set[int] = set()  # posts whose fault has been told

    def take(self, link: Line, answer: Answer, now: int) -> None:
        post = self._posts[id(link)]
        if isinstance(post, RouterPost):
            if not post.has_order:
                self._release(post)
            router = self.routers.index(post)
            for address in post.take(answer, now):
                self._plan.note_sending((router, address))
        elif isinstance(post, DetectorPost):
            room = MOST_RECORDED - sum(len(each.witness.packets) for each in self.detectors)
            if post.take(answer, room):
                self._census.note_target(now)

    def step(self, now: int) -> None:
        self._report_faults()
        if self.round:
            self._mind_round(self.round, now)
        if now >= self._deadline or (not self.round and len(self.rounds) == MOST_ROUNDS):
            self.is_over = True
        elif not self.round and not self._narrow(now):
            self._go_on(now)
        if not self.is_over:
            for post in (*self.routers, *self.detectors):
                post.poll(now)

    def record(self) -> dict[str, Any]:
        """Its parts of the case's `Facts`."""
        return {
            "question": self._question,
            "routers": tuple(post.record() for post in self.routers),
            "detectors": tuple(post.record() for post in self.detectors),
            "rounds": tuple(each.record() for each in self.rounds),
        }

    def _report_faults(self) -> None:
        for number, post in self._posts.items():
            post.check()
            if post.fault and number not in self._reported:
                self._reported.add(number)
                self._tell(f"No answer from {post.link.where}: {post.fault.cause}")

    def _look(self, hold: int, host: Host | None = None) -> Hold:
        """The order that holds nothing: to count the suspects, or the connections of one."""
        if host:
            return Hold(suspects=(ip_network(host[1]),), via=self._question.via, per="flow", hold=hold)
        return Hold(suspects=self._question.suspects, via=self._question.via, hold=hold)

    def _release(self, post: RouterPost, hold: int = USUAL_HOLD) -> None:
        """A router whose budget allows no hold at all will refuse, and say so."""
        post.order(self._look(max(MIN_HOLD, min(hold, self._question.max_hold, post.budget))))

    def _go_on(self, now: int) -> None:
        """Begins a round of hosts, or waits, or ends the case."""
        up = [router for router, post in enumerate(self.routers) if post.is_up]
        ready = self._census.ready(now)
        batch = self._batch(ready)
        if batch and not self._is_held_elsewhere(batch) and self._has_waited_for_all(len(ready) == len(up), now):
            for router in ready:
                self.routers[router].take_latecomers()  # since there is to be a round anyway
            batch = self._batch(ready) or batch
            self._hold_hosts(self._begin(self._look(batch.hold), now), batch)
        elif waiting_for := self._awaited(up, ready, now) or (batch and "the other daemons"):
            self.waiting_for = waiting_for
        else:
            self.is_over = True

    def _batch(self, routers: Sequence[int]) -> Batch | None:
        """To join the round that is under way, if there is one."""
        held = {flow.source for flow in self.round.flows} if self.round else set()
        hosts = [(router, host) for router in routers for host in self.routers[router].senders if host not in held]
        holds = {router: self._holds_at(router) for router in {router for router, _ in hosts}}
        return self._plan.next(hosts, holds, MOST_HELD - len(held), self.round.hold if self.round else 0)

    def _holds_at(self, router: int) -> list[int]:
        def least_error(hold: int) -> int:
            return min((each.clock_error for each in self._setting.alignments(router, hold).values()), default=FOREVER)

        return holds_for(min(self._question.max_hold, self.routers[router].budget), least_error)

    def _is_held_elsewhere(self, batch: Batch) -> bool:
        """Whether another router has yet to let go of one of these addresses."""
        holding = [(router, post) for router, post in enumerate(self.routers) if post.may_be_holding]
        return any(router != own and host in post.senders for router, post in holding for own, host in batch.hosts)

    def _has_waited_for_all(self, all_have_looked: bool, now: int) -> bool:
        self._could_begin_at = self._could_begin_at or now
        return (all_have_looked and not self._connecting(self._posts.values())) or now >= self._could_begin_at + _GRACE

    @staticmethod
    def _connecting(posts: Iterable[Post]) -> list[str]:
        return [post.link.where for post in posts if not (post.is_up or post.fault)]

    def _awaited(self, up: Sequence[int], ready: Sequence[int], now: int) -> str | None:
        """What could still change the outcome."""
        in_view = any(post.has_target for post in self.detectors)
        if slow := self._connecting(self.routers if in_view else self._posts.values()):
            return ", ".join(slow)
        if not self.rounds and any(self._census.is_counting(router, now) for router in up):
            return "the suspects to be counted"
        watching = [post for post in self.detectors if post.is_up and not post.is_unplugged]
        if not up or not watching or (self._plan.proven and self._census.is_target_silent(now)):
            return None
        if len(ready) < len(up):
            blind = "" if any(post.has_traffic for post in watching) else "; no detector has seen any packet yet"
            return f"the target {self._question.target} to send{blind}"
        return None if self._plan.proven else self._awaited_suspect(ready)

    def _awaited_suspect(self, routers: Sequence[int]) -> str | None:
        hosts = [(router, address) for router in routers for address in self.routers[router].senders]
        tested = {address for router, address in hosts if not self._plan.is_dormant((router, address))}
        if silent := [str(host) for host in named_hosts(self._question) if host not in tested]:
            return f"{', '.join(silent)} to send"
        return None if tested else "a suspect to send"

    def _hold_hosts(self, going: LiveRound, batch: Batch) -> None:
        flows: dict[int, list[Flow]] = defaultdict(list)
        for router, address in batch.hosts:
            flows[router].append(self.routers[router].senders[address])
        hosts = counted(len(batch.hosts), "more host" if going.stations else "host")
        places = ", ".join(self.routers[router].link.where for router in flows)
        self._tell(f"Holding {hosts} at {places}, for up to {format_duration(batch.hold)}.")
        self._is_last_hold |= batch.is_last
        going.hold_too(flows)

    def _hold_connections(self, going: LiveRound, host: Host) -> None:
        held = set(going.flows)
        if new := [flow for flow in self.routers[host[0]].connections.values() if flow not in held]:
            going.hold_too({host[0]: new})

    def _begin(self, look: Hold, now: int) -> LiveRound:
        self.round, self._is_last_hold = LiveRound(self._setting, len(self.rounds), look, now), False
        self.rounds.append(self.round)
        self._join_at = now + _JOINING
        return self.round

    def _take_in(self, going: LiveRound, now: int) -> None:
        """Those who have begun to send meanwhile, until the target has sent enough to tell without them."""
        if now < self._join_at or any(weighing.enough_at for _, weighing in going.weighings()):
            return
        self._join_at = now + _JOINING
        if self._narrowing:
            self._hold_connections(going, self._narrowing.host)
        elif batch := self._batch(self._census.ready(now)):
            self._hold_hosts(going, batch)

    def _mind_round(self, going: LiveRound, now: int) -> None:
        going.advance()
        for station, weighing in going.weighings():  # or in a busy network the case would never end
            if weighing.enough_at and self._is_last_hold:
                self.routers[station.router].takes_newcomers = False
        has_run_out = self._has_run_out(going, now)
        if not (going.is_over or has_run_out or self._census.is_target_silent(now)):
            return self._take_in(going, now)
        self.round = None
        for station in going.stations:
            self._release(self.routers[station.router], going.hold)
        result = going.result()
        if going.per == "flow":
            self._narrowing = None
            for test in (each for each in result.tests if each.proof):
                self._tell(f"Narrowed to {test.challenge.flow}.")
            return
        proven = self._plan.learn(result, has_run_out)
        for test in proven:
            self._announce(test)

    def _has_run_out(self, going: LiveRound, now: int) -> bool:
        if self._narrowing:
            return now >= self._narrowing.until
        if self._is_last_hold or now < going.began + self._question.duration // _SHORT_ROUNDS:
            return False
        return going.best_share < (now - going.began) / (self._deadline - going.began)

    def _announce(self, test: Test) -> None:
        assert test.proof
        address, router = test.challenge.flow.src_ip, self.routers[test.router].link.where
        self._tell(f"Proven: {address} behind {router}, on {test.proof.leg}. It is released.")
        self.routers[test.router].take_latecomers()
        self._to_narrow.append(((test.router, address), test.hold))

    def _narrow(self, now: int) -> bool:
        """Says whether there is any to do. Nobody else is held meanwhile, since these gates would hide theirs."""
        if not self._narrowing and self._to_narrow:
            host, hold = self._to_narrow.popleft()
            self._narrowing = _Narrowing(host, hold, now + _NARROWING)
            self._census.begin_anew(host[0])
            self.routers[host[0]].order(self._look(hold, host))
        if not self._narrowing:
            return False
        host, hold, until = self._narrowing
        router, post = host[0], self.routers[host[0]]
        self.waiting_for = f"the connections of {host[1]}"
        if now >= until or post.fault:
            self._narrowing = None
            self._census.take_as_done(router)
            self._release(post, hold)
        elif router in self._census.ready(now) and post.connections:
            self._tell(f"Holding each connection of {host[1]}, to tell which it is.")
            self._hold_connections(self._begin(self._look(hold, host), now), host)
        return True
