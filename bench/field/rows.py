"""The trial's rows."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import partial

from ipdmark._text.units import MILLISECOND
from lab.site import Site

from .chain import chain
from .covert import dns_tunnel, icmp_tunnel
from .https import upload
from .passage import Passage
from .queue import Filler
from .socat import relays
from .ssh import session
from .tunnels import openvpn, voice, wireguard

Build = Callable[[Site], Passage]

_WHOLE_LADDER = 60  # seconds in which a flow reaches the top rung, and an expected tag is read there


class Load(Enum):
    """How a row shares the CPUs. The value is how many sites may run at once."""

    BULK = 1  # it takes all that there is
    FINE = 6  # read at the smallest step; with more, relays wait for the CPU and add jitter of their own
    QUEUE = 5
    COARSE = 9  # with twice as many, two CPUs are full and the senders stall


@dataclass(frozen=True)
class Row:
    """The limits are seconds from the application's start, after which a run has failed."""

    title: str
    build: Build
    load: Load = Load.FINE
    limit: int = 20  # with expected tags
    blind_limit: int = 180
    least: int = 0  # seconds that a marked run lasts even once its tag is read


def _lengthened(site: Site, build: Build, round_trip: int) -> Passage:
    site.lengthen_last_leg(round_trip)
    return build(site)


def beyond(milliseconds: int, build: Build) -> Build:
    """With a round trip on its onward leg, a relay that uses Nagle's algorithm re-times small packets."""
    return partial(_lengthened, build=build, round_trip=milliseconds * MILLISECOND)


def _distant(title: str, build: Build, milliseconds: int) -> Row:
    return Row(f"{title}, {milliseconds} ms beyond", beyond(milliseconds, build), Load.COARSE, _WHOLE_LADDER)


def _queue(title: str, rate: str | None, filler: Filler = "tcp") -> Row:
    """Each run goes on into the top rung, so that the unmarked flows have every chance to be accused."""
    return Row(title, partial(upload, rate=rate, filler=filler), Load.QUEUE, _WHOLE_LADDER, least=_WHOLE_LADDER)


ROWS = {
    **{f"ssh-jump-{trip}": _distant("SSH jump host", session, trip) for trip in (20, 40, 80)},
    **{f"socat-{trip}": _distant("Three socat relays", relays, trip) for trip in (20, 40, 80)},
    "chain": Row("SSH, socat and WireGuard, 20 ms apart", chain, Load.COARSE, _WHOLE_LADDER),
    "icmp": _distant("ICMP tunnel", icmp_tunnel, 20),
    "dns": _distant("DNS tunnel", dns_tunnel, 20),
    "queue-1": _queue("Full queue, 1 Mbit/s marked", "125000"),
    "queue-8": _queue("Full queue, 8 Mbit/s marked", "1M"),
    "queue-unlimited": _queue("Full queue, unlimited marked", None),
    "queue-udp": _queue("Queue with 16 Mbit/s of UDP, 8 Mbit/s marked", "1M", "udp"),
    "queue-voice": _queue("Queue with only voice and messages, unlimited marked", None, "marked"),
    "ssh-jump-near": Row("SSH jump host, near", session),
    "ssh-nested-near": Row("Two nested SSH logins, near", partial(session, nested=True)),
    "socat-near": Row("Three socat relays, near", relays),
    "https-limited": Row("HTTPS, 8 Mbit/s", partial(upload, rate="1M")),
    "https-unlimited": Row("HTTPS, unlimited", partial(upload, rate=None), Load.BULK, limit=10),
    "wireguard": Row("Voice, WireGuard", partial(voice, layers=[wireguard])),
    "openvpn": Row("Voice, OpenVPN", partial(voice, layers=[openvpn])),
    "openvpn-in-wireguard": Row("Voice, OpenVPN in WireGuard", partial(voice, layers=[wireguard, openvpn])),
    **{
        f"wireguard-{percent}": Row(
            f"Voice, WireGuard, {percent}% other traffic", partial(voice, layers=[wireguard], others=percent / 100)
        )
        for percent in (10, 50, 100)
    },
}
