"""Judges the runs by the router's log and the detector's findings."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..run import Act
from ..verdict import Event, Truth, details_of, time_of


class Reached(NamedTuple):
    seconds: float  # from the challenge's start
    acts: int  # that it had touched by then, in whole or in part


@dataclass(frozen=True)
class Outcome:
    sighted: Reached | None
    proven: Reached | None
    wrong: list[Event]  # proofs of a flow that was not held, or under another tag
    lost: int | None = None


def _first(truth: Truth, limit: float, events: Sequence[Event], acts: Sequence[Act]) -> Reached | None:
    times = [time_of(event) for event in events if truth.is_data(event) and truth.elapsed(event) <= limit]
    if not times:
        return None
    return Reached(min(times) - truth.start, sum(act.start <= min(times) for act in acts))


def judge(
    truth: Truth, limit: float, findings: Sequence[Event], acts: Sequence[Act] = (), lost: int | None = None
) -> Outcome:
    """Only findings in the data's own direction count. `acts` are those that were not over before the challenge."""
    proofs = [event for event in findings if event["event_type"] == "detection"]
    wrong = [event for event in proofs if not truth.is_right(event)]
    return Outcome(_first(truth, limit, findings, acts), _first(truth, limit, proofs, acts), wrong, lost)


@dataclass(frozen=True)
class Tally:
    """Of the flows in one queue, each of which has a port of its own."""

    bystanders: int
    sighted: int  # of them, under any tag
    accused: int  # of them: proven
    carriers: int
    proven: int  # of them, under their own hosts' tags
    wrong: list[Event]  # every other proof


def tally(tags: Mapping[int, str], bystanders: Collection[int], findings: Sequence[Event]) -> Tally:
    """`tags` are by the carriers' ports. A flow's answers count as the flow."""
    sighted, accused, proven, wrong = set(), set(), set(), []
    for event in findings:
        ports = {event.get("src_port"), event.get("dest_port")}
        port = next((each for each in (*tags, *bystanders) if each in ports), 0)
        sighted.add(port)
        if event["event_type"] != "detection":
            continue
        if tags.get(port) == details_of(event)["tag"]:
            proven.add(port)
        else:
            accused.add(port)
            wrong.append(event)
    return Tally(
        len(bystanders), len(sighted & {*bystanders}), len(accused & {*bystanders}), len(tags), len(proven), wrong
    )
