"""The tags that one flow has shown under one key, on any rung of a ladder, and what has been said of them."""

from dataclasses import dataclass, replace

from .findings import Detection, Role

_KNOWN_TAGS = 64


@dataclass(slots=True)
class _Entry:
    detection: Detection
    role: Role = "undecided"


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

    def enter(self, detection: Detection) -> None:
        """A tag has had enough evidence. If it is known, it only becomes the latest."""
        self._entries[detection.tag] = self._entries.pop(detection.tag, _Entry(detection))
        if len(self._entries) > _KNOWN_TAGS:
            del self._entries[next(iter(self._entries))]

    def settle(self, tag: int, role: Role, packets: int, time: int) -> Detection | None:
        """Takes a verdict, as of the flow's latest packet, and returns what it gives to report."""
        entry = self._entries.get(tag)
        if entry is None or entry.role == "carrier":
            return None
        entry.detection = replace(entry.detection, packets=packets, time=time)
        if role in ("undecided", entry.role):
            return None
        entry.role = role
        return entry.detection

    def unconfirmed(self) -> list[Detection]:
        """What is left to report when the flow ends."""
        waiting = (entry.detection for entry in self._entries.values() if entry.role == "undecided")
        return [replace(detection, cautions=("unconfirmed",)) for detection in waiting]
