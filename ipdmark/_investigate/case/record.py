"""The case file, format version 2. docs/cases.md describes it. Times and durations are nanoseconds.

The question, the sensors and the rounds are what was asked and observed. The outcome follows from those alone.
"""

from typing import Annotated, Literal, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ..._link.messages import Bypass, Per
from ..._link.terms import MOST_FLOWS, MOST_HELD, MOST_PREFIXES
from ..._link.values import Address, CaseId, Count, Leg, Moment, Offset, Port, Prefix, Record, Tag, Target, Text
from ..._mark.challenge.terms import MAX_HOLD, MIN_HOLD
from ..._text.units import MICROSECOND, SECOND

FORMAT_VERSION = 2
LEAST_FALSE_ALARM, MOST_FALSE_ALARM = 1e-100, 0.01
MOST_ROUNDS = 100
MOST_RECORDED = 2_000_000  # packets, over all detectors

_Times = TypeVar("_Times", int, NDArray[np.int64])
Verdict = Literal["proven", "seen", "not_seen", "inconclusive"]
Cause = Literal[
    "no_router",
    "no_detector",
    "no_traffic",
    "silent_target",
    "silent_suspect",
    "clock",
    "overflow",
    "bypass",
    "drops",
    "too_little",
    "faint",
    "budget",
    "unfinished",
]
Hold = Annotated[int, Field(ge=MIN_HOLD, le=MAX_HOLD)]
Share = Annotated[float, Field(gt=0, le=1)]
Sentence = Annotated[str, Field(max_length=5000)]  # that this program made; `verify` makes it anew


def floored(time: _Times) -> _Times:
    """A case's times are whole microseconds, which outlast a tool that reads every number as a float."""
    return time - time % MICROSECOND


def ceiled(time: _Times) -> _Times:
    return time + -time % MICROSECOND


class Question(Record):
    suspects: Annotated[tuple[Prefix, ...], Field(min_length=1, max_length=MOST_PREFIXES)]
    target: Target
    via: Address | None = None
    reason: Text | None = None
    duration: Count  # that the case may take
    max_hold: Hold
    false_alarm: Annotated[float, Field(ge=LEAST_FALSE_ALARM, le=MOST_FALSE_ALARM)]  # for the whole case
    hastening: Annotated[int, Field(ge=0, le=SECOND)]


class Fault(Record):
    """Why a daemon could not be asked, or could be no longer."""

    cause: Text
    remedy: Text


class Reading(NamedTuple):
    """One request and its answer. The first and the last time are the console's, and the others the daemon's."""

    sent: Moment
    heard: Moment
    said: Moment
    received: Moment
    monotonic: Moment
    ntp_error: Count | None


class Health(NamedTuple):
    """A detector's counts since it began to watch, as of one reading."""

    reading: Count  # its place among the readings
    through: Moment  # every packet of the target before this had been told
    packets: Count  # of the target
    seen: Count  # of any flow
    drops: Count
    left_out: Count
    outages: Count


class Recording(Record):
    """The target's packets, as columns, on the detector's clock. `flow` is a place among the detector's flows."""

    time: list[Moment] = Field(default_factory=list)
    flow: list[Port] = Field(default_factory=list)
    size: list[Port] = Field(default_factory=list)
    flags: list[Port] = Field(default_factory=list)


class Sensor(Record):
    name: Text  # as it was given to the console
    host: Text | None = None  # this and the next are None if it never answered
    version: Text | None = None
    fault: Fault | None = None
    readings: list[Reading] = Field(default_factory=list)


class Router(Sensor):
    challenge_budget: Count = 0
    bypasses: tuple[Bypass, ...] = ()
    first_packets_pass: bool = False  # unheld, of each connection
    is_full: bool = False  # it had no room to count some suspect
    senders: list[Address] = Field(default_factory=list)  # the suspects that the case took up
    latecomers: list[Address] = Field(default_factory=list)  # those that first sent after that


class Detector(Sensor):
    sensor: Text | None = None
    interfaces: tuple[Text, ...] = ()
    filtered: bool = False
    health: list[Health] = Field(default_factory=list)
    flows: Annotated[list[Leg], Field(max_length=MOST_FLOWS)] = Field(default_factory=list)
    packets: Recording = Recording()


class Challenge(Record):
    """Of one host, or of one connection."""

    flow: Leg  # the connection, or the first one that the host was seen with
    tag: Tag
    share: Share  # of the case's allowance
    held: Count = 0  # packets
    overflows: Count = 0


class Comparison(Record):
    """One detector's packets against one router's gates. A packet's time plus `offset` is on the router's clock."""

    detector: Count  # its place among the case's
    health: Count  # the place of its latest, when the round was planned
    offset: Offset
    clock_error: Count
    basis: Literal["round_trips", "ntp"]
    until: Moment  # on the router's clock, up to which it was weighed


class Station(Record):
    """Challenges that one router began together. Its times are on that router's clock."""

    router: Count  # its place among the case's
    reading: Count  # the place of its latest, when the round was planned
    start: Moment
    end: Moment
    challenges: Annotated[tuple[Challenge, ...], Field(min_length=1, max_length=MOST_HELD)]
    comparisons: tuple[Comparison, ...]


class Round(Record):
    """Challenges that end together. Those `per` flow narrow a proven host to its connection."""

    hold: Hold
    per: Per
    stations: tuple[Station, ...]


class Place(Record):
    """Where a test is in the record."""

    round: Count
    station: Count
    challenge: Count
    comparison: Count


class Evidence(Record):
    """A proof or a sighting. Its times are on the router's clock."""

    place: Place
    is_proof: bool
    leg: Leg  # downstream; of several connections, the one that hit most
    opened_by: Literal["source", "destination"] | None
    connections: Count  # that were read together
    client_ports: tuple[Port, ...]  # of those that hit, if there are several
    start: Moment
    time: Moment  # when it sufficed
    packets: Count
    gates: Count
    delay: Offset  # after a gate, within which the packets came
    false_alarm: float  # the case's allowance at which it would just have sufficed


class Clearance(Record):
    """What a `not_seen` rests on, beside the challenge at its place."""

    place: Place
    delay: Count  # from the router to the detector, up to which the search went
    packets: Count  # of the target
    enough_at: Moment  # when a copy of those, passed through gates, had been sighted with room to spare
    brief: Count  # conversations of the target that sent too seldom to count
    seen: Count  # this and the next are the detector's, for that time
    drops: Count


class Suspect(Record):
    router: Text
    address: Text  # a host, or a prefix of which nothing could be told
    verdict: Verdict
    reason: Sentence
    cause: Cause | None = None  # of an `inconclusive`
    remedy: Sentence | None = None
    evidence: Evidence | None = None
    clearance: Clearance | None = None
    inside: Leg | None = None  # the connection that a proven host was narrowed to
    inside_evidence: Evidence | None = None
    candidates: tuple[Leg, ...] = ()  # or else those with some sign, or else the busiest


class Outcome(Record):
    verdict: Verdict
    reason: Sentence
    suspects: tuple[Suspect, ...]  # the proven first, in the order of their proofs
    cautions: tuple[Sentence, ...] = ()


class Facts(Record):
    format_version: Literal[2] = 2
    case: CaseId
    version: Text  # of the console
    user: Text
    host: Text
    started: Moment  # this and the next are on the console's clock
    ended: Moment
    is_interrupted: bool = False
    question: Question
    secret: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$", repr=False)]  # spent, once the case is closed
    routers: tuple[Router, ...]
    detectors: tuple[Detector, ...]
    rounds: Annotated[tuple[Round, ...], Field(max_length=MOST_ROUNDS)]

    def station_at(self, place: Place) -> Station:
        return self.rounds[place.round].stations[place.station]

    def comparison_at(self, place: Place) -> Comparison:
        return self.station_at(place).comparisons[place.comparison]

    def detector_at(self, place: Place) -> Detector:
        return self.detectors[self.comparison_at(place).detector]


class Case(Facts):
    outcome: Outcome
