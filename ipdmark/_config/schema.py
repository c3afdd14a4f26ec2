"""Every section and key of the config, with its default and its limits."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_serializer, model_validator

from .._flows.tunnel_ports import with_defaults
from .._mark import limits
from .._mark.challenge import terms
from .._mark.rules import MAX_BUDGET, Ladder, Policy, Rule, check_readable
from .._text.units import MILLISECOND, SECOND
from .selector import Selector, check_together
from .values import Duration, Hold, Listen, OneOrMore, PortOfTunnel, Section, Steps, Tag, Word

MAX_SELECTORS = 256
MAX_WORKERS = 64
MAX_INTERFACES = MAX_TUNNEL_PORTS = 64  # each costs every packet a test in the capture filter
_LAST_FIRST_QUEUE = 2**16 - MAX_WORKERS  # each further worker takes the next queue
_LONGEST_IDLE = 86_400 * SECOND
_NO_NUL = r"^[^\x00]*$"

Path = Annotated[str, Field(min_length=1, pattern=_NO_NUL)]
DeviceName = Annotated[str, Field(pattern=r"^[^\x00/]{1,15}$")]
Workers = Annotated[int, Field(ge=1, le=MAX_WORKERS)]
Flows = Annotated[int, Field(ge=1, le=16_000_000)]


class Mark(Section):
    key_file: Path
    step: Steps = ()  # with none, the key serves only challenges


class Service(Section):
    """What both daemons have."""

    metrics: Listen
    events: Path = "-"
    status_socket: Path | None = None
    workers: Workers = 1
    idle_timeout: Duration

    @model_validator(mode="after")
    def _idles_sensibly(self) -> Self:
        if not SECOND <= self.idle_timeout <= _LONGEST_IDLE:
            raise ValueError("idle_timeout must be from 1s to 24h")
        return self


class Embedder(Service):
    metrics: Listen = ("127.0.0.1", 19780)
    idle_timeout: Duration = 60 * SECOND
    budget: Duration = 100 * MILLISECOND
    challenge_budget: Duration = terms.BUDGET
    rule: Annotated[Rule, Word] = "auto"
    min_gap: Duration = 0
    engine: Annotated[Literal["native", "python"], Word] = "native"
    queue: Annotated[int, Field(ge=0, le=_LAST_FIRST_QUEUE)] = 1978
    manage_firewall: bool = True
    priority: Annotated[int, Field(ge=0, le=99)] = 0
    cpus: OneOrMore[Annotated[int, Field(ge=0, lt=4096)]] = ()
    max_flows: Flows = 200_000
    max_held: Annotated[int, Field(ge=16, le=1_000_000)] = 32_768
    backlog: Annotated[int, Field(ge=16, le=1_000_000)] = 2048
    state_file: Path | None = None
    select: Annotated[tuple[Selector, ...], Field(max_length=MAX_SELECTORS)] = ()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        names = [selector.name for selector in self.select]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two selectors are named {twice[0]!r}")
        if self.budget > MAX_BUDGET:
            raise ValueError("the budget must be at most 10s")
        if self.challenge_budget > terms.MAX_HOLD:
            raise ValueError("challenge_budget must be at most 10s")
        return self

    def policy(self, step: Ladder) -> Policy:
        return check_readable(Policy(step, self.budget, self.rule, self.min_gap))

    def ways_in(self) -> list[str] | None:
        """The interfaces by which selected packets come. None if they may come by any."""
        names = [name for selector in self.select for name in selector.in_interface]
        named = names and all(selector.in_interface for selector in self.select) and "+" not in "".join(names)
        return names if named else None


class Detector(Service):
    metrics: Listen = ("127.0.0.1", 19781)
    idle_timeout: Duration = limits.IDLE
    sensor: Annotated[str, Field(min_length=1, max_length=100)] | None = None
    interface: Annotated[OneOrMore[DeviceName], Field(max_length=MAX_INTERFACES)] = ()
    filter: Annotated[str, Field(max_length=10_000, pattern=_NO_NUL)] | None = None
    tunnel_ports: Annotated[OneOrMore[PortOfTunnel], Field(max_length=MAX_TUNNEL_PORTS)] = ()
    promiscuous: bool = True
    buffer_mib: Annotated[int, Field(ge=1, le=2048)] = 32
    false_alarm: float = limits.FALSE_ALARM
    window: Duration = limits.WINDOW
    max_flows: Flows = limits.MAX_FLOWS
    expect: Annotated[OneOrMore[Tag], Field(max_length=limits.MAX_EXPECTED)] = ()
    expect_log: Annotated[OneOrMore[Path], Field(max_length=limits.MAX_LOGS)] = ()
    challenge: Annotated[OneOrMore[Hold], Field(max_length=limits.MAX_HOLDS)] = ()
    clock_error: Duration = terms.CLOCK_ERROR
    hastening: Duration = terms.HASTENING
    also: Annotated[tuple[Mark, ...], Field(max_length=limits.MAX_MARKS - 1)] = ()

    @model_validator(mode="after")
    def _gives_each_port_once(self) -> Self:
        with_defaults(self.tunnel_ports)
        return self

    def named_interfaces(self) -> tuple[str, ...] | None:
        """None if it listens on all."""
        return None if "any" in self.interface else self.interface

    @field_serializer("interface")
    def _as_typed(self, names: tuple[str, ...]) -> str | tuple[str, ...]:
        return names[0] if len(names) == 1 else names


class Config(Section):
    mark: Mark | None = None  # with none, the daemons only wait for a console, which brings its own secret
    embedder: Embedder = Field(default_factory=Embedder)
    detector: Detector = Field(default_factory=Detector)

    @model_validator(mode="after")
    def _allows_its_selectors(self) -> Self:
        check_together(self.embedder.select, self.embedder.challenge_budget, self.mark.step if self.mark else None)
        return self

    def embedder_marks(self) -> tuple[Mark, ...]:
        return (self.mark,) if self.mark else ()

    def detector_marks(self) -> tuple[Mark, ...]:
        """Every key that the detector tries, with its steps."""
        return *self.embedder_marks(), *self.detector.also
