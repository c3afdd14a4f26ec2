"""A round that is under way: the routers' orders, and the weighing of each detector against each router."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from pydantic import SecretStr

from ..._flows.flow import Flow
from ..._link.messages import Hold, Per, Sender, Senders
from ..._link.values import Leg
from ..case import shares
from ..case.alignment import Alignment, align, is_readable
from ..case.gates import station_key
from ..case.record import Challenge, Comparison, Place, Question, Round, Station
from ..case.results import Result
from ..case.weighing import Terms, Weighing
from .posts import DetectorPost, RouterPost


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
    def __init__(self, setting: Setting, place: Place, router: int, look: Hold, flows: Sequence[Flow], share: float):
        """`look` is the router's order with nothing held, and `share` that of each challenge."""
        self.router, self.flows = router, flows
        self.weighings: dict[int, Weighing] = {}  # by detector, once the order is in force
        self.start: int | None = None
        self._end = 0
        self._setting, self._per, self._share = setting, look.per, share
        self._post = setting.routers[router]
        self._reading = len(self._post.link.clock.readings) - 1
        self._counts: dict[object, Sender] = {}

        key = self._key = station_key(setting.secret, place.round, router)
        alignments = setting.alignments(router, look.hold).items()
        readable = [(detector, each) for detector, each in alignments if is_readable(each.clock_error, look.hold)]
        self._terms = {
            detector: Terms(
                place.model_copy(update={"comparison": at}),
                look.hold,
                key,
                len(flows),
                share / len(readable),
                alignment,
                self._reading,
                len(setting.detectors[detector].witness.health) - 1,
            )
            for at, (detector, alignment) in enumerate(readable)
        }
        held = tuple((flow, key.tag(at)) for at, flow in enumerate(flows))
        self._post.order(look.model_copy(update={"key": SecretStr(key.secret.hex()), "held": held}), self)

    def _subject(self, flow: Flow) -> object:
        return flow.source if self._per == "host" else flow.identity()

    def note(self, answer: Senders) -> None:
        if self.start is None:
            self.start = answer.said
            question, clock = self._setting.question, self._post.link.clock
            for detector, terms in self._terms.items():
                witness = self._setting.detectors[detector].witness
                self.weighings[detector] = Weighing(question, terms, self.start, clock, witness)
        self._counts |= {self._subject(each.flow): each for each in answer.senders}
        self.end(answer.said)

    def end(self, time: int) -> None:
        self._end = time

    def going(self) -> list[Weighing]:
        """The weighings that can still move on."""
        detectors = self._setting.detectors
        return [each for number, each in self.weighings.items() if not (each.is_broken or detectors[number].fault)]

    @property
    def is_lost(self) -> bool:
        return bool(self._post.fault) or (self.start is not None and not self.going())

    @property
    def is_settled(self) -> bool:
        going = self.going()
        return any(each.enough_at for each in going) and not any(each.promising() for each in going)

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
        tag = self._key.tag(place)
        return Challenge(flow=Leg.of(flow), tag=tag, share=self._share, held=counts.held, overflows=counts.overflows)


class LiveRound:
    """Making one gives the routers their orders."""

    def __init__(self, setting: Setting, number: int, look: Hold, flows: Mapping[int, Sequence[Flow]], now: int):
        """`flows` are by router: the connections to hold, or one of each host."""
        self.number, self.hold, self.began = number, look.hold, now
        self.per: Per = look.per
        self.size = sum(map(len, flows.values()))
        share = shares.of_challenge(number, self.size)
        self.stations = [
            LiveStation(setting, Place(round=number, station=at, challenge=0, comparison=0), router, look, own, share)
            for at, (router, own) in enumerate(flows.items())
        ]

    def weighings(self) -> Iterator[tuple[LiveStation, Weighing]]:
        return ((station, each) for station in self.stations for each in station.weighings.values())

    def advance(self) -> None:
        for _, weighing in self.weighings():
            weighing.advance()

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
