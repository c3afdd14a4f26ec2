"""Numbered streams through `socat`, which passes them on over connections of its own."""

import socket
from collections.abc import Callable

from .host import Host
from .network import MONITOR
from .site import FAR, Site
from .traffic import Stream

GAP = 0.02  # seconds between messages, on average
LOAD_SECONDS = 240  # after which a stream stops by itself


def sent_from(address: str) -> Callable[[socket.socket], None]:
    """For a `Stream`'s `prepare`."""
    return lambda sender: sender.bind((address, 0))


def relay(host: Host, port: int, onward: str, onward_port: int) -> None:
    """For one connection."""
    host.spawn("socat", f"TCP-LISTEN:{port}", f"TCP:{onward}:{onward_port}")
    host.await_listener(port)


def relayed(
    site: Site,
    source: str,
    port: int,
    server: tuple[str, int] | None = None,
    host: Host | None = None,
    first_hop: str = MONITOR[4],
    gap: float = GAP,
) -> Stream:
    """From this address, of the inside host by default, through a relay on this port of the monitor, to the far host.

    By default the server has the same port. `first_hop` may have a relay on that port too, which leads to the monitor.
    """
    address, server_port = server or (FAR, port)
    relay(site.monitor, port, address, server_port)
    count, sink = round(LOAD_SECONDS / gap), (site.far, address)
    return Stream(
        site,
        server_port,
        "tcp",
        gap=gap,
        count=count,
        source=host,
        via=port,
        sink=sink,
        prepare=sent_from(source),
        relay=first_hop,
    )
