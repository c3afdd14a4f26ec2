"""The trial's rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from .https import upload
from .passage import Passage
from .site import Site
from .socat import relays
from .ssh import session
from .tunnels import openvpn, voice, wireguard


@dataclass(frozen=True)
class Row:
    title: str
    build: Callable[[Site], Passage]
    limit: int = 20  # seconds from the application's start, after which a run has failed
    alone: bool = False  # it takes all the CPU that there is
    slow: bool = False  # it may often run to its limit, so it should begin first
    extra: bool = False  # it runs only when asked for by name


def _distant(title: str, build: Callable[[Site], Passage]) -> Row:
    """With a round trip on its onward leg, a relay that uses Nagle's algorithm re-times small packets."""

    def build_distant(site: Site) -> Passage:
        site.lengthen_last_leg()
        return build(site)

    return Row(f"{title}, distant far side", build_distant, extra=True)


ROWS = {
    "ssh-jump": Row("SSH, jump host", partial(session, nested=False)),
    "ssh-nested": Row("SSH, two nested logins", partial(session, nested=True)),
    "socat": Row("TCP, three socat relays", relays),
    "https-limited": Row("HTTPS, rate-limited", partial(upload, limited=True, bottleneck=False)),
    "https-limited-bottleneck": Row(
        "HTTPS, rate-limited, bottleneck", partial(upload, limited=True, bottleneck=True), slow=True
    ),
    "https-unlimited": Row("HTTPS, unlimited", partial(upload, limited=False, bottleneck=False), 10, alone=True),
    "https-unlimited-bottleneck": Row(
        "HTTPS, unlimited, bottleneck", partial(upload, limited=False, bottleneck=True), slow=True
    ),
    "wireguard": Row("Voice, WireGuard", partial(voice, layers=[wireguard])),
    "openvpn": Row("Voice, OpenVPN", partial(voice, layers=[openvpn])),
    "openvpn-in-wireguard": Row("Voice, OpenVPN in WireGuard", partial(voice, layers=[wireguard, openvpn])),
    **{
        f"wireguard-{percent}": Row(
            f"Voice, WireGuard, {percent}% other traffic",
            partial(voice, layers=[wireguard], others=percent / 100),
            slow=percent >= 50,
        )
        for percent in (10, 50, 100)
    },
    "ssh-jump-distant": _distant("SSH, jump host", partial(session, nested=False)),
    "ssh-nested-distant": _distant("SSH, two nested logins", partial(session, nested=True)),
    "socat-distant": _distant("TCP, three socat relays", relays),
    "socat-nodelay-distant": _distant("TCP, three socat relays with nodelay", partial(relays, options=",nodelay")),
}
