"""Classic BPF: the few instructions that are written here, and how a program gets onto a socket."""

import ctypes
import socket
import struct
from collections.abc import Iterable
from typing import NamedTuple

# Opcodes, as in linux/filter.h. A is the accumulator, X the index, and k the instruction's constant.
LOAD_WORD, LOAD_HALF, LOAD_BYTE = 0x20, 0x28, 0x30  # into A, from the packet at k
LOAD_WORD_AT_X, LOAD_HALF_AT_X, LOAD_BYTE_AT_X = 0x40, 0x48, 0x50
LOAD_HEADER_LENGTH = 0xB1  # into X, from the IPv4 header at k
LOAD_CONSTANT, LOAD_CONSTANT_X, A_TO_X = 0x00, 0x01, 0x07
ADD_X, MULTIPLY, AND, SHIFT_RIGHT, MODULO = 0x0C, 0x24, 0x54, 0x74, 0x94
JUMP, IF_EQUAL, IF_ANY_BIT = 0x05, 0x15, 0x45
RETURN = 0x06  # so many bytes of the packet

# Values of k that load what the kernel knows of a packet, or count from its network header.
PROTOCOL, INTERFACE, DEVICE_TYPE = (-0x1000 + offset for offset in (0, 8, 28))
NETWORK_HEADER = -0x100000

_PACKET_LOADS = LOAD_WORD, LOAD_HALF, LOAD_BYTE, LOAD_WORD_AT_X, LOAD_HALF_AT_X, LOAD_BYTE_AT_X, LOAD_HEADER_LENGTH
_SO_ATTACH_FILTER = 26


class Step(NamedTuple):
    code: int
    k: int = 0
    yes: int = 0  # steps to jump over
    no: int = 0


class Branch(NamedTuple):
    """Goes to a label if the test holds, or always with JUMP."""

    code: int
    k: int
    label: str


Program = list[Step]
Source = list[Step | Branch | str]  # a string is a label
REFUSE: Program = [Step(RETURN, 0)]


def assemble(source: Source) -> Program:
    """A test can only skip 255 steps, so each branch becomes a test and a long jump."""
    steps: list[Step | str] = []
    places: dict[str, int] = {}
    for line in source:
        if isinstance(line, str):
            places[line] = len(steps)
        elif isinstance(line, Branch):
            steps += [line.label] if line.code == JUMP else [Step(line.code, line.k, no=1), line.label]
        else:
            steps.append(line)
    return [Step(JUMP, places[step] - at - 1) if isinstance(step, str) else step for at, step in enumerate(steps)]


def from_network_header(program: Iterable[Step]) -> Program:
    """Lets a program for bare IP run behind any link header."""
    return [
        step._replace(k=step.k + NETWORK_HEADER) if step.code in _PACKET_LOADS and step.k >= 0 else step
        for step in program
    ]


def attach(channel: socket.socket, program: Program) -> None:
    packed = b"".join(struct.pack("HBBI", code, yes, no, k & 0xFFFFFFFF) for code, k, yes, no in program)
    buffer = ctypes.create_string_buffer(packed)
    channel.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(program), ctypes.addressof(buffer)))
