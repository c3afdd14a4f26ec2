"""Finds the excerpts of flows that keep best to a step's grid, and spells out their bits. It has no key."""

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_MOST_EXCERPTS = 6
_MOST_TRAINS, _MOST_SLOTS = 2048, 2**17  # in one
_GLANCE, _GLANCE_VOTES = 48, 16  # gaps in a row, and the votes that some such must have; chance gives 0 ± 5
_LEAST_COHERENCE = 0.15  # of the gaps, from which they add to an excerpt
_LEAST_CLARITY = 4.0  # below it, a sender's own timer is the likelier cause
_NEIGHBOURS = 12  # trains on either side, that give a train its phase
_STEADY = 0.6  # a delay is steady if the phases' squared coherence has this share of the gaps'
_OFF_GRID = 0.35  # slots from its phase, beyond which a train is an extra one
_FEW_BUNCHES = 0.1  # of the trains

Times = NDArray[np.int64]
Values = NDArray[np.float64]


class Excerpt(NamedTuple):
    flow: int  # a digest
    step: int
    first: int  # its first slot, by the capture's clock
    spellings: list[Values]  # ways to read it, by slot from there: above 0 where the first symbol seems a 0
    clarity: float  # the deviations by which its pilots should stand out, at the right offset


def clearest_excerpts(chunks: Iterable[tuple[Times, NDArray[np.uint32]]], steps: Collection[int]) -> list[Excerpt]:
    """From packets' times and flows. Each flow gives at most one for a step, and the clearest come first."""
    found: list[Excerpt] = []
    for times, flows in chunks:
        order = np.argsort(flows, kind="stable")
        times, flows = times[order], flows[order]
        found += [each for step in steps for each in _excerpts(times, flows, step) if each.clarity >= _LEAST_CLARITY]
        best = {each[:2]: each for each in sorted(found, key=lambda each: each.clarity)}
        found = sorted(best.values(), key=lambda each: -each.clarity)[:_MOST_EXCERPTS]
    return found


def _excerpts(times: Times, flows: NDArray[np.uint32], step: int) -> Iterable[Excerpt]:
    """The packets are in order of flow."""
    slot = step // 2
    heads = np.flatnonzero(np.r_[True, (abs(np.diff(times)) > slot // 2) | (flows[1:] != flows[:-1])])
    starts, flows, sizes = times[heads], flows[heads], np.diff(heads, append=len(times))
    votes = np.cos(2 * np.pi / slot * (np.diff(starts) % slot))
    sums = np.r_[0, votes.cumsum()]
    promising = (sums[_GLANCE:] - sums[:-_GLANCE] > _GLANCE_VOTES) & (flows[_GLANCE:] == flows[:-_GLANCE])
    for flow in np.unique(flows[:-_GLANCE][promising]):
        first, end = flows.searchsorted(flow), flows.searchsorted(flow, "right")
        gains = sums[first:end] - _LEAST_COHERENCE * np.arange(end - first)
        last = int((gains - np.minimum.accumulate(gains)).argmax())
        best = slice(first + int(gains[: last + 1].argmin()), first + last + 1)
        trains = starts[best][:_MOST_TRAINS]
        trains = trains[np.logical_and.accumulate((trains >= trains[0]) & (trains < trains[0] + _MOST_SLOTS * slot))]
        if len(trains) > _GLANCE:
            yield _spelled(int(flow), step, trains, sizes[best][: len(trains)])


def _spelled(flow: int, step: int, trains: Times, sizes: NDArray[np.intp]) -> Excerpt:
    slot = step // 2
    places = (trains - trains[0]) / slot
    coherence = float(np.cos(2 * np.pi * np.diff(places)).mean())
    turns = np.exp(2j * np.pi * places)
    around = np.convolve(turns, np.ones(2 * _NEIGHBOURS + 1), "same") - turns
    steadied = places - np.unwrap(np.angle(around)) / (2 * np.pi)
    steadiness = float(np.cos(2 * np.pi * steadied).mean())
    if steadiness > 0 and steadiness**2 > _STEADY * coherence:
        on_grid = abs(steadied - np.rint(steadied)) < _OFF_GRID
        slots, sizes, trust = np.rint(steadied[on_grid]), sizes[on_grid], math.sqrt(steadiness)
    else:
        slots, trust = np.r_[0, np.rint(np.diff(places)).cumsum()], _trust_in_gaps(coherence, len(trains))
    signs = 1 - 2 * (np.diff(slots) % 2)
    spellings = [
        _by_slot(slots, signs),
        _by_slot(np.rint(places), np.cos(np.pi * np.diff(places))),  # for a delay that jumps about, and comes back
    ]
    if (bunched := sizes[:-1] > 1).mean() > _FEW_BUNCHES:  # under `packet`, a bunch's first symbol was a 0
        spellings.append(_by_slot(slots, np.where(bunched, 1.0, signs)))
    clarity = trust * float(signs.std()) * math.sqrt(len(signs) / 3)  # a third are pilots
    return Excerpt(flow, step, int(trains[0] // slot), [each for each in spellings if each.any()], clarity)


def _by_slot(slots: Values, signs: Values) -> Values:
    """Each gap's sign in the slot where it begins. What all have in common is a rhythm, and no code."""
    return np.bincount((slots[:-1] - slots.min()).astype(int), signs - signs.mean()).astype(float)


def _trust_in_gaps(coherence: float, trains: int) -> float:
    """Where the delay wanders, each gap that is misread moves all later slots, which spreads the pilots' fit."""
    if coherence <= 0:
        return 0
    deviation = math.sqrt(-math.log(min(coherence, 0.99)) / 2) / math.pi  # in slots, if it is Gaussian
    slips = trains * math.erfc(0.5 / deviation / math.sqrt(2))
    return float((1 + slips) ** -0.3)
