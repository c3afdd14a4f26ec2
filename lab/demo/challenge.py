"""A challenge: three hosts send alike through a relay, beside a busy queue, and one is behind a given connection."""

import random
import socket
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ipdmark._text.units import MILLISECOND

from .. import daemons
from ..host import wait_for
from ..network import NEIGHBOUR
from ..site import FAR, Site
from ..traffic import Stream
from .analyst import Analyst

_HOLD = "400ms"
_BEYOND = 20 * MILLISECOND  # the round trip from the relay to the far hosts
_PREFIX, _SUSPECTS = "192.0.2.8/29", ("192.0.2.11", "192.0.2.12", "192.0.2.13")
_SERVERS = "203.0.113.21", "203.0.113.22", "203.0.113.23"  # one for each suspect; the alert names the first
_FIRST_RELAY_PORT, _SERVER_PORT, _UPLOAD_PORT, _CALL_PORT = 1080, 443, 5001, 5004
_GAP = 0.02  # seconds between messages, on average
_SECONDS = 60  # at most, until the proofs have come
_LOAD_SECONDS = 2 * _SECONDS  # after which the traffic stops by itself
_MESSAGES = round(_LOAD_SECONDS / _GAP)


def _from(address: str) -> Callable[[socket.socket], None]:
    return lambda sender: sender.bind((address, 0))


def _start_suspects(site: Site, sources: Mapping[str, str]) -> None:
    """A stream's gaps follow from its port, so all three have the very same ones."""
    for port, (server, suspect) in enumerate(sources.items(), _FIRST_RELAY_PORT):
        site.monitor.spawn("socat", f"TCP-LISTEN:{port}", f"TCP:{server}:{_SERVER_PORT}")
        site.monitor.await_listener(port)
        sink = site.far, server
        Stream(site, _SERVER_PORT, "tcp", gap=_GAP, count=_MESSAGES, via=port, sink=sink, prepare=_from(suspect))


def _fill_queue(site: Site) -> None:
    """With an upload and a call from a host that nobody suspects."""
    site.narrow()
    site.far.spawn("socat", "-u", f"TCP-LISTEN:{_UPLOAD_PORT}", "/dev/null")
    site.far.await_listener(_UPLOAD_PORT)
    upload = "socat", "-u", "/dev/zero", f"TCP:{FAR}:{_UPLOAD_PORT},bind={NEIGHBOUR}"
    site.inside.spawn("timeout", _LOAD_SECONDS, *upload)
    Stream(site, _CALL_PORT, gap=_GAP, count=_MESSAGES, sink=(site.far, FAR), prepare=_from(NEIGHBOUR))
    wait_for(site.drops, "the queue to fill")


def misjudged(found: Sequence[Mapping[str, Any]], sources: Mapping[str, str]) -> list[str]:
    """Holds the answer of `trace` against the truth: by server, the host that sends to it. A sighting names nobody."""
    proven = {(each["seen"]["dest_ip"], origin["src_ip"]) for each in found for origin in each["origins"]}
    true = set(sources.items())
    return [
        *(f"{host} was proven to be behind a flow to {server}, and is not" for server, host in sorted(proven - true)),
        *(f"{host} was not proven to be behind the flow to {server}" for server, host in sorted(true - proven)),
    ]


def prove(site: Site, analyst: Analyst) -> list[str]:
    """Returns what went wrong."""
    sources = dict(zip(_SERVERS, random.sample(_SUSPECTS, len(_SUSPECTS)), strict=True))
    target = _SERVERS[0]
    site.lengthen_last_leg(_BEYOND)
    site.inside.configure("eth0", *(f"{host}/24" for host in (*_SUSPECTS, NEIGHBOUR)))
    site.far.configure("eth0", *(f"{server}/26" for server in _SERVERS))
    embedder = daemons.embedder(site, [], None, status_socket=site.folder / "router.sock")
    sees = {"filter": f"dst port {_SERVER_PORT} or {_UPLOAD_PORT} or {_CALL_PORT}", "expect_log": embedder.event_log}
    far = daemons.detector(site, None, None, site.far, sensor="exit", challenge=_HOLD, **sees)
    analyst.start("router", embedder)
    analyst.start("far", far)
    _start_suspects(site, sources)
    _fill_queue(site)
    print(f"Three hosts send alike through the relay: {', '.join(_SUSPECTS)}.")
    print("A fourth makes a call, and fills the uplink's queue with an upload.")
    print(f"An alert names the relay's connection to {target}. Which of the three is behind it?")

    asked = "--source", _PREFIX, "--challenge", _HOLD, "--for", f"{_SECONDS}s"
    analyst.type(site.router, "select", "add", *asked, "--name", "suspects", "--socket", "router.sock")
    print("\nEach host's packets now wait for gates of its own. A proof takes some seconds.", flush=True)
    analyst.wait(lambda: sources.keys() <= {event["dest_ip"] for event in far.events("detection")}, _SECONDS)
    for daemon in (embedder, far):
        daemon.stop()
    question = "trace", "router.jsonl", "far.jsonl"
    analyst.type(site.monitor, *question, "--host", target)

    problems = misjudged(analyst.ask(site.monitor, *question), sources)
    if not problems:
        print(f"\nThat is right: the lab had drawn {sources[target]}. The other two were proven only")
        print("on their own connections, and nothing was proven of the call and the upload.")
    return problems
