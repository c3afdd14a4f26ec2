"""What the decoder reports."""

from collections import Counter, deque
from dataclasses import dataclass, field
from typing import Literal

from .._flows.flow import Flow
from .._text.units import SECOND

Cause = Literal[
    "too_few_packets",
    "too_much_jitter",
    "wrong_key_or_clock",
    "other_step",
    "no_gaps",
    "faint_mark",  # the key fits; this and the next two name no cause
    "unclear",  # there is a grid
    "no_grid",
]
Caution = Literal[
    "unconfirmed",  # the flow ended before it could be told for sure which it was
    "tunnel_first",  # its tunnel gave the tag sooner, so the mark may be the tunnel's
    "once_bystander",  # the flow has been called a bystander before
]
Opener = Literal["source", "destination"]
Role = Literal["carrier", "bystander", "undecided"]

LIVE = 5 * SECOND  # of silence, beyond which a flow is listed after those that still send
_KEPT_SAMPLES = 4096


@dataclass(frozen=True, kw_only=True)
class Detection:
    """A tag read from a flow. Times and durations are nanoseconds."""

    tag: int
    false_alarm: float  # bounds the chance that this flow ever gives a wrong report this strong
    packets: int  # of the flow so far
    time: int  # of the deciding packet
    start: int  # of the first packet used as evidence
    symbols: int
    symbol_errors: int
    jitter: int
    clock_offset: int  # our clock less the embedder's, plus the path's delay
    step: int = 0  # the one at which it was read
    expected: bool = False  # it was among the expected tags
    cautions: tuple[Caution, ...] = ()


@dataclass(frozen=True)
class _Shown:
    flow: Flow
    key_id: str
    detection: Detection

    @property
    def step(self) -> int:
        return self.detection.step


class Detected(_Shown):
    """The flow carries the tag."""


class Bystander(_Shown):
    """The flow shows the tag only because it shares a queue with one that carries it."""


@dataclass(frozen=True)
class FlowState:
    """Where one flow stands at one step. It is reported when a flow that showed the grid ends undecoded."""

    flow: Flow
    packets: int
    time: int
    step: int
    tag: int | None = None
    cause: Cause | None = "no_grid"
    jitter: int | None = None
    evidence_bits: float = 0.0
    needed_bits: float | None = None
    role: Role | None = None  # with a tag
    suggested_step: int | None = None  # by its gaps; with the cause other_step, by a key too


@dataclass(frozen=True, kw_only=True)
class Proof:
    """A flow's timing has followed a challenge's gates. Times and durations are nanoseconds."""

    tag: int
    hold: int
    false_alarm: float  # bounds the chance that this flow ever gives a wrong report this strong
    time: int  # when the evidence sufficed
    start: int  # of the first packet used as evidence
    packets: int  # from then on
    gates: int  # that had any of those
    delay: int  # after a gate, within which the packets came
    clock_error: int  # this and the next are what it assumes
    hastening: int


@dataclass(frozen=True)
class Connections:
    """Those that were read together."""

    opened_by: Opener | None
    count: int = 1
    service_port: int | None = None  # of several
    client_ports: tuple[int, ...] = ()  # of the latest that hit


@dataclass(frozen=True)
class _Followed:
    flow: Flow
    key_id: str
    proof: Proof
    connections: Connections


class Proven(_Followed):
    """The flow carries or waits on the challenged packets."""


class Sighted(_Followed):
    """The flow's timing depends on the gates, perhaps only through a queue. That is all that its `proof` shows."""


@dataclass(frozen=True)
class ChallengeState:
    """Where one flow stands on its way to a proof."""

    flow: Flow
    tag: int
    hold: int
    connections: int
    sighted: bool
    evidence_bits: float
    needed_bits: float

    @property
    def proven(self) -> bool:
        return self.evidence_bits >= self.needed_bits


LatticeFinding = Detected | Bystander | FlowState
Finding = LatticeFinding | Proven | Sighted


@dataclass
class Tally:
    looks: int = 0
    cells: int = 0  # their work: the trains of each, times its offsets
    shed: Counter[str] = field(default_factory=Counter)
    symbols: int = 0
    symbol_errors: int = 0
    # The latest samples, for an owner to take out.
    jitters: deque[int] = field(default_factory=lambda: deque(maxlen=_KEPT_SAMPLES))
    clock_offsets: deque[int] = field(default_factory=lambda: deque(maxlen=_KEPT_SAMPLES))
