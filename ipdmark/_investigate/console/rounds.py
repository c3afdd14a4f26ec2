"""A round that is under way: the routers' orders, and the weighing of each detector against each router."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from pydantic import SecretStr

from ..._flows.flow import Flow
from ..._link.messages import Hold, Sender, Senders
from ..._link.values import Leg
from ..case import shares
from ..case.alignment import Alignment, align, is_readable
from ..case.gates import StationKey, station_key
from ..case.record import Challenge, Comparison, Place, Question, Round, Station, floored
from ..case.results import Result
from ..case.weighing import Terms, Weighing
from .posts import DetectorPost, RouterPost

# A station that never begins is left out of the record, so places are known only once the case is weighed again.
_UNPLACED = Place(round=0, station=0, challenge=0, comparison=0)


class Setting(NamedTuple):
    """What all rounds of a case share."""

    question: Question
    secret: str
    routers: Sequence[RouterPost]
    detectors: Sequence[DetectorPost]

    def __repr__(self) -> str:
        return "<Setting>"

    def alignments(self, router: int, hold: int) -> dict[int, Alignment]:
        """Just now, by detector, of those that have seen the target."""
        clock = self.routers[router].link.clock
        return {
            number: align(clock, len(clock.readings) - 1, post.witness.clock, post.witness.health[-1].reading, hold)
            for number, post in enumerate(self.detectors)
            if post.has_target
        }


class LiveStation:
    def __init__(
        self, setting: Setting, router: int, look: Hold, flows: Sequence[Flow], key: StationKey, share: float
    ) -> None:
        """`look` is the router's order with nothing held, and `share` that of each challenge."""
        self.router, self.flows, self.key = router, flows, key
        self.weighings: dict[int, Weighing] = {}  # by detector, once the order is in force
        self.start: int | None = None
        self._end = 0
        self._setting, self._per, self._share = setting, look.per, share
        self._post = setting.routers[router]
        self._reading = len(self._post.link.clock.readings) - 1
        self._counts: dict[object, Sender] = {}

        alignments = setting.alignments(router, look.hold).items()
        readable = {detector: each for detector, each in alignments if is_readable(each.clock_error, look.hold)}
        self._terms: dict[int, Terms] = {}
        for detector, alignment in readable.items():
            latest = self._reading, len(setting.detectors[detector].witness.health) - 1
            self._terms[detector] = Terms(
                _UNPLACED, look.hold, key, len(flows), share / len(readable), alignment, *latest
            )

    def _subject(self, flow: Flow) -> object:
        return flow.source if self._per == "host" else flow.identity()

    def note(self, answer: Senders) -> None:
        if self.start is None:
            self.start = floored(answer.said)
            question, clock = self._setting.question, self._post.link.clock
            for detector, terms in self._terms.items():
                witness = self._setting.detectors[detector].witness
                self.weighings[detector] = Weighing(question, terms, self.start, clock, witness)
        self._counts |= {self._subject(each.flow): each for each in answer.senders}
        self.end(answer.said)

    def end(self, time: int) -> None:
        self._end = max(self._end, floored(time))  # the clock may have stepped back

    def going(self) -> list[Weighing]:
        return [each for each in self.weighings.values() if each.is_going]

    def advance(self) -> None:
        for detector, weighing in self.weighings.items():
            weighing.advance()
            weighing.is_abandoned = bool(self._setting.detectors[detector].fault)

    @property
    def is_lost(self) -> bool:
        return bool(self._post.fault) or (self.start is not None and not self.going())

    @property
    def is_settled(self) -> bool:
        going = self.going()
        return any(each.enough_at for each in going) and not any(each.is_owing or each.promising() for each in going)

    def record(self) -> Station:
        assert self.start is not None
        return Station(
            router=self.router,
            reading=self._reading,
            start=self.start,
            end=self._end,
            challenges=tuple(map(self._challenge, range(len(self.flows)))),
            comparisons=tuple(
                Comparison(detector=at, health=each.terms.health, until=each.until, **each.terms.alignment._asdict())
                for at, each in self.weighings.items()
            ),
        )

    def _challenge(self, place: int) -> Challenge:
        flow = self.flows[place]
        counts = self._counts.get(self._subject(flow)) or Sender(flow=flow)
        tag = self.key.tag(place)
        return Challenge(flow=Leg.of(flow), tag=tag, share=self._share, held=counts.held, overflows=counts.overflows)


class LiveRound:
    def __init__(self, setting: Setting, number: int, look: Hold, now: int) -> None:
        """`look` is the routers' order with nothing held."""
        self.hold, self.per, self.began = look.hold, look.per, now
        self.stations: list[LiveStation] = []
        self._setting, self._number, self._look = setting, number, look
        self._batches = 0

    def hold_too(self, flows: Mapping[int, Sequence[Flow]]) -> None:
        """`flows` are by router: the connections to hold, or one of each host."""
        share = shares.of_challenge(self._number, self._batches, sum(map(len, flows.values())))
        self._batches += 1
        for router, new in flows.items():
            key = station_key(self._setting.secret, self._number, router)
            earlier = [each for each in self.stations if each.router == router]
            first = key.after(sum(len(each.flows) for each in earlier))
            self.stations.append(station := LiveStation(self._setting, router, self._look, new, first, share))
            all_flows = [flow for each in (*earlier, station) for flow in each.flows]
            held = tuple((flow, key.tag(place)) for place, flow in enumerate(all_flows))
            request = self._look.model_copy(update={"key": SecretStr(key.secret.hex()), "held": held})
            self._setting.routers[router].order(request, [*earlier, station])

    @property
    def flows(self) -> list[Flow]:
        return [flow for station in self.stations for flow in station.flows]

    def weighings(self) -> Iterator[tuple[LiveStation, Weighing]]:
        return ((station, each) for station in self.stations for each in station.weighings.values())

    def advance(self) -> None:
        for station in self.stations:
            station.advance()

    @property
    def is_over(self) -> bool:
        """It has a proof, or nothing is left to wait for."""
        has_proof = any(weighing.proofs for _, weighing in self.weighings())
        return has_proof or all(station.is_lost or station.is_settled for station in self.stations)

    @property
    def best_share(self) -> float:
        """Of the evidence that it needs, for the test that has most."""
        signs = (sign for station in self.stations for each in station.going() for sign in each.signs().values())
        return max((sign.bits / sign.price for sign in signs), default=0)

    def _begun(self) -> list[LiveStation]:
        return [station for station in self.stations if station.start is not None]

    def record(self) -> Round:
        return Round(hold=self.hold, per=self.per, stations=tuple(station.record() for station in self._begun()))

    def result(self) -> Result:
        return Result(self.record(), [list(station.weighings.values()) for station in self._begun()])
