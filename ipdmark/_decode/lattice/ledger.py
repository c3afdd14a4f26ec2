"""The tags that one flow has shown under one key, on any rung of a ladder, and what has been said of them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from ..findings import Detection, Role
from .carrier import Verdict

_KNOWN_TAGS = 64  # beyond which the oldest is forgotten
_ROLES: dict[Verdict, Role] = {Verdict.CARRIER: "carrier", Verdict.BYSTANDER: "bystander"}


@dataclass(slots=True)
class _Entry:
    detection: Detection
    bits: tuple[float, float]  # that it had when it was read, and that it needed
    role: Role = "undecided"
    suspect: bool = False


class Ledger:
    """A tag is reported once, when its role is known. Only a bystander can be reported again, as a carrier."""

    __slots__ = ("_entries",)

    def __init__(self) -> None:
        self._entries: dict[int, _Entry] = {}  # the latest last

    @property
    def latest(self) -> int | None:
        return next(reversed(self._entries), None)

    def role(self, tag: int) -> Role | None:
        return self._entries[tag].role if tag in self._entries else None

    def bits(self, tag: int) -> tuple[float, float]:
        """Those that it had when it was read, and those that it needed."""
        return self._entries[tag].bits

    def enter(self, detection: Detection, bits: float, price: float) -> None:
        """A tag has had enough evidence. If it is known, it only becomes the latest."""
        self._entries[detection.tag] = self._entries.pop(detection.tag, _Entry(detection, (bits, price)))
        if len(self._entries) > _KNOWN_TAGS:
            del self._entries[next(iter(self._entries))]

    def settle(self, tag: int, verdict: Verdict, packets: int, time: int) -> Detection | None:
        """Takes a verdict, as of the flow's latest packet, and returns what it gives to report."""
        entry = self._entries.get(tag)
        if entry is None or entry.role == "carrier":
            return None
        entry.detection = replace(entry.detection, packets=packets, time=time)
        entry.suspect |= verdict is Verdict.SUSPECT
        if (role := _ROLES.get(verdict, entry.role)) == entry.role:
            return None
        entry.role = role
        return entry.detection

    def close(self) -> Iterator[Detection]:
        """The flow is over. Each tag that still waits takes its likelier role, and is reported with a caution."""
        for entry in self._entries.values():
            if entry.role == "undecided":
                entry.role = "bystander" if entry.suspect else "carrier"
                yield replace(entry.detection, cautions=("unconfirmed",))
