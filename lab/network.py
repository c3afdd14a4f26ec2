"""The lab.

inside ------------- router ~~~~~~~~~~~~~~~~~~~~~ monitor
eth0             lan       wan    jittery link    eth0
192.0.2.2  192.0.2.1  NAT  198.51.100.1           198.51.100.2
2001:db8:1::2    ::1       2001:db8:2::1          2001:db8:2::2
"""

import fcntl
import os
import struct
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from ipdmark import Key
from ipdmark._text.units import MILLISECOND

from .host import Host

ROOT = Path(__file__).parent.parent
INSIDE = {4: "192.0.2.2", 6: "2001:db8:1::2"}
NEIGHBOUR = "192.0.2.3"  # for another inside host
GATEWAY = {4: "192.0.2.1", 6: "2001:db8:1::1"}
OUTSIDE = {4: "198.51.100.1", 6: "2001:db8:2::1"}  # the router's, which NAT shows
MONITOR = {4: "198.51.100.2", 6: "2001:db8:2::2"}
IPTABLES = {4: "iptables", 6: "ip6tables"}

# From linux/if_tun.h and linux/neighbour.h.
TUN, TAP = 1, 2
_TUNSETIFF = 0x400454CA
_IFF_NO_PI = 0x1000
_NUD_PERMANENT = 0x80

TAP_QUEUE = 10_000  # frames that may wait for the link's process

Taps = tuple[int, int]  # descriptors


def _with_prefix(addresses: dict[int, str]) -> tuple[str, str]:
    return f"{addresses[4]}/24", f"{addresses[6]}/64"


def open_tap(host: Host, name: str, kind: int = TAP) -> int:
    """A device that lasts until the descriptor is closed."""
    with host.entered():
        tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        fcntl.ioctl(tap, _TUNSETIFF, struct.pack("16sH22x", name.encode(), kind | _IFF_NO_PI))
    return tap


def _introduce(host: Host, interface: str, addresses: dict[int, str], to: Host, on: str) -> None:
    """Makes `host` a static neighbour of `to`, so that no flow's first packets wait for ARP."""
    with host.netlink() as ip:
        link_address = ip.link("get", index=host.index(interface))[0].get("address")
    with to.netlink() as ip:
        for address in addresses.values():
            ip.neigh("replace", dst=address, lladdr=link_address, ifindex=to.index(on), state=_NUD_PERMANENT)


class Lab(ExitStack):
    """`jitter` is the deviation of each packet's delay. With None the link is a bare veth pair."""

    def __init__(
        self, jitter: int | None = MILLISECOND // 2, delay: int = 5 * MILLISECOND, nat: bool = True, seed: int = 1
    ) -> None:
        super().__init__()
        self._jitter, self._delay, self._nat, self._seed = jitter, delay, nat, seed

    def __enter__(self) -> Self:
        try:
            self.build()
        except BaseException:
            self.close()
            raise
        return self

    def build(self) -> None:
        """Entering the lab calls this, and undoes it if it fails. A larger lab extends it."""
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="ipdmark-lab-")))
        self.key, self.key_file = Key.generate(), self.folder / "key"
        self.key.save(self.key_file)
        self.inside, self.router, self.monitor = Host(self), Host(self), Host(self)
        self.router.connect("lan", self.inside, "eth0")
        if self._jitter is None:
            self.router.connect("wan", self.monitor, "eth0")
        else:
            taps = self.open_taps(self.router, "wan", self.monitor, "eth0")
            self.start_link(self.router, taps, self._delay, self._jitter, self._seed)
        self.inside.configure("eth0", *_with_prefix(INSIDE))
        self.monitor.configure("eth0", *_with_prefix(MONITOR), txqlen=TAP_QUEUE)
        self.set_up_router()

    def open_taps(self, host: Host, interface: str, other: Host, peer: str) -> Taps:
        """The two ends of a link. Nothing crosses it until `start_link`."""
        taps = open_tap(host, interface), open_tap(other, peer)
        for tap in taps:
            self.callback(os.close, tap)
        return taps

    def start_link(self, host: Host, taps: Taps, delay: int, jitter: int = 0, seed: int = 0) -> None:
        """Carries frames between the taps, in a process of `host`. The delay is that of each way."""
        host.spawn(self.compile("lab/link.c"), *taps, delay, jitter, seed, pass_fds=taps)

    def set_up_router(self) -> None:
        """Also after its links have been down."""
        router = self.router
        router.configure("lan", *_with_prefix(GATEWAY))
        router.configure("wan", *_with_prefix(OUTSIDE), txqlen=TAP_QUEUE)
        router.sysctl("net/ipv4/ip_forward", 1)
        router.sysctl("net/ipv6/conf/all/forwarding", 1)
        self.inside.route(*GATEWAY.values())
        self.monitor.route(*OUTSIDE.values())
        if self._nat:
            for tool in IPTABLES.values():
                router.run(f"{tool}-restore", input="*nat\n-A POSTROUTING -o wan -j MASQUERADE\nCOMMIT\n")
        _introduce(self.inside, "eth0", INSIDE, to=router, on="lan")
        _introduce(router, "lan", GATEWAY, to=self.inside, on="eth0")
        _introduce(router, "wan", OUTSIDE, to=self.monitor, on="eth0")
        _introduce(self.monitor, "eth0", MONITOR, to=router, on="wan")

    def fail_over(self) -> None:
        """A new router, with no state, takes over the links and addresses."""
        old, self.router = self.router, Host(self)
        with old.netlink() as ip:
            for interface in ("lan", "wan"):
                ip.link("set", index=old.index(interface), net_ns_fd=self.router.descriptor)
        self.set_up_router()

    def compile(self, source: str, *options: str) -> Path:
        """One of the project's small C tools."""
        program = self.folder / Path(source).stem
        if not program.exists():
            flags = ["-O2", "-Wall", "-Wextra", "-Werror", f"-I{ROOT}", f"-I{ROOT}/ipdmark/_c"]
            subprocess.run(["gcc", *flags, *options, ROOT / source, "-o", program, "-lm"], check=True)
        return program
