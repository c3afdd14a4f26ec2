"""A voice call through tunnels from the router to the monitor.

The router marks the call as it forwards it into the tunnel. The detector has the monitor's outer interface,
where the call is only ever encrypted.
"""

import hashlib
import ssl
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from lab.host import Host, wait_for
from lab.network import MONITOR, OUTSIDE
from lab.site import FAR, Ends, Site

from .messages import call, crowd
from .passage import Passage
from .run import Run

_INSIDE_HOSTS = "192.0.2.0/24"


class Tunnel(NamedTuple):
    interface: str
    port: int
    ends: Ends  # within it


def _start_wireguard(site: Site, host: Host, tunnel: Tunnel, address: str, config: str) -> None:
    """Its control socket has a fixed path, which is why it gets a /run of its own."""
    command = "wireguard-go", "--foreground", tunnel.interface
    daemon = host.lease(site).spawn_sealed(*command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    wait_for(Path(f"/proc/{daemon.pid}/root/run/wireguard/{tunnel.interface}.sock").exists, "wireguard-go")
    beside_it = "nsenter", "--mount", "--target", daemon.pid
    host.run(*beside_it, "wg", "setconf", tunnel.interface, "/dev/stdin", input=config)
    host.configure(tunnel.interface, f"{address}/30")


def wireguard(site: Site, outer: Ends, hosts: tuple[Host, Host] | None = None) -> Tunnel:
    """Between these hosts, or else the router and the monitor."""
    tunnel = Tunnel("wg0", 51820, ("203.0.113.129", "203.0.113.130"))
    secrets = [site.router.run("wg", "genkey").stdout.strip() for _ in outer]
    for own, host in enumerate(hosts or (site.router, site.monitor)):
        peer = site.router.run("wg", "pubkey", input=secrets[1 - own]).stdout.strip()
        config = (
            f"[Interface]\nPrivateKey = {secrets[own]}\nListenPort = {tunnel.port}\n"
            f"[Peer]\nPublicKey = {peer}\nEndpoint = {outer[1 - own]}:{tunnel.port}\nAllowedIPs = 0.0.0.0/0\n"
        )
        _start_wireguard(site, host, tunnel, tunnel.ends[own], config)
    return tunnel


def _fingerprint(certificate: Path) -> str:
    return hashlib.sha256(ssl.PEM_cert_to_DER_cert(certificate.read_text())).digest().hex(":")


def openvpn(site: Site, outer: Ends) -> Tunnel:
    """Point to point over UDP, with TLS, in user space."""
    tunnel = Tunnel("tun0", 1194, ("203.0.113.133", "203.0.113.134"))
    identities = [site.certificate(f"openvpn-{address}", address) for address in outer]
    logs = [site.folder / f"openvpn-{address}.log" for address in outer]

    def start(host: Host, own: int, ready: str, *role: str) -> None:
        logs[own].touch()
        host.spawn(
            *("openvpn", "--dev", tunnel.interface, "--disable-dco", "--port", str(tunnel.port), "--verb", "3", *role),
            *("--ifconfig", tunnel.ends[own], tunnel.ends[1 - own], "--local", outer[own], "--log", logs[own]),
            *("--cert", identities[own][0], "--key", identities[own][1]),
            *("--peer-fingerprint", _fingerprint(identities[1 - own][0])),
        )
        wait_for(lambda: ready in logs[own].read_text(), "OpenVPN")

    start(site.monitor, 1, "link remote", "--tls-server", "--dh", "none")
    start(site.router, 0, "Initialization Sequence Completed", "--tls-client", "--remote", outer[1])
    wait_for(lambda: "Initialization Sequence Completed" in logs[1].read_text(), "OpenVPN's server")
    return tunnel


def voice(site: Site, layers: Sequence[Callable[[Site, Ends], Tunnel]], others: float = 0) -> Passage:
    """`layers` starts with the outermost. `others` is unmarked packets in the tunnel for each one of the call."""
    tunnels: list[Tunnel] = []
    for layer in layers:
        tunnels.append(layer(site, tunnels[-1].ends if tunnels else (OUTSIDE[4], MONITOR[4])))
    site.router.run("ip", "route", "add", FAR, "dev", tunnels[-1].interface)
    site.monitor.run("ip", "route", "add", _INSIDE_HOSTS, "dev", tunnels[-1].interface)

    def start(run: Run) -> None:
        if others:
            crowd(run, others)
        call(run)

    return Passage(start, site.monitor, MONITOR[4], outer_port=tunnels[0].port)
