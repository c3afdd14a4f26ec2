"""The host's network devices, as the kernel lists them."""

from typing import Any, NamedTuple

from pyroute2 import IPRoute, NetlinkError

IFF_UP = 1  # among a device's flags

_STACKED = {"vlan", "macvlan", "macvtap", "ipvlan", "macsec", "dsa"}  # for other kinds, the link is a peer or a route


class Device(NamedTuple):
    name: str
    number: int  # the kernel's index, as are the next two
    master: int | None  # the bridge, bond or VRF that it is a port of
    parent: int | None  # the device that receives its packets first
    kind: str  # empty for hardware
    udp_port: int | None  # to which a tunnel sends
    is_up: bool
    has_carrier: bool
    received: int  # packets so far


def devices() -> list[Device]:
    """None at all where a sandbox forbids asking."""
    try:
        with IPRoute() as kernel:
            return [_device(link) for link in kernel.get_links()]
    except (OSError, NetlinkError):
        return []


def _device(link: Any) -> Device:
    kind = link.get(("linkinfo", "kind")) or ""
    stacked = kind in _STACKED and link.get("link_netnsid") is None
    return Device(
        name=link.get("ifname"),
        number=link["index"],
        master=link.get("master"),
        parent=link.get("link") if stacked else None,
        kind=kind,
        udp_port=_udp_port(link, kind),
        is_up=bool(link["flags"] & IFF_UP),
        has_carrier=bool(link.get("carrier")),
        received=link.get("stats64")["rx_packets"],
    )


def _udp_port(link: Any, kind: str) -> int | None:
    data = link.get(("linkinfo", "data"))
    if kind == "bareudp" and isinstance(data, str):
        # pyroute2 leaves these in hexadecimal; the port's attribute is first.
        return int.from_bytes(bytes.fromhex(data.replace(":", ""))[4:6])
    return int(data.get_attr(f"IFLA_{kind.upper()}_PORT")) if kind in ("vxlan", "geneve", "bareudp") else None
