"""What NFQUEUE sends, built byte by byte."""

import struct


def packet_message(number, packet):
    """A packet that came in by interface 2, leaves by 3, and has the firewall mark 7."""
    body = struct.pack("!BBH", 2, 0, 1978)
    numbers = [(kind, struct.pack("!I", value)) for kind, value in [(5, 2), (6, 3), (3, 7)]]
    for kind, value in [(1, struct.pack("!IHB", number, 0x800, 2)), *numbers, (10, packet)]:
        body += struct.pack("=HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)
    return struct.pack("=IHHII", 16 + len(body), 3 << 8, 0, 0, 0) + body


def error_message(code):
    return struct.pack("=IHHIIi16x", 36, 2, 0, 0, 0, -code)
