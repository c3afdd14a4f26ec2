"""What NFQUEUE sends, built byte by byte."""

import struct


def packet_message(number, packet, hook=2, way_in=2):
    """A packet that leaves by interface 3, and has the firewall mark 7."""
    body = struct.pack("!BBH", 2, 0, 1978)
    numbers = [(kind, struct.pack("!I", value)) for kind, value in [(5, way_in), (6, 3), (3, 7)]]
    for kind, value in [(1, struct.pack("!IHB", number, 0x800, hook)), *numbers, (10, packet)]:
        body += struct.pack("=HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)
    return struct.pack("=IHHII", 16 + len(body), 3 << 8, 0, 0, 0) + body


def error_message(code):
    return struct.pack("=IHHIIi16x", 36, 2, 0, 0, 0, -code)
