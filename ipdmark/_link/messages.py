"""The protocol: one JSON object a line. The console sends a `Hello`, and then one request at a time.

Each gets one answer, or else a `Refusal`, after which the daemon closes the link. Times and durations are nanoseconds,
on the wall clock of the daemon. A reader passes over fields that it does not know, so adding one needs no new version.
"""

from typing import Annotated, Literal

from pydantic import Field, SecretStr, field_serializer

from .._mark.challenge.terms import MAX_HOLD, MIN_HOLD
from .terms import MOST_FLOWS, MOST_HELD, MOST_PACKETS, MOST_PREFIXES, MOST_SENDERS, PROTOCOL, Daemon, Refused
from .values import Address, CaseId, Count, FlowName, Leg, Moment, Prefix, Record, Tag, Target, Text

Per = Literal["host", "flow"]
# Ways in which a host's packets may get past a router's hold unnoticed.
Bypass = Literal["offloading", "own_rules", "redirected"]


class Hello(Record):
    """With no `case`, the console may only ask for the `Standing`."""

    protocol: int = PROTOCOL
    daemon: Daemon
    case: CaseId | None = None
    reason: Text | None = None
    sudo_user: Text | None = None
    origin: Text | None = None  # the agent sets this to the address from which SSH was reached


class Refusal(Record):
    refused: Refused
    detail: Text


class Answer(Record):
    """Each also times the daemon's clock. The link's thread stamps these fields, as near to the socket as it can."""

    heard: Moment = 0  # when the request had come
    said: Moment = 0  # when the answer was about to leave
    monotonic: Moment = 0  # that clock at `said`, which shows whether the wall clock has stepped
    ntp_error: Count | None = None  # the most that the kernel says its clock is off, while NTP holds it


class Greeting(Answer):
    daemon: Daemon
    version: Text
    host: Text
    sensor: Text | None = None  # a detector's, as are the next two
    interfaces: Annotated[tuple[Text, ...], Field(max_length=64)] = ()
    filtered: bool = False
    challenge_budget: Count = 0  # a router's


class Ping(Record):
    """Gets a bare `Answer`."""

    ask: Literal["ping"] = "ping"


class Status(Record):
    """Gets the `Standing`."""

    ask: Literal["status"] = "status"


class Holding(Record):
    """One selector of a router that holds packets for gates just now, or one case that a detector watches for."""

    name: Text
    count: Count  # of hosts or flows
    hold: Count | None = None
    user: Text | None = None


class Standing(Answer):
    key_ids: Annotated[tuple[Text, ...], Field(max_length=64)] = ()
    packets: Count  # since the start
    lately: Count = 0  # packets in the last `lately_span`; the service fills in both
    lately_span: Count = 0
    drops: Count  # a detector's lost packets, or those that a router had no room to hold, since the start
    marked_flows: Count = 0  # by a router's lattice
    holding: Annotated[tuple[Holding, ...], Field(max_length=100)] = ()


class Hold(Record):
    """All that a router is to do for the case from now on. Gets `Senders`, once it is in force.

    The router counts the packets of every host among `suspects`, or of every flow, and holds those in `held`. A host is
    named by any flow of its. Each one's gates follow from `key`, its tag and `hold`.
    """

    ask: Literal["hold"] = "hold"
    suspects: Annotated[tuple[Prefix, ...], Field(min_length=1, max_length=MOST_PREFIXES)]
    via: Address | None = None
    per: Per = "host"
    hold: Annotated[int, Field(ge=MIN_HOLD, le=MAX_HOLD)]
    key: SecretStr | None = None  # 32 bytes in hex
    held: Annotated[tuple[tuple[FlowName, Tag], ...], Field(max_length=MOST_HELD)] = ()

    @field_serializer("key", when_used="json-unless-none")
    def _revealed(self, key: SecretStr) -> str:
        return key.get_secret_value()


class Tell(Record):
    """Gets a router's `Senders`, or a detector's `Packets`."""

    ask: Literal["tell"] = "tell"


class Sender(Record):
    flow: FlowName  # its first
    held: Count = 0  # packets that came under the present key and tag
    overflows: Count = 0  # those among them that did not wait for their gate


class Senders(Answer):
    """Those that have sent since the last answer. After a `Hold`, they are counted by its `per`."""

    senders: Annotated[tuple[Sender, ...], Field(max_length=MOST_SENDERS)] = ()
    bypasses: tuple[Bypass, ...] = ()
    is_full: bool = False  # it has had no room to count some sender
    first_packets_pass: bool = False  # its NAT goes by chance, so it neither holds nor counts a connection's first


class Watch(Record):
    """A detector is to keep the times and sizes of the target's packets from now on. Gets `Packets`."""

    ask: Literal["watch"] = "watch"
    target: Target


class Packets(Answer):
    """The target's, since the last answer. All counts are since the `Watch`."""

    through: Moment  # every packet stamped before this has now been told, unless it was dropped
    flows: Annotated[tuple[Leg, ...], Field(max_length=MOST_FLOWS)] = ()  # new ones, numbered on from 0
    # In order of time: the records of `values.SEEN`, in base64.
    packets: Annotated[str, Field(max_length=MOST_PACKETS * 20)] = ""
    seen: Count  # packets of any flow
    drops: Count  # of any flow, by the kernel
    left_out: Count = 0  # of the target's: beyond MOST_FLOWS or MOST_PACKETS, or read only after `through` had passed
    outages: Count = 0  # times that an interface has gone down; one that was down at the start counts


Request = Ping | Status | Hold | Tell | Watch
