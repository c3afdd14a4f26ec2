"""Capture filters: compiled by libpcap, through scapy, and attached to a socket."""

import ctypes
import socket
import struct

from ipdmark._errors import Error, UsageError

Program = list[tuple[int, int, int, int]]

_RETURN = 0x06
_SO_ATTACH_FILTER = 26
_DLT_EN10MB, _DLT_RAW = 1, 12
_SNAP = 256  # bytes of each packet: headers only
NOTHING: Program = [(_RETURN, 0, 0, 0)]


def compile_filter(expression: str | None, ethernet: bool) -> Program:
    if not expression:
        return [(_RETURN, 0, 0, _SNAP)]
    from scapy.arch import common  # slow to import, so only for those who filter
    from scapy.error import Scapy_Exception

    try:
        compiled = common.compile_filter(expression, linktype=_DLT_EN10MB if ethernet else _DLT_RAW)
    except ImportError:
        raise Error("a capture filter needs libpcap; install it (Debian: libpcap0.8)") from None
    except Scapy_Exception as error:
        raise UsageError(f"bad capture filter: {error}") from None
    steps = [(step.code, step.jt, step.jf, step.k & 0xFFFFFFFF) for step in compiled.bf_insns[: compiled.bf_len]]
    return [(code, yes, no, min(k, _SNAP) if code == _RETURN else k) for code, yes, no, k in steps]


def attach(channel: socket.socket, program: Program) -> None:
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
    channel.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(program), ctypes.addressof(code)))
