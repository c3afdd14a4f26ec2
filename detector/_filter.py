"""The user's capture filter, compiled by libpcap for each kind of device that it may meet."""

import ctypes
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ipdmark._errors import Error, UsageError

from . import _bpf as bpf
from ._bpf import Branch, Program, Source, Step
from ._interfaces import ANY, ETHERNET, LOOPBACK, RADIOTAP, Interface

_SNAP = 512  # bytes of each packet: the headers of nested tunnels, or Geneve's longest options
_DLT_ETHERNET, _DLT_RAW, _DLT_RADIOTAP = 1, 12, 127
_LINKS = {ETHERNET: _DLT_ETHERNET, LOOPBACK: _DLT_ETHERNET, RADIOTAP: _DLT_RADIOTAP}  # any other is read as bare IP
_UNKNOWN_NETMASK = -1


def check_filter(expression: str | None, names: Sequence[str]) -> None:
    """For `--check`, which may run on another host, and with no privilege."""
    if expression:
        _compiled(expression, {_DLT_ETHERNET, _DLT_RAW} if ANY in names else {_DLT_ETHERNET}, ())


def user_filter(expression: str | None, interfaces: Sequence[Interface]) -> Source:
    """The end of a socket's program. Where an expression makes no sense, as `vlan` on a tun device, nothing matches."""
    if not expression:
        return [Step(bpf.RETURN, _SNAP)]
    links = {_LINKS.get(each.device_type, _DLT_RAW) for each in interfaces}
    if any(each.name == ANY for each in interfaces):
        links.add(_DLT_ETHERNET)
    ethernets = [each.name for each in interfaces if each.device_type == ETHERNET]
    programs = _compiled(expression, links, [*ethernets, "lo"])
    source: Source = [Step(bpf.LOAD_WORD, bpf.DEVICE_TYPE)]
    source += [Branch(bpf.IF_EQUAL, device, f"link {link}") for device, link in _LINKS.items() if link in links]
    source += bpf.from_network_header(programs.get(_DLT_RAW, bpf.REFUSE))
    for link in sorted(links - {_DLT_RAW}):
        source += [f"link {link}", *programs.get(link, bpf.REFUSE)]
    return source


def _compiled(expression: str, links: set[int], ethernets: Sequence[str]) -> dict[int, Program]:
    """For each of the links on which it makes sense."""
    programs, fault = {}, ""
    for link in sorted(links, reverse=True):
        # The kernel takes off a frame's outer tag, and libpcap allows for that only when it has a device open.
        live = link == _DLT_ETHERNET and re.search(r"\bvlan\b", expression)
        with _handle(link, ethernets if live else ()) as handle:
            pcap, code = _libpcap(), _libpcap().bpf_program()
            if pcap.pcap_compile(handle, ctypes.byref(code), expression.encode(), 1, _UNKNOWN_NETMASK) < 0:
                fault = ctypes.string_at(pcap.pcap_geterr(handle)).decode(errors="replace")
                continue
            steps = code.bf_insns[: code.bf_len]
            programs[link] = [Step(step.code, ctypes.c_int32(step.k).value, step.jt, step.jf) for step in steps]
            pcap.pcap_freecode(ctypes.byref(code))
    if not programs:
        raise UsageError(f"bad capture filter {expression!r}: {fault}")
    return programs


@contextmanager
def _handle(link: int, devices: Sequence[str]) -> Iterator[Any]:
    """Of the first device that opens, or of none if none is named."""
    pcap, fault = _libpcap(), ctypes.create_string_buffer(_libpcap().PCAP_ERRBUF_SIZE)
    opened = (pcap.pcap_open_live(name.encode(), _SNAP, 0, 0, fault) for name in devices)
    handle = next(filter(None, opened), None) if devices else pcap.pcap_open_dead(link, _SNAP)
    if not handle:
        raise Error(f"a `vlan` filter needs an interface that is up: {fault.value.decode(errors='replace')}")
    try:
        yield handle
    finally:
        pcap.pcap_close(handle)


def _libpcap() -> Any:
    try:
        from scapy.libs import winpcapy  # slow to import, so only for those who filter
    except OSError:
        raise Error("a capture filter needs libpcap; install it (Debian: libpcap0.8)") from None
    return winpcapy
