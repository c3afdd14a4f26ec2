"""Made-up flows on their way to a decoder: through relays, and through a queue that they share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ipdmark._decode.api import as_packets
from ipdmark._decode.decoder import Decoder
from ipdmark._decode.findings import Finding
from ipdmark._flows.flow import IDENTITY, PROTOCOLS
from ipdmark._text.units import MILLISECOND, SECOND

from .channels import EPOCH, Times

Packets = NDArray[np.void]

# Places in a packet's record, whose flow follows its time.
_SOURCE = 8
_PROTOCOL, _VERSION, _BARE = range(_SOURCE + IDENTITY - 2, _SOURCE + IDENTITY + 1)
_PORTS = _PROTOCOL - 4
FIRST_CLIENT_PORT, SERVICE_PORT = 40_000, 443
_JITTER = 0.7 * MILLISECOND  # of each packet, which makes 1 ms on a gap


def _bytes_of(packets: Packets) -> NDArray[np.uint8]:
    return packets.view(np.uint8).reshape(len(packets), -1)


def as_flows(*flows: NDArray[Any]) -> Packets:
    """Flow n has the source address n. Each is its times, or packet records."""
    packets = np.concatenate([flow if np.asarray(flow).dtype.names else as_packets(flow) for flow in flows])
    numbers = np.repeat(np.arange(len(flows), dtype=">u4"), [len(flow) for flow in flows])
    _bytes_of(packets)[:, _SOURCE : _SOURCE + 4] = numbers.view(np.uint8).reshape(-1, 4)
    _bytes_of(packets)[:, _VERSION] = 4
    packets["stream"] = numbers  # the flow table's hash
    return packets[np.argsort(packets["time"], kind="stable")]


def as_connections(packets: Packets, per_host: int) -> Packets:
    """Makes TCP to one service of the flows of `as_flows`. Flow n then has the source n // `per_host`."""
    hosts, places = np.divmod(packets["stream"], per_host)
    ports = np.column_stack([FIRST_CLIENT_PORT + places, np.full(len(packets), SERVICE_PORT)])
    _bytes_of(packets)[:, _SOURCE : _SOURCE + 4] = hosts.astype(">u4").view(np.uint8).reshape(-1, 4)
    _bytes_of(packets)[:, _PORTS:_PROTOCOL] = ports.astype(">u2").view(np.uint8)
    _bytes_of(packets)[:, _PROTOCOL] = PROTOCOLS["tcp"]
    return packets


def as_tcp(data: Times, acknowledgements: Times) -> Packets:
    packets = as_packets(np.sort(np.concatenate([data, acknowledgements])))
    _bytes_of(packets)[:, _PROTOCOL] = PROTOCOLS["tcp"]
    _bytes_of(packets)[:, _BARE] = np.isin(packets["time"], acknowledgements)
    return packets


def findings(decoder: Decoder, *flows: NDArray[Any]) -> list[Finding]:
    return [*decoder.feed(as_flows(*flows)), *decoder.finish()]


def periodic(rng: Generator, seconds: int, gap: int) -> Times:
    return EPOCH + int(rng.integers(gap)) + np.arange(seconds * SECOND // gap) * gap


def noisy(rng: Generator, times: Times) -> Times:
    return np.sort(times + rng.normal(0, _JITTER, len(times)).astype(np.int64))


def through_queue(flows: Sequence[Times], costs: Sequence[int], limit: int) -> list[Times]:
    """A link that takes each flow's `costs` to send a packet, and drops one that would wait longer than `limit`."""
    times, owners = np.concatenate(flows), np.repeat(range(len(flows)), [len(flow) for flow in flows])
    order = np.argsort(times, kind="stable")
    free = 0  # when the link will have sent all that it has taken
    passed: list[list[int]] = [[] for _ in flows]
    for time, owner in zip(times[order].tolist(), owners[order].tolist(), strict=True):
        if free - time <= limit:
            free = max(free, time) + costs[owner]
            passed[owner].append(free)
    return [np.array(each) for each in passed]


def behind_releases(times: Times, releases: Times) -> Times:
    """A marked flow fills the link: each of its releases tops up the queue, and these packets leave behind it."""
    within = times[(releases[0] < times) & (times <= releases[-1])]
    return np.asarray(releases[releases.searchsorted(within) - 1])
