"""What the host could do to spoil a mark: an unsynchronised clock, and offloads that merge packets."""

import ctypes
import fcntl
import os
import socket
import struct
import time
from array import array
from collections.abc import Iterable
from contextlib import suppress

from .._text.units import MICROSECOND
from .devices import devices
from .outlet import log

NET_ADMIN, NET_RAW = 12, 13  # capabilities

_TIME_ERROR = 5  # what adjtimex says of a clock that nothing holds
_TIMEX_BYTES = 512  # more than a struct timex, which only asks if it is all zeros
_TIMEX = struct.Struct("illl")  # how that begins: modes, offset, freq and maxerror
_TOGETHER = 50 * MICROSECOND  # within which two clocks count as read at once
_TRIES = 100  # at that; a thread is seldom preempted twice running
_SIOCETHTOOL = 0x8946
_OFFLOADS = {"gro": (0x2B, 1), "lro": (0x25, 1 << 15)}  # ethtool's get command, and the bit in its answer
_adjtimex = ctypes.CDLL(None).adjtimex


def is_capable(capability: int) -> bool:
    with open("/proc/self/status") as status:
        return any(int(line.split()[1], 16) >> capability & 1 for line in status if line.startswith("CapEff:"))


def clock_is_synchronised() -> bool:
    """By the kernel's flag, or by timesyncd's file where a sandbox forbids asking."""
    state = _adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES))
    return os.path.exists("/run/systemd/timesync/synchronized") if state < 0 else bool(state != _TIME_ERROR)


def ntp_error() -> int | None:
    """The most that the kernel says its clock is off, while NTP holds it."""
    timex = ctypes.create_string_buffer(_TIMEX_BYTES)
    state = _adjtimex(timex)
    *_, microseconds = _TIMEX.unpack_from(timex)
    return None if state < 0 or state == _TIME_ERROR else max(int(microseconds), 0) * MICROSECOND


def clock_pair() -> tuple[int, int]:
    """The wall clock and the monotonic one at the same moment, though the thread be preempted between them."""
    tries = []
    for _ in range(_TRIES):
        before, wall, after = time.monotonic_ns(), time.time_ns(), time.monotonic_ns()
        tries.append((after - before, wall, (before + after) // 2))
        if after - before <= _TOGETHER:
            break
    return min(tries)[1:]


def merging_offloads(interface: str) -> list[str]:
    """Asked by ioctl, which older kernels have too, and which needs no privilege."""
    if interface == "lo":  # which says that it merges, and does not
        return []
    found = []
    with socket.socket(socket.AF_UNIX) as probe:
        for name, (command, bit) in _OFFLOADS.items():
            value = array("I", [command, 0])
            with suppress(OSError):
                fcntl.ioctl(probe, _SIOCETHTOOL, struct.pack("16sP16x", interface.encode(), value.buffer_info()[0]))
            if value[1] & bit:
                found.append(name)
    return found


def turning_off(interface: str, offloads: Iterable[str]) -> str:
    """The command that does so."""
    return f"ethtool -K {interface} " + " ".join(f"{name} off" for name in offloads)


def feeding(interfaces: Iterable[str] | None) -> list[str]:
    """These, and the devices whose packets they receive: a bridge's or a bond's ports, and a VLAN's parent.

    None stands for all that are up.
    """
    if interfaces is None:
        return [device.name for device in devices() if device.is_up]
    found = list(dict.fromkeys(interfaces))
    known = devices()
    for name in found:  # it grows as it goes
        for upper in (device for device in known if device.name == name):
            lower = (each for each in known if each.master == upper.number or each.number == upper.parent)
            found += [each.name for each in lower if each.name not in found]
    return found


def warn_about_host(interfaces: Iterable[str] | None, has_key: bool) -> None:
    """With no key there are only cases, which measure the clocks."""
    if has_key and not clock_is_synchronised():
        log.warning("the clock is not synchronised; a mark decodes only while both hosts' clocks agree, so run NTP")
    for interface in feeding(interfaces):
        if offloads := merging_offloads(interface):
            remedy = turning_off(interface, offloads)
            log.warning("%s merges packets, which erases their spacing; run: %s", interface, remedy)
