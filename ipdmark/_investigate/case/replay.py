"""Weighs a case's record from the start, and checks on the way that it keeps to the rules."""

from collections.abc import Sequence

import numpy as np

from ..._link.terms import LONGEST_CASE
from ..._text.errors import Error
from . import shares
from .alignment import Alignment, align, is_readable
from .clock import Clock
from .gates import StationKey, station_key
from .record import Comparison, Detector, Facts, Place, Station
from .results import Result
from .weighing import Terms, Weighing
from .witness import Witness

_ROUNDING = 1e-9  # of a share, which a tool that rewrites the file may bring


class Unsound(Error):
    """The record could not have come from an investigation."""


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise Unsound(fault)


def _witness(detector: Detector) -> Witness:
    name, packets = f"the detector {detector.name}", detector.packets
    _require(len({len(column) for _, column in packets}) == 1, f"{name} has columns of unequal length")
    _require(max(packets.flow, default=-1) < len(detector.flows), f"{name} has a packet of no flow")
    witness = Witness.of(detector)
    times, told = witness.packets["time"], 0
    for place, health in enumerate(detector.health):
        _require(health.reading < len(detector.readings), f"{name} has counts from no reading")
        _require(told <= health.packets <= len(times), f"{name} has counts that do not fit its packets")
        floor = witness.floor_after(place - 1, health.reading)
        _require((np.diff(times[told : health.packets], prepend=floor) >= 0).all(), f"{name} has packets out of order")
        told = health.packets
    _require(told == len(times), f"{name} has counts that do not fit its packets")
    return witness


class _Replay:
    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        for sensor in (*facts.routers, *facts.detectors):
            _require(all(each.sent <= each.received for each in sensor.readings), "an answer came before its request")
        _require(all(each.readings for each in facts.routers if each.senders), "a router has senders and no reading")
        self._clocks = [Clock(router.readings) for router in facts.routers]
        self._witnesses = [_witness(detector) for detector in facts.detectors]

    def round(self, number: int) -> Result:
        held = self._facts.rounds[number]
        spent = sum(challenge.share for station in held.stations for challenge in station.challenges)
        _require(spent <= shares.of_round(number) * (1 + _ROUNDING), "a round spends more than its share")
        keys = [station_key(self._facts.secret, number, router) for router in range(len(self._clocks))]
        weighings = []
        for place, station in enumerate(held.stations):
            _require(station.router < len(keys), "a round names a router that the case lacks")
            weighings.append(self._station(number, place, station, keys[station.router]))
            keys[station.router] = keys[station.router].after(len(station.challenges))
        return Result(held, weighings)

    def _station(self, number: int, place: int, station: Station, key: StationKey) -> Sequence[Weighing]:
        tags = [challenge.tag for challenge in station.challenges]
        _require(tags == list(map(key.tag, range(len(tags)))), "the tags do not follow from the secret")
        _require(len({each.share for each in station.challenges}) == 1, "a router's challenges have unequal shares")
        senders = set(self._facts.routers[station.router].senders)
        _require(senders >= {each.flow.src_ip for each in station.challenges}, "a host was held, and has no verdict")
        _require(station.reading < len(self._clocks[station.router].readings), "a round begins at no reading")
        return [
            self._comparison(Place(round=number, station=place, challenge=0, comparison=at), station, comparison, key)
            for at, comparison in enumerate(station.comparisons)
        ]

    def _comparison(self, place: Place, station: Station, comparison: Comparison, key: StationKey) -> Weighing:
        _require(comparison.detector < len(self._witnesses), "a round names a detector that the case lacks")
        clock, witness = self._clocks[station.router], self._witnesses[comparison.detector]
        _require(comparison.health < len(witness.health), "a comparison begins at no reading")
        hold = self._facts.rounds[place.round].hold
        alignment = align(clock, station.reading, witness.clock, witness.health[comparison.health].reading, hold)
        stated = Alignment(comparison.offset, comparison.clock_error, comparison.basis)
        _require(stated == alignment, "the clocks' offset and error do not follow from their readings")
        _require(is_readable(alignment.clock_error, hold), "the clocks' error leaves nothing to prove")
        _require(comparison.until <= station.end, "a round was weighed for longer than it was held")
        _require(comparison.until - station.start <= LONGEST_CASE, "a round is longer than any case")

        share = station.challenges[0].share / len(station.comparisons)
        terms = Terms(place, hold, key, len(station.challenges), share, alignment, station.reading, comparison.health)
        weighing = Weighing(self._facts.question, terms, station.start, clock, witness)
        weighing.advance(comparison.until)
        weighing.is_abandoned = bool(self._facts.detectors[comparison.detector].fault)
        _require(weighing.until == comparison.until, "a round was weighed for longer than the readings cover")
        return weighing


def replay(facts: Facts) -> list[Result]:
    again = _Replay(facts)
    return [again.round(number) for number in range(len(facts.rounds))]
