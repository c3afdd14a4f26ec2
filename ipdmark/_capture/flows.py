"""Groups packets by flow."""

import numpy as np
from numpy.typing import NDArray

from .._flows.flow import NAME, Flow
from .reader import Reader


def flow_members(names: NDArray[np.void], *more: NDArray[np.uint64]) -> list[NDArray[np.intp]]:
    """For each flow among these identities, where it occurs. Both are in order of appearance.

    `more` are further words that tell flows apart.
    """
    if not len(names):
        return []
    words = names.astype(f"V{NAME}").view(np.uint64).reshape(len(names), -1).T
    varying = [word for word in (*words, *more) if (word != word[0]).any()]  # IPv4 leaves most of them zero
    order = np.lexsort(varying or [words[0]])
    changes = np.zeros(len(names) - 1, bool)
    for word in varying:
        changes |= np.diff(word[order]) != 0
    return sorted(np.split(order, np.flatnonzero(changes) + 1), key=lambda members: int(members[0]))


def flow_times(reader: Reader) -> dict[Flow, NDArray[np.int64]]:
    """Each flow's packet times, in order of first packet. ICMP has its first packet's type and code."""
    flows: dict[tuple[bytes, int], tuple[Flow, bytearray]] = {}
    latest, went_back = 0, False
    for batch in reader:
        names, networks, times = batch["flow"], batch["network"], batch["time"]
        latest, went_back = times[-1], went_back or times[0] < latest
        for members in flow_members(names, networks):
            first = members[0]
            key = names[first].tobytes(), int(networks[first])
            if key not in flows:
                name = key[0] + batch["icmp"][first].tobytes() + networks[first].tobytes()
                flows[key] = reader.dissector.flow(name), bytearray()
            flows[key][1].extend(times[members].tobytes())
    found = {flow: np.frombuffer(times, np.int64) for flow, times in flows.values()}
    if went_back:
        for times in found.values():
            times.sort()
    return found
