"""The rows, with what each should reach."""

from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import Literal

from ..chain import chain
from ..covert import dns_tunnel, icmp_tunnel
from ..https import check_ins, upload
from ..rows import Build, beyond
from ..socat import relays
from ..ssh import session
from ..steady import steady_udp
from ..tunnels import openvpn, voice, wireguard
from ..typist import typed_session

Unit = Literal["s", "keystrokes", "check-ins"]

_SHORT, _LONG = "400ms", "1500ms"


class Load(Enum):
    """How a row shares the CPUs. The value is how many sites may run at once."""

    SPARSE = 18  # next to nothing but the unmarked flows
    STEADY = 14
    QUEUE = 4


@dataclass(frozen=True)
class Row:
    title: str
    build: Build
    target: int  # for the median
    unit: Unit = "s"
    hold: str = _SHORT
    load: Load = Load.STEADY
    share: int = 20  # runs on one site, at most: so many that the sites of a batch end together
    limit: int = 60  # seconds from the challenge's start, after which a run has missed


def _check_ins(hold: str, target: int) -> Row:
    title = "curl through a CONNECT proxy, a new connection each time"
    return Row(title, check_ins, target, "check-ins", hold, Load.SPARSE, share=4, limit=120)


def _busy(others: int) -> Build:
    """With this many other packets in the tunnel for each one of the call."""
    return partial(voice, layers=[wireguard], others=others)


ROWS = {
    **{f"socat-{trip}": Row(f"Three socat relays, {trip} ms beyond", beyond(trip, relays), 6) for trip in (20, 40, 80)},
    "socat-300": Row(
        "Three socat relays, 300 ms beyond", beyond(300, relays), 25, hold=_LONG, load=Load.SPARSE, share=5
    ),
    "typing": Row("Two nested SSH logins, typed", typed_session, 40, "keystrokes", load=Load.SPARSE, share=5),
    "check-ins": _check_ins(_SHORT, 11),
    "check-ins-long": _check_ins(_LONG, 5),
    "upload": Row(
        "Upload through a proxy and a full queue",
        partial(upload, rate=None, filler="tcp", proxied=True),
        6,
        load=Load.QUEUE,
        share=10,
    ),
    # Away is one way: the link, and half of the round trip beyond it.
    "udp": Row("5 Mbit/s of UDP into 20, 40 ms away", beyond(60, steady_udp), 8, load=Load.QUEUE, share=10),
    "wireguard": Row("Voice, WireGuard", partial(voice, layers=[wireguard]), 15),
    "openvpn": Row("Voice, OpenVPN", partial(voice, layers=[openvpn]), 15),
    "openvpn-in-wireguard": Row("Voice, OpenVPN in WireGuard", partial(voice, layers=[wireguard, openvpn]), 15),
    "icmp": Row("ICMP tunnel, 20 ms beyond", beyond(20, icmp_tunnel), 15),
    "dns": Row("DNS tunnel, 20 ms beyond", beyond(20, dns_tunnel), 15, share=10),
    "ssh-jump-40": Row("SSH jump host, 40 ms beyond", beyond(40, session), 15),
    "chain": Row("SSH, socat and WireGuard, 20 ms apart", chain, 15),
    "wireguard-100": Row("Voice, WireGuard, as much other traffic again", _busy(1), 12),
    "wireguard-500": Row("Voice, WireGuard, five times as much other traffic", _busy(5), 25, hold=_LONG, share=10),
}
