"""Groups packets by flow."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from .._flow import IDENTITY, Flow


def flow_members(names: NDArray[np.void]) -> list[NDArray[np.intp]]:
    """For each flow among these identities, where it occurs. Both are in order of appearance."""
    if not len(names):
        return []
    words = names.astype(f"V{IDENTITY + 2}").view(np.uint64).reshape(len(names), -1).T
    varying = [word for word in words if (word != word[0]).any()]  # IPv4 leaves most of them zero
    order = np.lexsort(varying or [words[0]])
    changes = np.zeros(len(names) - 1, bool)
    for word in varying:
        changes |= np.diff(word[order]) != 0
    return sorted(np.split(order, np.flatnonzero(changes) + 1), key=lambda members: int(members[0]))


def flow_times(reader: Iterable[NDArray[np.void]]) -> dict[Flow, NDArray[np.int64]]:
    """Each flow's packet times, in order of first packet. ICMP has its first packet's type and code."""
    flows: dict[bytes, tuple[Flow, bytearray]] = {}
    for batch in reader:
        names, times = batch["flow"], batch["time"]
        for members in flow_members(names):
            name = names[members[0]].tobytes()
            if name not in flows:
                flows[name] = Flow.unpack(name + batch["icmp"][members[0]].tobytes()), bytearray()
            flows[name][1].extend(times[members].tobytes())
    return {flow: np.frombuffer(times, np.int64) for flow, times in flows.values()}
