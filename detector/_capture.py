"""Live capture from a packet ring."""

import mmap
import os
import socket
import struct
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from ipdmark._config.schema import Detector
from ipdmark._daemon.host import NET_RAW, is_capable
from ipdmark._errors import Error
from ipdmark._flow import PACKET

from . import _filter, _ring

BLOCK_MILLISECONDS = 40  # the longest that the kernel keeps a block that is not full
SKIPPED = {"fragment": 2, "truncated": 3, "not_ip": 4}  # their places in `kinds`
_COPY = 6

_SOL_PACKET, _MEMBERSHIP, _RX_RING, _STATISTICS, _VERSION, _FANOUT = 263, 1, 5, 6, 10, 18
_TPACKET_V3, _PROMISCUOUS, _ETH_P_ALL = 2, 1, 3
_ETHERNET_LIKE = 1, 772  # ARPHRD_ETHER and ARPHRD_LOOPBACK
_BLOCK = 128 << 10
_BLOCK_PACKETS = _BLOCK // 64
_BATCH_BLOCKS = 16


def _index(interface: str) -> int:
    try:
        return 0 if interface == "any" else socket.if_nametoindex(interface)
    except OSError:
        names = ", ".join(name for _, name in socket.if_nameindex())
        raise Error(f"there is no interface {interface}; this host has {names}, and any") from None


def is_ethernet(interface: str) -> bool:
    """Also checks that the interface can be captured on."""
    if not is_capable(NET_RAW):
        raise Error("no privilege to capture; run as root or with the capability CAP_NET_RAW, or use --read")
    if not _index(interface):
        return False
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as probe:
        probe.bind((interface, 0))
        return probe.getsockname()[3] in _ETHERNET_LIKE


class Capture:
    """Workers that give the same `group` share the interface's flows between them."""

    def __init__(self, interface: str, settings: Detector, group: int) -> None:
        self._interface, self._settings, self._group = interface, settings, group
        self._kinds = np.zeros(_COPY + 1, np.int64)
        self._drops: int = 0
        self._seen = bytearray(os.urandom(_ring.SEEN_BYTES) if interface == "any" else b"")
        self._packets = np.empty(_BATCH_BLOCKS * _BLOCK_PACKETS, PACKET)
        self._open()

    def _open(self) -> None:
        settings, index, ethernet = self._settings, _index(self._interface), is_ethernet(self._interface)
        program = _filter.compile_filter(settings.filter, ethernet)
        blocks = (settings.buffer_mib << 20) // _BLOCK
        try:
            # A socket of all protocols hears every device at once, so it is deaf until it is ready.
            channel = socket.socket(
                socket.AF_PACKET,
                socket.SOCK_RAW if ethernet else socket.SOCK_DGRAM,
                0 if index else socket.htons(_ETH_P_ALL),
            )
            _filter.attach(channel, _filter.NOTHING)
            channel.setsockopt(_SOL_PACKET, _VERSION, _TPACKET_V3)
            request = struct.pack("7I", _BLOCK, blocks, 2048, blocks * _BLOCK // 2048, BLOCK_MILLISECONDS, 0, 0)
            channel.setsockopt(_SOL_PACKET, _RX_RING, request)
            memory = memoryview(mmap.mmap(channel.fileno(), blocks * _BLOCK))
            if index:
                channel.bind((self._interface, _ETH_P_ALL))
            if index and settings.promiscuous:
                channel.setsockopt(_SOL_PACKET, _MEMBERSHIP, struct.pack("iHH8x", index, _PROMISCUOUS, 0))
            if settings.workers > 1:
                channel.setsockopt(_SOL_PACKET, _FANOUT, (self._group + index) & 0xFFFF)  # by flow hash
            channel.getsockopt(_SOL_PACKET, _STATISTICS, 12)
            _filter.attach(channel, program)
        except OSError as error:
            raise Error(
                f"cannot capture on {self._interface}: {error.strerror}; is it up, and does buffer_mib fit?"
            ) from None
        self.channel, self._bound, self._ethernet, self._next = channel, index, ethernet, 0
        self._blocks = [memory[at : at + _BLOCK] for at in range(0, len(memory), _BLOCK)]

    def read(self) -> tuple[NDArray[np.void], bool]:
        """The packets that are ready, valid until the next call, and whether more are waiting."""
        count = 0
        for _ in range(_BATCH_BLOCKS):
            found = _ring.read_block(
                self._blocks[self._next], self._ethernet, self._seen, self._packets[count:], self._kinds
            )
            if found < 0:
                return self._packets[:count], False
            count, self._next = count + found, (self._next + 1) % len(self._blocks)
        return self._packets[:count], True

    def went_down(self) -> bool:
        """Whether the link has gone down since the last call. The kernel resumes when it comes up."""
        return bool(self.channel.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))

    def follow_interface(self) -> None:
        """A device that was removed and made again, such as a tunnel, needs a new socket."""
        with suppress(Error, OSError):
            if _index(self._interface) != self._bound or (self._bound and not self.channel.getsockname()[0]):
                old, _ = self.channel, self.drops()
                self._open()
                old.close()

    def drops(self) -> int:
        self._drops += int(struct.unpack("3I", self.channel.getsockopt(_SOL_PACKET, _STATISTICS, 12))[1])
        return self._drops

    def packets(self) -> int:
        return int(self._kinds[:_COPY].sum())

    def skipped(self) -> dict[str, int]:
        return {reason: int(self._kinds[place]) for reason, place in SKIPPED.items()}
