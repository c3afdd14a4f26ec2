"""Divides flows among workers.

The kernel's own fanout gives each frame to one socket, but a tunnel's frame belongs to an outer flow and an inner one.
So every worker has a filter that refuses the plain packets of the others' flows, and takes all that may hold more than
one. `_ring.c` then sorts out their packets with the same hash.
"""

import secrets
from collections.abc import Iterable
from typing import NamedTuple

from ipdmark._flows.flow import PROTOCOLS

from . import bpf
from .bpf import Branch, Source, Step

_IPV4, _IPV6 = 0x0800, 0x86DD
_ANY_FRAGMENT = 0x3FFF
_VERSION_BITS = 4
_IPV4_FRAGMENT_AT, _DESTINATION_PORT_AT = 6, 2  # within their headers
_IPV6_HEADER_BYTES = 40
_BOTH_PORTS = 0xFFFF_FFFF
_WEAK_BITS = 16  # the low ones of a product, which depend on little of what was multiplied


class Share(NamedTuple):
    number: int = 0
    workers: int = 1
    multiplier: int = 1
    ports: int = _BOTH_PORTS  # the mask under which they join the hash


def shares(workers: int, by_ports: bool = True) -> list[Share]:
    multiplier = secrets.randbits(32) | 1
    return [Share(number, workers, multiplier, _BOTH_PORTS if by_ports else 0) for number in range(workers)]


def refusal(share: Share, tunnel_ports: Iterable[int]) -> Source:
    """A filter's beginning, which runs on past its end for what this worker may need."""
    if share.workers == 1:
        return []
    ports = sorted(tunnel_ports)
    return [
        Step(bpf.LOAD_WORD, bpf.PROTOCOL),
        Branch(bpf.IF_EQUAL, _IPV4, "4"),
        Branch(bpf.IF_EQUAL, _IPV6, "6"),
        Branch(bpf.JUMP, 0, "take"),
        "4",
        _load(bpf.LOAD_HALF, _IPV4_FRAGMENT_AT),
        Branch(bpf.IF_ANY_BIT, _ANY_FRAGMENT, "take"),
        _load(bpf.LOAD_HEADER_LENGTH, 0),
        *_sum_of_flow(4, share, protocol_at=9, addresses=range(12, 20, 4), tunnel_ports=ports),
        "6",
        Step(bpf.LOAD_CONSTANT_X, _IPV6_HEADER_BYTES),
        *_sum_of_flow(6, share, protocol_at=6, addresses=range(8, 40, 4), tunnel_ports=ports),
        "hash",
        Step(bpf.MULTIPLY, share.multiplier),
        Step(bpf.SHIFT_RIGHT, _WEAK_BITS),
        Step(bpf.MODULO, share.workers),
        Branch(bpf.IF_EQUAL, share.number, "take"),
        *bpf.REFUSE,
        "take",
    ]


def _load(code: int, offset: int) -> Step:
    return Step(code, bpf.NETWORK_HEADER + offset)


def _sum_of_flow(version: int, share: Share, protocol_at: int, addresses: range, tunnel_ports: list[int]) -> Source:
    """With the header's length in X, adds up the ports and the addresses' words, and goes to the hash."""
    udp, tcp, esp, add = (f"{label} {version}" for label in ("udp", "tcp", "esp", "add"))
    return [
        _load(bpf.LOAD_BYTE, 0),  # behind two VLAN tags, the kernel names IP but points at the inner tag
        Step(bpf.SHIFT_RIGHT, _VERSION_BITS),
        Step(bpf.IF_EQUAL, version, yes=1),
        Branch(bpf.JUMP, 0, "take"),
        _load(bpf.LOAD_BYTE, protocol_at),
        Branch(bpf.IF_EQUAL, PROTOCOLS["udp"], udp),
        Branch(bpf.IF_EQUAL, PROTOCOLS["tcp"], tcp),
        Branch(bpf.IF_EQUAL, PROTOCOLS["esp"], esp),
        Branch(bpf.JUMP, 0, "take"),
        esp,
        Step(bpf.LOAD_CONSTANT, 0),
        Branch(bpf.JUMP, 0, add),
        udp,
        _load(bpf.LOAD_HALF_AT_X, _DESTINATION_PORT_AT),
        *(Branch(bpf.IF_EQUAL, port, "take") for port in tunnel_ports),
        tcp,
        _load(bpf.LOAD_WORD_AT_X, 0),
        Step(bpf.AND, share.ports),
        add,
        *(step for at in addresses for step in (Step(bpf.A_TO_X), _load(bpf.LOAD_WORD, at), Step(bpf.ADD_X))),
        Branch(bpf.JUMP, 0, "hash"),
    ]
