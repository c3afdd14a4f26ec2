"""Flows of the host asked about that kept to a grid, but gave no tag. They accuse nobody."""

import heapq
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._events.read import LoggedFlow, Mark, Undecoded
from .choose import lasting_into
from .index import Index
from .outline import HOST, UNDECODED, Rows
from .question import Question
from .stretches import CUT

MOST = 10  # that are listed


class Misses(NamedTuple):
    total: int
    latest: list[Undecoded]


def undecoded(index: Index, question: Question) -> Misses:
    """NAT hides an inside host from a sensor, so flows to where its marked flows went count too."""

    def is_in_time(rows: Rows) -> NDArray[np.bool_]:
        in_time = (question.since <= rows["until"]) & (rows["until"] <= question.until)
        return np.asarray((rows["kind"] == UNDECODED) & in_time)

    if not question.names_flows or not index.notes.has(is_in_time):
        return Misses(0, [])
    ends = _marked_ends(index, question) if question.host else set()
    met: set[int] = set()
    latest: list[Undecoded] = []
    for event in index.events(is_in_time, index.notes):
        if not isinstance(event, Undecoded) or not question.is_at((event.flow.host, event.sensor)):
            continue
        is_hosts = question.has_host(event.flow) or _far_end(event.flow) in ends
        name = hash(event._replace(time=event.time // CUT))
        if is_hosts and question.has_port(event.flow) and question.has_community_id(event) and name not in met:
            met.add(name)
            latest = heapq.nlargest(MOST, [*latest, event], key=lambda each: (each.time, str(each)))
    return Misses(len(met), latest[::-1])


def _far_end(flow: LoggedFlow) -> object:
    return flow.dest_ip, flow.dest_port, flow.proto


def _marked_ends(index: Index, question: Question) -> set[object]:
    batches = lasting_into(index, question.since, question.until, lambda rows: rows["named"] & HOST != 0)
    flows = (event.flow for rows in batches for event in index.read(rows) if isinstance(event, Mark))
    return {_far_end(flow) for flow in flows if isinstance(flow, LoggedFlow)}
