"""Made-up capture files, built byte by byte, and tshark's reading of any."""

import shutil
import struct
import subprocess
from decimal import Decimal
from ipaddress import ip_address

import pytest

from ipdmark._capture import Reader
from ipdmark._flows.flow import Flow

T0 = 1_800_000_000 * 10**9
MS = 10**6


def udp(port=1000, payload=b"", *, number=0, fragment=0):
    """An Ethernet frame from 192.0.2.1:`port` to 198.51.100.7:53. `fragment` is the flags and offset."""
    body = payload if fragment & 0x1FFF else struct.pack("!HHHH", port, 53, 8 + len(payload), 0) + payload
    addresses = bytes([192, 0, 2, 1, 198, 51, 100, 7])
    ip = struct.pack("!BBHHHBBH", 0x45, 0, 20 + len(body), number, fragment, 64, 17, 0) + addresses
    return bytes(12) + b"\x08\x00" + ip + body


def udp_flow(port=1000):
    return Flow(ip_address("192.0.2.1"), port, ip_address("198.51.100.7"), 53, 17)


ARP = bytes(12) + b"\x08\x06" + bytes(28)


def pcap_record(time, frame, endian="<", nano=True, lost=0):
    seconds, rest = divmod(time, 10**9)
    ticks = rest if nano else rest // 1000
    return struct.pack(endian + "IIII", seconds, ticks, len(frame), len(frame) + lost) + frame


def pcap(packets, endian="<", nano=True, link=1, lost=0):
    """From (time, frame) pairs. `lost` bytes of each packet were not captured."""
    header = struct.pack(endian + "IHHiIII", 0xA1B23C4D if nano else 0xA1B2C3D4, 2, 4, 0, 0, 65535, link)
    return header + b"".join(pcap_record(time, frame, endian, nano, lost) for time, frame in packets)


def modified(packets, endian="<"):
    """Each record has an interface, a protocol and a packet type too."""
    records = (
        struct.pack(endian + "IIIIIHBx", time // 10**9, time % 10**9 // 1000, len(frame), len(frame), 3, 8, 4) + frame
        for time, frame in packets
    )
    return struct.pack(endian + "IHHiIII", 0xA1B2CD34, 2, 4, 0, 0, 65535, 1) + b"".join(records)


def _padded(data):
    return data + bytes(-len(data) % 4)


class Ng:
    """The blocks of a pcapng section in one byte order."""

    def __init__(self, endian="<"):
        self.endian = endian

    def pack(self, layout, *values):
        return struct.pack(self.endian + layout, *values)

    def block(self, kind, body):
        size = self.pack("I", len(_padded(body)) + 12)
        return self.pack("I", kind) + size + _padded(body) + size

    def options(self, options):
        given = [self.pack("HH", code, len(value)) + _padded(value) for code, value in options.items() if value]
        return b"".join(given) + bytes(4) if given else b""

    def section(self):
        return self.block(0x0A0D0D0A, self.pack("IHHq", 0x1A2B3C4D, 1, 0, -1))

    def interface(self, link=1, resolution=9, offset=0, snaplen=0, name=b""):
        options = {2: name, 9: resolution != 6 and bytes([resolution]), 14: offset and self.pack("q", offset)}
        return self.block(1, self.pack("HHI", link, 0, snaplen) + self.options(options))

    def packet(self, ticks, frame, interface=0, comment=b"", lost=0):
        header = self.pack("IIIII", interface, *divmod(ticks, 2**32), len(frame), len(frame) + lost)
        return self.block(6, header + _padded(frame) + self.options({1: comment}))

    def old_packet(self, ticks, frame, interface=0):
        header = self.pack("HHIIII", interface, 7, *divmod(ticks, 2**32), len(frame), len(frame))
        return self.block(2, header + frame)

    def simple_packet(self, frame, lost=0):
        return self.block(3, self.pack("I", len(frame) + lost) + frame)


def flow_of(packet, dissector):
    """Without ICMP's type and code."""
    return dissector.flow(packet["flow"].tobytes() + bytes(2) + packet["network"].tobytes())


class Reading:
    """Everything that a Reader gives for these paths."""

    def __init__(self, *paths, **options):
        self.warnings = []
        reader = Reader([str(path) for path in paths], warn=self.warnings.append, **options)
        self.batches = list(reader)
        self.records, self.skipped = reader.records, reader.skips.reasons
        self.types, self._dissector = reader.skips.types, reader.dissector
        self.times = [time for batch in self.batches for time in batch["time"].tolist()]

    def flow_of(self, packet):
        return flow_of(packet, self._dissector)

    @property
    def flows(self):
        return [self.flow_of(packet) for batch in self.batches for packet in batch]


def tshark(path, *fields, innermost=False):
    """For each packet, its time (or None) and the outermost value of each field, or the innermost."""
    if not shutil.which("tshark"):
        pytest.skip("tshark is not installed")
    options = "ip.defragment:FALSE", "ipv6.defragment:FALSE", "frame.generate_md5_hash:TRUE"
    command = ["tshark", "-n", "-r", path, "-Tfields", "-Eoccurrence=l" if innermost else "-Eoccurrence=f"]
    command += [f"-o{option}" for option in options]
    command += [f"-e{field}" for field in ("frame.encap_type", "frame.time_epoch", *fields)]
    lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    return [
        dict(zip(fields, values, strict=True), time=int(Decimal(time) * 10**9) if time else None)
        for link, time, *values in (line.split("\t") for line in lines)
        if link  # tshark also lists custom blocks, which are not packets
    ]
