"""Made-up flows on their way to a decoder: through relays, and through a queue that they share."""

import numpy as np

from ipdmark._decode.decoder import as_packets
from ipdmark._units import MILLISECOND


def as_flows(*flows):
    """Flow n has the source address n. Each is its times, or packet records."""
    packets = np.concatenate(
        [flow if getattr(flow, "dtype", np.dtype(int)).names else as_packets(flow) for flow in flows]
    )
    names = packets.view(np.uint8).reshape(len(packets), -1)
    numbers = np.repeat(np.arange(len(flows), dtype=">u4"), [len(flow) for flow in flows])
    names[:, 8:12] = numbers.view(np.uint8).reshape(-1, 4)
    names[:, 45] = 4
    return packets[np.argsort(packets["time"], kind="stable")]


def as_tcp(data, acknowledgements):
    packets = as_packets(np.sort(np.concatenate([data, acknowledgements])))
    names = packets.view(np.uint8).reshape(len(packets), -1)
    names[:, 44], names[:, 46] = 6, np.isin(packets["time"], acknowledgements)
    return packets


def findings(decoder, *flows):
    return [*decoder.feed(as_flows(*flows)), *decoder.finish()]


def noisy(rng, times):
    return np.sort(times + rng.normal(0, 0.7 * MILLISECOND, len(times)).astype(np.int64))


def through_nagle(times, round_trip):
    """A relay that keeps one small segment in flight, and sends all that it has once that is acknowledged."""
    sent = [times[0]]
    for time in times[1:]:
        if time > sent[-1]:
            sent.append(max(time, sent[-1] + round_trip))
    return np.array(sent)


def through_queue(flows, costs, limit):
    """A link that takes each flow's `costs` to send a packet, and drops one that would wait longer than `limit`."""
    times, owners = np.concatenate(flows), np.repeat(range(len(flows)), [len(flow) for flow in flows])
    order, free, passed = np.argsort(times, kind="stable"), 0, [[] for _ in flows]
    for time, owner in zip(times[order].tolist(), owners[order].tolist(), strict=True):
        if free - time <= limit or costs[owner] < max(costs) / 4:  # a small packet still finds room
            free = max(free, time) + costs[owner]
            passed[owner].append(free)
    return [np.array(each) for each in passed]
