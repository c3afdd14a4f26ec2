"""A mark on the lattice: an idle router, one `select add`, a detection behind a relay, `trace`, and a report."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ipdmark import Key
from ipdmark._text.units import MILLISECOND

from .. import daemons
from ..network import INSIDE, NEIGHBOUR
from ..site import FAR, Site
from ..traffic import Stream
from .analyst import Analyst

_LADDER, _BUDGET = ("16ms", "96ms", "384ms"), "400ms"
_BEYOND = 20 * MILLISECOND  # the round trip from the relay to the far host
_RELAY_PORT, _FAR_PORT, _INNOCENT_PORT = 1080, 443, 5001
_SECONDS = 90  # at most, until the far sensor has read the tag


def _start_traffic(site: Site) -> list[Stream]:
    site.monitor.spawn("socat", f"TCP-LISTEN:{_RELAY_PORT}", f"TCP:{FAR}:{_FAR_PORT}")
    site.monitor.await_listener(_RELAY_PORT)
    site.inside.configure("eth0", f"{NEIGHBOUR}/24")
    return [
        Stream(site, _FAR_PORT, "tcp", gap=0.02, count=10_000, via=_RELAY_PORT, sink=(site.far, FAR)),
        Stream(site, _INNOCENT_PORT, gap=0.02, count=10_000, prepare=lambda sender: sender.bind((NEIGHBOUR, 0))),
    ]


def _check_path(found: Sequence[dict[str, Any]]) -> list[str]:
    """`trace` must find the inside host at the border and then at the exit, and nothing else."""
    hops = [each for each in found if each["hop"]]
    path = sorted((each["hop"], each["seen"]["sensor"], each["origins"][0]["src_ip"]) for each in hops)
    if hops == found and path == [(1, "border", INSIDE[4]), (2, "exit", INSIDE[4])]:
        return []
    return [f"the path is not the true one: {path}"]


def follow(site: Site, analyst: Analyst, report: Path) -> list[str]:
    """Returns what went wrong."""
    site.lengthen_last_leg(_BEYOND)
    embedder = daemons.embedder(site, [], _LADDER, budget=_BUDGET, status_socket=site.folder / "router.sock")
    other_key = site.folder / "other-key"
    Key.generate().save(other_key)
    sees = {"filter": f"dst port {_RELAY_PORT} or {_FAR_PORT} or {_INNOCENT_PORT}", "expect_log": embedder.event_log}
    border = daemons.detector(site, _LADDER, None, site.monitor, sensor="border", **sees)
    far = daemons.detector(site, _LADDER, None, site.far, sensor="exit", **sees)
    stranger = daemons.detector(site, _LADDER, other_key, site.monitor, metrics="off", **sees).start()
    for name, daemon in (("router", embedder), ("monitor", border), ("far", far)):
        analyst.start(name, daemon)
    streams = _start_traffic(site)
    streams[0].go_on(25)
    print(f"Two inside hosts are sending. The router marks {embedder.status()['flow_count']} flows.")
    print(f"An alert names {INSIDE[4]}. Where does its traffic come out?")

    asked = "--source", INSIDE[4], "--for", "10min", "--reason", "beaconing alert"
    analyst.type(site.router, "select", "add", *asked, "--socket", "router.sock")
    print("\nWaiting for the tag to come out behind the relay, which can take half a minute.", flush=True)
    analyst.wait(lambda: far.tags(_FAR_PORT), _SECONDS)
    analyst.type(site.router, "select", "remove", INSIDE[4], "--socket", "router.sock")
    deliveries = [stream.finish() for stream in streams]
    for daemon in (embedder, border, far, stranger):
        daemon.stop()
    question = "trace", "router.jsonl", "monitor.jsonl", "far.jsonl"
    analyst.type(site.monitor, *question, "--host", INSIDE[4], "--html", "report.html")
    report.write_bytes((site.folder / "report.html").read_bytes())

    problems = [f"the wrong key read {tag}" for tag in stranger.tags()]
    problems += [f"a flow was harmed: {delivery}" for delivery in deliveries if not delivery.intact]
    problems += _check_path(analyst.ask(site.monitor, *question))
    if not problems:
        print("\nThe origin is right, the other host is not named, a wrong key read nothing,")
        print(f"and no packet was lost or reordered. The report is {report}.")
    return problems
