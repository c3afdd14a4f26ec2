"""Live capture from a packet ring. One ring serves all the interfaces, so that their packets come in order of time."""

import mmap
import socket
import struct
import time
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from ipdmark._capture._copies import Sieve
from ipdmark._capture.dissector import Dissector
from ipdmark._capture.skips import Skips
from ipdmark._config.schema import Detector
from ipdmark._flows.flow import PACKET
from ipdmark._text.errors import Error

from .. import _ring
from . import bpf
from .filter import user_filter
from .interfaces import ANY, Interface, is_up, look_up, present_number
from .share import Share, refusal

BLOCK_MILLISECONDS = 40  # the longest that the kernel keeps a block that is not full

_SOL_PACKET, _MEMBERSHIP, _RX_RING, _STATISTICS, _VERSION = 263, 1, 5, 6, 10
_TPACKET_V3, _PROMISCUOUS, _ETH_P_ALL = 2, 1, 3
_MEMBERSHIP_REQUEST = struct.Struct("iHH8x")  # struct packet_mreq: the device, the kind, and no address
_COUNTS = struct.Struct("3I")  # struct tpacket_stats_v3: packets, drops, and times that the ring was full

_BLOCK = 128 << 10  # bytes
_BLOCK_FRAMES = _BLOCK // 64  # at most, since the kernel's own headers take more than that
_NOMINAL_FRAME = 2048  # bytes. The kernel wants a size that fits the ring, but packs frames as they come.
_BATCH_BLOCKS = 16


def _ring_request(blocks: int) -> bytes:
    """A struct tpacket_req3."""
    frames = blocks * _BLOCK // _NOMINAL_FRAME
    return struct.pack("7I", _BLOCK, blocks, _NOMINAL_FRAME, frames, BLOCK_MILLISECONDS, 0, 0)


def _take_drops(channel: socket.socket) -> int:
    """Those since the last call."""
    _, drops, _ = _COUNTS.unpack(channel.getsockopt(_SOL_PACKET, _STATISTICS, _COUNTS.size))
    return int(drops)


class Capture:
    """One worker's share of the packets, without copies."""

    def __init__(self, settings: Detector, share: Share) -> None:
        self._settings, self._share = settings, share
        self.dissector = Dissector(settings.tunnel_ports)
        self._sieve = Sieve()
        self.skips = Skips()
        self.frames = self._drops = 0
        self.read_until = 0  # all that the kernel had put in the ring by this time has been read
        self.renewals = 0  # of the socket, each of which loses what its ring still held
        self._packets = np.empty(_BATCH_BLOCKS * _BLOCK_FRAMES * _ring.MAX_PACKETS_IN_FRAME, PACKET)
        self._skipped = np.empty(_BATCH_BLOCKS * _BLOCK_FRAMES, np.int32)
        interfaces = look_up(settings.interface)
        self._is_bound = len(interfaces) == 1 and interfaces[0].name != ANY
        self._open(interfaces)
        self._up = self._now_up()

    def _program(self, interfaces: list[Interface]) -> bpf.Program:
        source: bpf.Source = []
        numbers = [interface.number for interface in interfaces]
        if all(numbers) and not self._is_bound:
            source += [bpf.Step(bpf.LOAD_WORD, bpf.INTERFACE)]
            source += [*(bpf.Branch(bpf.IF_EQUAL, number, "named") for number in numbers), *bpf.REFUSE, "named"]
        source += refusal(self._share, self.dissector.ports)
        return bpf.assemble(source + user_filter(self._settings.filter, interfaces))

    def _open(self, interfaces: list[Interface]) -> None:
        """If it fails, nothing has changed."""
        settings = self._settings
        program = self._program(interfaces)
        blocks = (settings.buffer_mib << 20) // _BLOCK
        try:
            # A socket of all protocols hears every device at once, so it is deaf until it is ready.
            protocol = 0 if self._is_bound else socket.htons(_ETH_P_ALL)
            channel = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, protocol)
            bpf.attach(channel, bpf.REFUSE)
            channel.setsockopt(_SOL_PACKET, _VERSION, _TPACKET_V3)
            channel.setsockopt(_SOL_PACKET, _RX_RING, _ring_request(blocks))
            memory = memoryview(mmap.mmap(channel.fileno(), blocks * _BLOCK))
            if self._is_bound:
                channel.bind((interfaces[0].name, _ETH_P_ALL))
            for name, number, _ in interfaces:
                if number and settings.promiscuous and present_number(name) == number:
                    channel.setsockopt(_SOL_PACKET, _MEMBERSHIP, _MEMBERSHIP_REQUEST.pack(number, _PROMISCUOUS, 0))
            _take_drops(channel)  # so that the count begins here
            bpf.attach(channel, program)
        except OSError as error:
            raise Error(
                f"cannot capture on {', '.join(settings.interface)}: {error.strerror}; "
                "is it up, and do buffer_mib and the filter fit?"
            ) from None
        self.channel, self._interfaces = channel, interfaces
        self._blocks = [memory[at : at + _BLOCK] for at in range(0, len(memory), _BLOCK)]
        self._next = 0

    def read(self) -> tuple[NDArray[np.void], bool]:
        """The packets that are ready, valid until the next call, and whether more are waiting."""
        kept = skipped = 0
        for _ in range(_BATCH_BLOCKS):
            room = self._packets[kept:], self._skipped[skipped:]
            if not (found := _ring.read_block(self._blocks[self._next], self.dissector.memory, self._share, *room)):
                break
            frames, keeps, skips, latest = found
            self.read_until = latest or self.read_until
            self.frames += frames
            kept += keeps
            skipped += skips
            self._next = (self._next + 1) % len(self._blocks)
        now = time.time_ns()
        if _ring.is_empty(self._blocks[self._next]):
            self.read_until = now
        self.skips.add(self._skipped[:skipped])
        kept = self._sieve.sift(self._packets[:kept])
        self.skips.reasons["duplicate"] = self._sieve.dropped
        return self._packets[:kept], found is not None

    def links_lost(self) -> int:
        """How many have gone down since the last call. The kernel resumes when one comes up."""
        if self._is_bound:
            return bool(self.channel.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))
        before, self._up = self._up, self._now_up()
        return len(before - self._up)

    def _now_up(self) -> set[str]:
        return {name for name in self._settings.interface if is_up(name, self.channel)}

    def follow_interfaces(self) -> None:
        """A device that was removed and made again, such as a tunnel, needs a new socket."""
        known = self._interfaces
        renewed = [name for name, number, _ in known if present_number(name) not in (None, number)]
        unbound = self._is_bound and not self.channel.getsockname()[0]
        if not (renewed or unbound):
            return
        old = self.channel
        self.drops()  # while they can still be asked for
        with suppress(Error, OSError):  # the next call tries again
            self._open([look_up([each.name])[0] if unbound or each.name in renewed else each for each in known])
            self.renewals += 1
            old.close()

    @property
    def packets(self) -> int:
        """Each counted once."""
        return self.frames - self._sieve.dropped

    def drops(self) -> int:
        self._drops += _take_drops(self.channel)
        return self._drops
