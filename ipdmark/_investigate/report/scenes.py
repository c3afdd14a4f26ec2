"""Which gates and packets are worth a picture. Times are on the router's clock."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._mark.challenge.gates import Gates, Times
from ..case.gates import gates_at, station_key
from ..case.record import Case, Evidence, Place, Suspect
from ..case.subjects import Subjects
from ..case.witness import Witness

_UNUSED = -1  # the place of no challenge


class Lane(NamedTuple):
    """One set of gates, and packets to hold against them."""

    suspect: Suspect | None  # None for gates that held nobody
    gates: Gates
    times: Times  # in order
    are_bare: NDArray[np.bool_]  # which of those are acknowledgements of TCP, and nothing more
    is_computed: bool = False  # what a carrier would have sent, and not what was seen


class Scene(NamedTuple):
    """A suspect's lane, and another for contrast."""

    suspect: Suspect
    place: Place
    start: int
    end: int
    lanes: tuple[Lane, Lane]


def scenes(case: Case, most: int) -> list[Scene]:
    """Of the first suspects with evidence, or else of the first that was tested while the target sent."""
    with_evidence = [(each, each.evidence.place) for each in case.outcome.suspects if each.evidence]
    if with_evidence:
        return [_scene(case, suspect, place) for suspect, place in with_evidence[:most]]
    for suspect in case.outcome.suspects:
        if suspect.verdict == case.outcome.verdict and (place := _latest_test(case, suspect)):
            scene = _scene(case, suspect, place)
            return [scene] if len(scene.lanes[0].times) else []
    return []


def _latest_test(case: Case, suspect: Suspect) -> Place | None:
    """At the detector that saw most of the target."""
    if suspect.clearance:
        return suspect.clearance.place
    places = list(_tests(case, suspect))
    return max(places, key=lambda each: (each.round, len(case.detector_at(each).packets.time)), default=None)


def _tests(case: Case, suspect: Suspect) -> Iterator[Place]:
    for number, held in enumerate(case.rounds):
        for at, station in enumerate(held.stations):
            if held.per != "host" or case.routers[station.router].name != suspect.router:
                continue
            for challenge, each in enumerate(station.challenges):
                if each.held and str(each.flow.src_ip) == suspect.address:
                    for comparison in range(len(station.comparisons)):
                        yield Place(round=number, station=at, challenge=challenge, comparison=comparison)


def _scene(case: Case, suspect: Suspect, place: Place) -> Scene:
    start, end = case.station_at(place).start, case.comparison_at(place).until
    own = Lane(suspect, gates_at(case, place), *_packets(case, place, suspect.evidence))
    contrast = _innocent(case, place, own) if suspect.evidence else _carrier(own)
    return Scene(suspect, place, start, end, (own, contrast))


def _packets(case: Case, place: Place, evidence: Evidence | None) -> tuple[Times, NDArray[np.bool_]]:
    """Those that the evidence names, or else all of the target's."""
    detector, comparison = case.detector_at(place), case.comparison_at(place)
    witness = Witness.of(detector)
    subjects = Subjects(witness, len(detector.health) - 1)
    times = witness.packets["time"] + comparison.offset
    are_shown = (times >= case.station_at(place).start) & (times < comparison.until)
    if evidence:
        kin = subjects.groups if evidence.connections > 1 else {}
        named = kin.get(evidence.leg.flow, evidence.leg.flow)
        numbers = [number for number, flow in enumerate(witness.flows) if kin.get(flow, flow) == named]
        are_shown &= np.isin(witness.packets["flow"], numbers)
    order = np.argsort(times[are_shown])
    return times[are_shown][order], subjects.are_acknowledgements(witness.packets[are_shown])[order]


def _innocent(case: Case, place: Place, own: Lane) -> Lane:
    """The same packets against the gates of the busiest suspect that was held beside it, and has been cleared."""
    station = case.station_at(place)
    router = case.routers[station.router].name
    others = {each.address: each for each in case.outcome.suspects if each.router == router and each.clearance}
    for number, challenge in sorted(enumerate(station.challenges), key=lambda each: -each[1].held):
        if other := others.get(str(challenge.flow.src_ip)):
            return own._replace(suspect=other, gates=gates_at(case, place.model_copy(update={"challenge": number})))
    key = station_key(case.secret, place.round, station.router)
    return own._replace(suspect=None, gates=key.gates(_UNUSED, own.gates.hold))


def _carrier(own: Lane) -> Lane:
    """The same packets, had each waited for its gate."""
    if not len(own.times):
        return own
    gates = own.gates.around(int(own.times[0]), int(own.times[-1]))
    times = np.where(own.are_bare, own.times, gates[gates.searchsorted(own.times)])
    order = np.argsort(times)
    return own._replace(times=times[order], are_bare=own.are_bare[order], is_computed=True)
