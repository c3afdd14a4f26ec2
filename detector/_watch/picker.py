"""Picks one target's packets out of a worker's."""

from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ipdmark._flows.flow import IDENTITY, Flow, Namer
from ipdmark._link.terms import MOST_FLOWS
from ipdmark._link.values import SEEN

NO_ROOM = -1  # in place of the number of a flow

_ADDRESS_BYTES = 16
_END = np.dtype([("first", "u8"), ("second", "u8")])  # an address, in pieces that compare quickly
_NAME = np.dtype(  # FlowName in _c/headers.h, up to its flags
    [
        ("source", _END),
        ("destination", _END),
        ("source_port", ">u2"),
        ("destination_port", ">u2"),
        ("protocol", "u1"),
        ("version", "u1"),
    ]
)
_KEY = np.dtype([("flow", f"V{IDENTITY}"), ("network", "u8")])  # what tells flows apart


class Counts(NamedTuple):
    """One worker's, of all flows."""

    seen: int = 0
    drops: int = 0
    renewals: int = 0  # of its socket

    def since(self, earlier: "Counts") -> "Counts":
        return Counts(*(now - then for now, then in zip(self, earlier, strict=True)))


class Haul(NamedTuple):
    """What a worker has picked since its last one."""

    flows: list[Flow]  # new ones, which the worker numbers on from 0
    packets: NDArray[np.void]  # SEEN, with those numbers
    left_out: int
    counts: Counts  # since the watch began


class Picker:
    def __init__(self, address: IPv4Address | IPv6Address, port: int | None, namer: Namer, counts: Counts) -> None:
        self._address = np.frombuffer(address.packed.ljust(_ADDRESS_BYTES, b"\0"), _END)[0]
        self._version, self._port = address.version, port
        self._namer, self._counts_before = namer, counts
        self._numbers: dict[bytes, int] = {}
        self._flows: list[Flow] = []
        self._parts: list[NDArray[np.void]] = []
        self._left_out = 0

    def take(self, packets: NDArray[np.void]) -> None:
        """They are PACKET records."""
        if not len(packets):
            return
        names = packets["flow"].view(_NAME)
        either = self._is_at(names, "source") | self._is_at(names, "destination")
        picked = packets[either & (names["version"] == self._version)]
        if not len(picked):
            return
        numbers = self._numbers_of(picked)
        seen = np.empty(len(picked), SEEN)
        seen["time"], seen["flow"], seen["size"] = picked["time"], numbers, picked["size"]
        seen["flags"] = picked["icmp"].view("<u2")
        self._parts.append(kept := seen[numbers != NO_ROOM])
        self._left_out += len(seen) - len(kept)

    def haul(self, counts: Counts) -> Haul:
        packets = np.concatenate(self._parts) if self._parts else np.empty(0, SEEN)
        haul = Haul(self._flows, packets, self._left_out, counts.since(self._counts_before))
        self._flows, self._parts, self._left_out = [], [], 0
        return haul

    def _is_at(self, names: NDArray[np.void], end: str) -> NDArray[np.bool_]:
        addresses, wanted = names[end], self._address
        found: NDArray[np.bool_] = (addresses["first"] == wanted["first"]) & (addresses["second"] == wanted["second"])
        if self._port:
            found &= names[f"{end}_port"] == self._port
        return found

    def _numbers_of(self, packets: NDArray[np.void]) -> NDArray[np.int64]:
        """New flows get theirs in the order of their first packets."""
        keys = np.empty(len(packets), _KEY)
        keys["flow"], keys["network"] = packets["flow"], packets["network"]
        distinct, firsts, which = np.unique(keys.view(f"V{_KEY.itemsize}"), return_index=True, return_inverse=True)
        numbers = np.array([self._numbers.get(key, NO_ROOM) for key in distinct.tolist()])
        new = np.flatnonzero(numbers == NO_ROOM)
        for at in new[np.argsort(firsts[new])][: MOST_FLOWS - len(self._numbers)]:
            numbers[at] = self._numbers[distinct[at].tobytes()] = len(self._numbers)
            self._flows.append(self._flow_of(packets[firsts[at]]))
        return numbers[which]

    def _flow_of(self, packet: np.void) -> Flow:
        return self._namer(packet["flow"].tobytes() + packet["icmp"].tobytes() + packet["network"].tobytes())
