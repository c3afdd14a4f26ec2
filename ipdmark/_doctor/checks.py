"""The checks. Those that take a config go by the defaults if it could not be read."""

import os
import platform
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress

from .._config.keys import NO_KEY
from .._config.schema import Config, Embedder, Mark
from .._daemon.devices import Device, devices
from .._daemon.host import NET_ADMIN, NET_RAW, clock_is_synchronised, feeding, is_capable, merging_offloads, turning_off
from .._daemon.status import ask, default_sockets
from .._mark.key import Key
from .._text.errors import Error
from . import programs
from .finding import Finding, needs_root

_WARNING = "# Warning: "  # in what `--check` prints
_LISTEN_SECONDS = 3  # for a first packet; a mirror that is worth watching is never quiet for so long
_POLL_SECONDS = 0.1


def _marks(config: Config, roles: Sequence[str]) -> tuple[Mark, ...]:
    return config.detector_marks() if "detector" in roles else config.embedder_marks()


def keys(config: Config, roles: Sequence[str]) -> Iterator[Finding]:
    marks = _marks(config, roles)
    if not marks:
        yield Finding("ok", "key", NO_KEY)
    for path in dict.fromkeys(mark.key_file for mark in marks):
        if os.path.exists(path) and not os.access(path, os.R_OK):
            yield needs_root("key", path)
            continue
        try:
            yield Finding("ok", "key", f"{path} has the id {Key.load(path).id}, which must be the same on every host")
        except Error as error:
            yield Finding("fix", "key", str(error))


def config_for(role: str, path: str) -> Iterator[Finding]:
    done = programs.run(f"ipdmark-{role}", "--config", path, "--check")
    if not done.returncode:
        yield Finding("ok", "config", f"the {role} accepts {path}")
    elif "key file" not in done.stderr:  # which has been said
        yield Finding("fix", "config", f"the {role} refuses it: {programs.last_line(done.stderr)}")
    warnings = (line.removeprefix(_WARNING) for line in done.stdout.splitlines() if line.startswith(_WARNING))
    yield from (Finding("fix", "config", warning) for warning in warnings)


def clock(config: Config | None, roles: Sequence[str]) -> Finding:
    if clock_is_synchronised():
        return Finding("ok", "clock", "synchronised")
    if config and not _marks(config, roles):
        return Finding("ok", "clock", "not synchronised, which `ipdmark investigate` does not need")
    remedy = "install chrony or systemd-timesyncd, and let it reach a time server"
    return Finding("fix", "clock", "not synchronised, and a mark decodes only while the hosts' clocks agree", remedy)


def _embedder(config: Config | None) -> Embedder:
    return config.embedder if config else Embedder()


def queueing(config: Config | None) -> Iterator[Finding]:
    if not is_capable(NET_ADMIN):
        yield needs_root("kernel", "whether packets can be queued")
    elif not programs.succeeds("unshare", "--net", "true"):
        yield Finding("unchecked", "kernel", "no network namespace can be made here, to try an embedder in")
    elif fault := programs.trial_embedder(_embedder(config).manage_firewall and bool(programs.find("nft"))):
        yield Finding("fix", "kernel", fault)
    else:
        yield Finding("ok", "kernel", f"Linux {platform.release()} runs an embedder")


def firewall(config: Config | None) -> Iterator[Finding]:
    settings = _embedder(config)
    if not settings.manage_firewall:
        yield Finding("unchecked", "firewall", "the rules are yours; `ipdmark-embedder --check` prints those it needs")
    elif not programs.find("nft"):
        yield Finding("fix", "firewall", "nft is not installed", "install nftables, or set manage_firewall = false")
    elif not is_capable(NET_ADMIN):
        yield needs_root("firewall", "the ruleset")
    else:
        yield from list(_firewall_faults(settings)) or [Finding("ok", "firewall", "nothing in it stands in the way")]


def _firewall_faults(settings: Embedder) -> Iterator[Finding]:
    """A running embedder knows best. With none, the ruleset is looked at."""
    for path in [settings.status_socket] if settings.status_socket else default_sockets():
        with suppress(OSError, ValueError):
            if (report := ask(path, 0))["daemon"] == "embedder":
                yield from (Finding("fix", "embedder", warning) for warning in report.get("warnings", ()))
                return
    if "flowtable " in programs.run("nft", "list", "flowtables").stdout:
        remedy = "exempt the selected ones with the rules that `ipdmark-embedder --check` prints"
        yield Finding("fix", "firewall", "flows that its flowtable takes will skip the embedder", remedy)


def capturing(config: Config | None) -> Finding:
    present = {"any", *(name for _, name in socket.if_nameindex())}
    if missing := [name for name in (config.detector.interface if config else ()) if name not in present]:
        remedy = f"set `interface` in [detector] to some of: {', '.join(sorted(present))}"
        return Finding("fix", "capture", f"there is no interface {missing[0]}", remedy)
    if not is_capable(NET_RAW):
        return needs_root("capture", "whether packets can be captured")
    try:
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW).close()
    except OSError as error:
        return Finding("fix", "capture", f"this kernel gives no packet socket: {error.strerror}", "modprobe af_packet")
    return Finding("ok", "capture", "packets can be captured")


def traffic(config: Config) -> Iterator[Finding]:
    """By the kernel's counters, which need no root. A detector hears nothing from a mirror that is unplugged."""
    names = config.detector.interface
    before, deadline = _received(names), time.monotonic() + _LISTEN_SECONDS
    silent = list(before)
    while silent and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
        silent = [name for name, count in _received(names).items() if count == before.get(name)]
    known = {device.name: device for device in devices()}
    yield from (_silence(name, known.get(name)) for name in silent)
    if heard := [name for name in before if name not in silent]:
        yield Finding("ok", "traffic", f"packets arrive on {', '.join(heard)}")


def _received(names: Sequence[str]) -> dict[str, int]:
    counts = {device.name: device.received for device in devices()}
    counts["any"] = sum(count for name, count in counts.items() if name != "lo")
    return {name: counts[name] for name in names if name in counts}


def _silence(name: str, device: Device | None) -> Finding:
    if device and not device.is_up:
        return Finding("fix", "traffic", f"{name} is down", f"ip link set {name} up")
    if device and not device.has_carrier:
        return Finding("fix", "traffic", f"{name} has no link", "check its cable, and the switch's port")
    remedy = "check the mirror or tap, and start the detector: until then a card ignores other hosts' frames"
    return Finding("fix", "traffic", f"{name} received nothing in {_LISTEN_SECONDS} s", remedy)


def offloads(config: Config | None, roles: Sequence[str]) -> Iterator[Finding]:
    heard: list[str] = []
    if "embedder" in roles:
        heard += feeding(_embedder(config).ways_in())
    if "detector" in roles:
        heard += feeding(config.detector.named_interfaces() if config else None)
    faults = [(name, found) for name in dict.fromkeys(heard) if (found := merging_offloads(name))]
    for name, found in faults:
        yield Finding("fix", "offloads", f"{name} merges packets, which erases their spacing", turning_off(name, found))
    if not faults:
        yield Finding("ok", "offloads", "no interface in use merges packets")
