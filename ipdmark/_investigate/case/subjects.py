"""A target's flows as the challenges' reader takes them, and the share of each flow and each group."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._decode.challenge._rounds import Standing
from ..._flows.flow import IDENTITY, NAME, PACKET, PROTOCOLS, Flow
from ..._link.terms import MOST_FLOWS
from ..._text.units import SECOND
from .shares import SubjectShares
from .witness import Seen, Witness

# The flags of a TCP packet, as in `SEEN`.
_BARE, _FIN, _SYN, _ACK = 0x0001, 0x0100, 0x0200, 0x1000
_RECENT = 10 * SECOND  # a flow that has been silent for longer has most likely ended
_SPREAD = 0x9E3779B1  # odd, so that flows' numbers make good hashes


class Subject(NamedTuple):
    flow: Flow
    is_group: bool


def _group_for(flow: Flow, first_flags: int) -> Flow:
    """With 0 for the client's port, as in _decode/challenge/subjects.h."""
    source_is_client = flow.source_port > flow.destination_port
    if flow.protocol == PROTOCOLS["tcp"] and first_flags & _SYN:
        source_is_client = not first_flags & _ACK
    return flow._replace(source_port=0) if source_is_client else flow._replace(destination_port=0)


class Subjects:
    """For one comparison, which begins after the packets of this `health`."""

    def __init__(self, witness: Witness, health: int) -> None:
        self._witness = witness
        self._networks: dict[object, int] = {}  # the number that stands for each set of VLANs and tunnels
        self._names: dict[tuple[bytes, int], Subject] = {}  # as the reader spells them, and whether of a group
        self._templates = np.zeros(MOST_FLOWS, PACKET)
        self._is_known = np.zeros(MOST_FLOWS, bool)
        self._is_tcp = np.zeros(MOST_FLOWS, bool)
        self.groups: dict[Flow, Flow] = {}  # of each flow

        earlier = witness.packets[: witness.health[health].packets]
        recent = earlier["flow"][earlier["time"] >= witness.health[health].through - _RECENT]
        self.firsts = firsts_of(earlier)  # so that the reader knows each flow from the start, and who opened it
        for first in self.firsts:
            self._learn(first)
        flows = [Subject(witness.flows[number], False) for number in np.unique(recent)]
        self.shares = SubjectShares([*flows, *(each for each in self._names.values() if each.is_group)])
        for subject in self._names.values():
            self.shares.admit(subject)

    def _learn(self, first: np.void) -> list[Subject]:
        number = int(first["flow"])
        flow = self._witness.flows[number]
        network = self._networks.setdefault((flow.vlans, flow.tunnels), len(self._networks))
        template = self._templates[number]
        template["flow"], template["network"], template["stream"] = flow.identity(), network, number * _SPREAD % 2**32
        self._is_known[number], self._is_tcp[number] = True, flow.protocol == PROTOCOLS["tcp"]

        group = self.groups[flow] = _group_for(flow, int(first["flags"]))
        subjects = [Subject(group, True), Subject(flow, False)] if group != flow else [Subject(flow, False)]
        for each in subjects:
            self._names.setdefault((each.flow.identity() + template["network"].tobytes(), each.is_group), each)
        return subjects

    def admit(self, packets: Seen) -> None:
        """Gives the new flows among these their shares."""
        for first in firsts_of(packets[~self._is_known[packets["flow"]]]):
            for subject in self._learn(first):
                self.shares.admit(subject)

    def for_reader(self, packets: Seen) -> NDArray[np.void]:
        records: NDArray[np.void] = self._templates[packets["flow"]]
        records["time"] = packets["time"]
        records["icmp"] = np.ascontiguousarray(packets["flags"]).view("V2")
        return records

    def are_acknowledgements(self, packets: Seen) -> NDArray[np.bool_]:
        """Of TCP, and nothing more. A relay sends those at times of its own."""
        are_bare: NDArray[np.bool_] = packets["flags"] & (_BARE | _SYN | _FIN) == _BARE
        are_bare &= self._is_tcp[packets["flow"]]
        return are_bare

    def __getitem__(self, standing: Standing) -> Subject:
        return self._names[standing.name[:IDENTITY] + standing.name[NAME:], standing.is_group]

    def flow(self, number: int) -> Flow:
        return self._witness.flows[number]

    def group_of(self, flow: Flow) -> Subject:
        return Subject(self.groups[flow], True)


def firsts_of(packets: Seen) -> Seen:
    """Of each flow, in their order."""
    _, places = np.unique(packets["flow"], return_index=True)
    return packets[np.sort(places)]
