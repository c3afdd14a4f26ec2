"""The lab, with a link that can be seeded anew and one more host behind the monitor.

inside ------- router ~~~~~~~~~~~~~~~~~~~~~ monitor ------------- far
192.0.2.2    embedder, NAT   jittery link   198.51.100.2          203.0.113.2
             tunnels begin                  relays, tunnels end
"""

import json
from contextlib import ExitStack
from pathlib import Path

from ipdmark._text.units import MILLISECOND

from .host import Host
from .network import GATEWAY, MONITOR, TAP_QUEUE, Lab

DELAY, JITTER = 10 * MILLISECOND, MILLISECOND  # each way
FAR, FAR_GATEWAY = "203.0.113.2", "203.0.113.1"
_BOTTLENECK = "rate 20mbit burst 4kb latency 50ms"
_CUBIC = "congctl", "cubic"  # on a route: Debian's congestion control, whatever this kernel prefers

Ends = tuple[str, str]  # the addresses of a link or tunnel, the one nearer to the inside host first


class Site(Lab):
    def __init__(self) -> None:
        super().__init__(jitter=None)

    def build(self) -> None:
        super().build()
        self.router.run("ip", "link", "delete", "wan")
        self._taps = self.open_taps(self.router, "wan", self.monitor, "eth0")
        self._link = self.enter_context(ExitStack())
        self.reseed(0)
        self.monitor.configure("eth0", f"{MONITOR[4]}/24", f"{MONITOR[6]}/64", txqlen=TAP_QUEUE)
        self.set_up_router()
        self.route_with_cubic(self.inside, "default", GATEWAY[4])

        self.far = Host(self)
        self.monitor.connect("lan", self.far, "eth0")
        self.monitor.sysctl("net/ipv4/ip_forward", 1)
        self.router.route(MONITOR[4])
        self._set_up_last_leg()

    def _set_up_last_leg(self) -> None:
        self.monitor.configure("lan", f"{FAR_GATEWAY}/26")
        self.monitor.run("ip", "route", "replace", FAR, "dev", "lan", *_CUBIC)
        self.far.configure("eth0", f"{FAR}/26")
        self.far.route(FAR_GATEWAY)

    def _leg(self, near: Host, distant: Host, round_trip: int) -> None:
        """A link with delay and no jitter, from `lan` of one host to `eth0` of the other."""
        taps = self.open_taps(near, "lan", distant, "eth0")
        self.start_link(near, taps, round_trip // 2)

    def lengthen_last_leg(self, round_trip: int) -> None:
        """Moves the far host away from the monitor."""
        self.monitor.run("ip", "link", "delete", "lan")
        self._leg(self.monitor, self.far, round_trip)
        self._set_up_last_leg()

    def host_beyond(self, near: Host, ends: Ends, round_trip: int) -> Host:
        """One more host, which routes through `near`."""
        host = Host(self)
        self._leg(near, host, round_trip)
        near.configure("lan", f"{ends[0]}/30")
        host.configure("eth0", f"{ends[1]}/30")
        host.route(ends[0])
        return host

    def narrow(self) -> None:
        """Puts a bottleneck with one FIFO queue after the embedder."""
        self.router.run("tc", "qdisc", "add", "dev", "wan", "root", "tbf", *_BOTTLENECK.split())

    def drops(self) -> int:
        """Packets that the bottleneck has had no room for."""
        disciplines = json.loads(self.router.run("tc", "-s", "-json", "qdisc", "show", "dev", "wan").stdout)
        return int(disciplines[0]["drops"])

    def route_with_cubic(self, host: Host, address: str, gateway: str) -> None:
        host.run("ip", "route", "replace", address, "via", gateway, *_CUBIC)

    def reseed(self, seed: int) -> None:
        """Replaces the link. Frames that are on it are lost."""
        self._link.close()
        self.start_link(self.router.lease(self._link), self._taps, DELAY, JITTER, seed)

    def certificate(self, name: str, address: str) -> tuple[Path, Path]:
        """A self-signed certificate, and its key."""
        certificate, key = self.folder / f"{name}.crt", self.folder / f"{name}.key"
        new_key = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", key
        subject = "-subj", f"/CN={name}", "-addext", f"subjectAltName=IP:{address}"
        self.router.run("openssl", "req", "-x509", *new_key, *subject, "-out", certificate)
        return certificate, key
