"""Large made-up captures."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ipdmark._units import SECOND

from .channels import Times

_HEADER = bytes.fromhex("4d3cb2a1 0200 0400 00000000 00000000 ffff0000 01000000")  # nanosecond pcap of Ethernet
_FRAME = bytes(12) + bytes.fromhex("0800 4500 001c 0000 0000 4011 0000 c0000202 c6336402 0000 2328 0008 0000")
_RECORD = np.dtype([("seconds", "<u4"), ("nanoseconds", "<u4"), ("sizes", "<u4", 2), ("frame", "u1", len(_FRAME))])
FIRST_PORT = 20_000


def write_capture(path: Path, flows: Sequence[Times]) -> None:
    """Flow n has the source port FIRST_PORT + n."""
    times = np.concatenate(flows)
    ports = np.repeat(np.arange(len(flows)) + FIRST_PORT, [len(flow) for flow in flows]).astype(">u2")
    with open(path, "wb") as file:
        file.write(_HEADER)
        for part in np.array_split(np.argsort(times, kind="stable"), 20):
            records = np.zeros(len(part), _RECORD)
            records["seconds"], records["nanoseconds"] = np.divmod(times[part], SECOND)
            records["sizes"], records["frame"] = len(_FRAME), np.frombuffer(_FRAME, np.uint8)
            records["frame"][:, 34:36] = ports[part].view(np.uint8).reshape(-1, 2)
            records.tofile(file)
