"""Reads the kernel's ruleset, and makes the changes that the `nft` command cannot, or not quickly enough.

The numbers are those of linux/netfilter/nf_tables.h. The rules of iptables' nft backend show here too.
"""

import os
import socket
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from ipdmark._text.errors import Error
from ipdmark._text.units import MILLISECOND

from . import netlink
from .netlink import APPEND, CREATE, NETFILTER, NETFILTER_HEADER, attribute, attributes, inside, nested, text_of

INET, BRIDGE = 1, 7  # families, beside the two of IP
FORWARD, OUTPUT, POSTROUTING = 2, 3, 4  # hooks
RANDOM = "random"  # among what a rule uses: NAT to a random port, or a random number

_SUBSYSTEM = 10
_NEW_TABLE, _GET_TABLE, _DELETE_TABLE = 0, 1, 2
_NEW_CHAIN, _GET_CHAIN, _DELETE_CHAIN = 3, 4, 5
_NEW_RULE, _GET_RULE, _DELETE_RULE = 6, 7, 8
_NEW_ELEMENTS, _GET_ELEMENTS, _DELETE_ELEMENTS = 12, 13, 14
_GET_GENERATION, _GET_OBJECT = 16, 19
_BEGIN_BATCH, _END_BATCH = 16, 17  # these belong to no subsystem

# Attributes.
_TABLE = 1  # the first of every message
_TABLE_FLAGS = 2
_GENERATION_NUMBER = 1
_CHAIN_NAME, _CHAIN_HOOK = 3, 4
_HOOK_NUMBER, _HOOK_PRIORITY = 1, 2
_RULE_CHAIN, _RULE_HANDLE, _RULE_EXPRESSIONS = 2, 3, 4
_ITEM = 1  # of a list
_EXPRESSION_NAME, _EXPRESSION_DATA = 1, 2
_JUMP_TARGET = 2, 2, 2  # within an `immediate`: its data, their verdict, its chain
_EXTENSION_NAME, _EXTENSION_REVISION, _EXTENSION_SETTINGS = 1, 2, 3  # of an iptables match or target
_QUEUE_NUMBER, _QUEUE_COUNT, _QUEUE_FLAGS = 1, 2, 3
_ELEMENTS_SET, _ELEMENTS_LIST = 2, 3
_ELEMENT_KEY, _ELEMENT_TIMEOUT, _VALUE = 1, 4, 1
_OBJECT_NAME, _OBJECT_DATA, _COUNTER_PACKETS = 2, 4, 2
_META_KEY = 2
_NAT_FLAGS = {"masq": 1, "redir": 3, "nat": 7}  # by expression

_NAT_TARGETS = "MASQUERADE", "SNAT", "DNAT", "REDIRECT"
_RANDOM_PORT = 0x04 | 0x10  # among NAT's flags: `random` and `fully-random`
_RANDOM_NUMBER = 24  # a key of `meta`
_BYPASS = 1  # packets pass while nobody listens on the queue
_NFQUEUE_REVISION = 3


class Table(NamedTuple):
    family: int
    name: str


class Chain(NamedTuple):
    table: Table
    name: str
    hook: int | None  # None unless it is a base chain
    priority: int
    packed: bytes


class Rule(NamedTuple):
    table: Table
    chain: str
    handle: bytes
    uses: frozenset[str]  # the names of its expressions, and of iptables' matches and targets
    target: str  # the chain that it jumps to, if any
    packed: bytes


def _dump(kind: int, family: int = 0, *filters: bytes) -> Iterator[tuple[Table, dict[int, bytes], bytes]]:
    for body in netlink.ask(NETFILTER, _SUBSYSTEM << 8 | kind, NETFILTER_HEADER.pack(family, 0) + b"".join(filters)):
        fields = dict(attributes(packed := body[NETFILTER_HEADER.size :]))
        yield Table(body[0], text_of(fields[_TABLE])), fields, packed


def generation() -> int:
    """It grows by one with every transaction."""
    (body,) = netlink.ask(NETFILTER, _SUBSYSTEM << 8 | _GET_GENERATION, NETFILTER_HEADER.pack(0, 0), flags=0)
    return int.from_bytes(inside(body[NETFILTER_HEADER.size :], _GENERATION_NUMBER))


def tables() -> dict[Table, bytes]:
    """With their flags."""
    return {table: fields.get(_TABLE_FLAGS, b"") for table, fields, _ in _dump(_GET_TABLE)}


def chains() -> Iterator[Chain]:
    for table, fields, packed in _dump(_GET_CHAIN):
        hook = dict(attributes(fields.get(_CHAIN_HOOK, b"")))
        number = int.from_bytes(hook[_HOOK_NUMBER]) if hook else None
        priority = int.from_bytes(hook.get(_HOOK_PRIORITY, b""), signed=True)
        yield Chain(table, text_of(fields[_CHAIN_NAME]), number, priority, packed)


def rules() -> Iterator[Rule]:
    for table, fields, packed in _dump(_GET_RULE):
        uses, target = set(), ""
        for _, item in attributes(fields.get(_RULE_EXPRESSIONS, b"")):
            expression = dict(attributes(item))
            name, data = text_of(expression[_EXPRESSION_NAME]), expression.get(_EXPRESSION_DATA, b"")
            uses.add(text_of(inside(data, _EXTENSION_NAME)) if name in ("match", "target") else name)
            if _is_random(name, data, table.family):
                uses.add(RANDOM)
            if name == "immediate":
                target = text_of(inside(data, *_JUMP_TARGET))
        yield Rule(table, text_of(fields[_RULE_CHAIN]), fields[_RULE_HANDLE], frozenset(uses), target, packed)


def _is_random(name: str, data: bytes, family: int) -> bool:
    """Of an expression."""
    if name == "meta":
        return int.from_bytes(inside(data, _META_KEY)) == _RANDOM_NUMBER
    if name in _NAT_FLAGS:
        return bool(int.from_bytes(inside(data, _NAT_FLAGS[name])) & _RANDOM_PORT)
    if name != "target" or text_of(inside(data, _EXTENSION_NAME)) not in _NAT_TARGETS:
        return False
    first, second = struct.unpack_from("=2I", inside(data, _EXTENSION_SETTINGS))
    begins_with_count = family == socket.AF_INET and not int.from_bytes(inside(data, _EXTENSION_REVISION))
    return bool((second if begins_with_count else first) & _RANDOM_PORT)


def counters(table: Table) -> dict[str, int]:
    """The packets of each named counter."""
    found = _dump(_GET_OBJECT, table.family, attribute(_TABLE, table.name))
    return {
        text_of(fields[_OBJECT_NAME]): int.from_bytes(inside(fields[_OBJECT_DATA], _COUNTER_PACKETS))
        for _, fields, _ in found
    }


def elements(table: Table, name: str) -> Iterator[bytes]:
    """The keys in a set."""
    filters = attribute(_TABLE, table.name), attribute(_ELEMENTS_SET, name)
    for _, fields, _ in _dump(_GET_ELEMENTS, table.family, *filters):
        yield from (inside(item, _ELEMENT_KEY, _VALUE) for _, item in attributes(fields.get(_ELEMENTS_LIST, b"")))


def _change(kind: int, table: Table, *fields: bytes, flags: int = 0) -> bytes:
    body = NETFILTER_HEADER.pack(table.family, 0) + attribute(_TABLE, table.name) + b"".join(fields)
    return netlink.message(_SUBSYSTEM << 8 | kind, body, flags)


def add_table(table: Table) -> bytes:
    """It also wakes one that has been made dormant."""
    return _change(_NEW_TABLE, table, attribute(_TABLE_FLAGS, bytes(4)), flags=CREATE)


def delete_table(table: Table) -> bytes:
    return _change(_DELETE_TABLE, table)


def add_chain(table: Table, name: str) -> bytes:
    return _change(_NEW_CHAIN, table, attribute(_CHAIN_NAME, name), flags=CREATE)


def flush_chain(table: Table, name: str) -> bytes:
    return _change(_DELETE_RULE, table, attribute(_RULE_CHAIN, name))


def delete_chain(table: Table, name: str) -> bytes:
    return _change(_DELETE_CHAIN, table, attribute(_CHAIN_NAME, name))


def delete_rule(rule: Rule) -> bytes:
    return _change(_DELETE_RULE, rule.table, attribute(_RULE_CHAIN, rule.chain), attribute(_RULE_HANDLE, rule.handle))


def add_queue_rule(table: Table, chain: str, queues: range, native: bool) -> bytes:
    """With nftables' own `queue`, or else with iptables' NFQUEUE target, for a kernel that has only that."""
    if native:
        settings = zip((_QUEUE_NUMBER, _QUEUE_COUNT, _QUEUE_FLAGS), (queues.start, len(queues), _BYPASS), strict=True)
        data = [attribute(kind, value.to_bytes(2)) for kind, value in settings]
    else:
        data = [
            attribute(_EXTENSION_NAME, "NFQUEUE"),
            attribute(_EXTENSION_REVISION, _NFQUEUE_REVISION.to_bytes(4)),
            attribute(_EXTENSION_SETTINGS, struct.pack("=3H2x", queues.start, len(queues), _BYPASS)),
        ]
    expression = attribute(_EXPRESSION_NAME, "queue" if native else "target"), nested(_EXPRESSION_DATA, *data)
    fields = attribute(_RULE_CHAIN, chain), nested(_RULE_EXPRESSIONS, nested(_ITEM, *expression))
    return _change(_NEW_RULE, table, *fields, flags=CREATE | APPEND)


def add_elements(table: Table, name: str, timeouts: dict[bytes, int]) -> bytes:
    """By key, in nanoseconds. An element that is there already keeps its timeout on older kernels."""
    items = (
        nested(_ITEM, _key(key), attribute(_ELEMENT_TIMEOUT, (timeout // MILLISECOND).to_bytes(8)))
        for key, timeout in timeouts.items()
    )
    return _change(_NEW_ELEMENTS, table, attribute(_ELEMENTS_SET, name), nested(_ELEMENTS_LIST, *items), flags=CREATE)


def delete_elements(table: Table, name: str, keys: Iterable[bytes]) -> bytes:
    """Each must be there."""
    items = (nested(_ITEM, _key(key)) for key in keys)
    return _change(_DELETE_ELEMENTS, table, attribute(_ELEMENTS_SET, name), nested(_ELEMENTS_LIST, *items))


def _key(key: bytes) -> bytes:
    return nested(_ELEMENT_KEY, attribute(_VALUE, key))


def transaction(*changes: bytes) -> bytes:
    """The kernel makes all of these changes at one instant, or none."""
    begin, end = (netlink.message(kind, NETFILTER_HEADER.pack(0, _SUBSYSTEM)) for kind in (_BEGIN_BATCH, _END_BATCH))
    return b"".join([begin, *changes, end])


def refusal(error: OSError) -> Error:
    return Error(f"nf_tables refused ({error.strerror}); run: modprobe nf_tables, or set manage_firewall = false")


def commit(channel: socket.socket, packed: bytes) -> None:
    """Sends a transaction. The kernel has dealt with it when the call returns, and answers only with errors."""
    channel.send(packed)
    code = 0
    with suppress(BlockingIOError):
        while True:
            answer = channel.recv(netlink.ERROR_START.size, socket.MSG_DONTWAIT)
            code = code or netlink.error_of(answer) or 0
    if code:
        raise OSError(code, os.strerror(code))
