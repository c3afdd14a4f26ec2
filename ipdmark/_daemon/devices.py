"""The host's network devices, as the kernel lists them."""

from typing import Any, NamedTuple

_STACKED = {"vlan", "macvlan", "macvtap", "ipvlan", "macsec", "dsa"}  # for other kinds, the link is a peer or a route


class Device(NamedTuple):
    name: str
    number: int  # the kernel's index, as are the next two
    master: int | None  # the bridge, bond or VRF that it is a port of
    parent: int | None  # the device that receives its packets first


def devices() -> list[Device]:
    """None at all where a sandbox forbids asking."""
    from pyroute2 import IPRoute, NetlinkError  # slow to import

    try:
        with IPRoute() as kernel:
            return [_device(link) for link in kernel.get_links()]
    except (OSError, NetlinkError):
        return []


def _device(link: Any) -> Device:
    stacked = link.get(("linkinfo", "kind")) in _STACKED and link.get("link_netnsid") is None
    return Device(link.get("ifname"), link["index"], link.get("master"), link.get("link") if stacked else None)
