"""What the main process and its workers send each other."""

from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from ipdmark._text.errors import Error

from ._metrics import Figures
from ._setup import Setup
from ._watch.picker import Haul


class ListFlows(NamedTuple):
    """Gets a `Listing`."""

    limit: int


class Pick(NamedTuple):
    """The worker is to send `Hauls` of this target's packets."""

    watch: int
    address: IPv4Address | IPv6Address
    port: int | None


class Unpick(NamedTuple):
    watch: int


class Stop(NamedTuple):
    """The worker is to empty its ring, send its last findings, and end."""


class Event(NamedTuple):
    line: str


class Concern(NamedTuple):
    """For the log, as a warning."""

    text: str


class Listing(NamedTuple):
    """One worker's part of the status."""

    flows: list[dict[str, object]]
    challenges: list[dict[str, object]]
    warnings: list[str]


class Hauls(NamedTuple):
    read_until: int  # all that the kernel had put in the ring by this time has been read
    by_watch: dict[int, Haul]


Order = Setup | ListFlows | Pick | Unpick | Stop
News = Event | Concern | Listing | Hauls | Figures | Error  # after an Error the worker ends
