"""Three hosts send alike through a relay, beside a busy queue, and one is behind the connection that an alert names."""

import json
import random
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ipdmark._text.units import MILLISECOND

from .. import daemons
from ..host import wait_for
from ..network import NEIGHBOUR
from ..relay import GAP, LOAD_SECONDS, relayed, sent_from
from ..site import FAR, Site
from ..traffic import Stream
from .analyst import Analyst

CASE, REPORT = "demo-case.json", "demo-report.html"

_BEYOND = 20 * MILLISECOND  # the round trip from the relay to the far hosts
_PREFIX, _SUSPECTS = "192.0.2.8/29", ("192.0.2.11", "192.0.2.12", "192.0.2.13")
_SERVERS = "203.0.113.21", "203.0.113.22", "203.0.113.23"  # one for each suspect; the alert names the first
_FIRST_RELAY_PORT, _SERVER_PORT, _UPLOAD_PORT, _CALL_PORT = 1080, 443, 5001, 5004


def _start_suspects(site: Site, hosts: Sequence[str]) -> None:
    """A stream's gaps follow from its server's port, so all three have the very same ones."""
    for port, (host, server) in enumerate(zip(hosts, _SERVERS, strict=True), _FIRST_RELAY_PORT):
        relayed(site, host, port, (server, _SERVER_PORT))


def _fill_queue(site: Site) -> None:
    """With an upload and a call from a host that nobody suspects."""
    site.narrow()
    site.far.spawn("socat", "-u", f"TCP-LISTEN:{_UPLOAD_PORT}", "/dev/null")
    site.far.await_listener(_UPLOAD_PORT)
    upload = "socat", "-u", "/dev/zero", f"TCP:{FAR}:{_UPLOAD_PORT},bind={NEIGHBOUR}"
    site.inside.spawn("timeout", LOAD_SECONDS, *upload)
    count = round(LOAD_SECONDS / GAP)
    Stream(site, _CALL_PORT, gap=GAP, count=count, sink=(site.far, FAR), prepare=sent_from(NEIGHBOUR))
    wait_for(site.drops, "the queue to fill")


def misjudged(suspects: Sequence[Mapping[str, Any]], source: str) -> list[str]:
    """Holds a case's verdicts against the truth. Only a proof accuses."""
    proven = {each["address"] for each in suspects if each["verdict"] == "proven"}
    problems = [f"{host} was proven, and is not the source" for host in sorted(proven - {source})]
    return problems if source in proven else [*problems, f"{source} is the source, and was not proven"]


def investigate(site: Site, analyst: Analyst, results: Path) -> list[str]:
    """Returns what went wrong."""
    hosts = random.sample(_SUSPECTS, len(_SUSPECTS))
    source, target = hosts[0], f"{_SERVERS[0]}:{_SERVER_PORT}"
    site.lengthen_last_leg(_BEYOND)
    site.inside.configure("eth0", *(f"{host}/24" for host in (*_SUSPECTS, NEIGHBOUR)))
    site.far.configure("eth0", *(f"{server}/26" for server in _SERVERS))
    router = analyst.start("edge", daemons.embedder(site, []))
    detector = analyst.start("exit", daemons.detector(site, host=site.far))
    _start_suspects(site, hosts)
    _fill_queue(site)
    print(f"Three hosts send alike through the relay: {', '.join(_SUSPECTS)}.")
    print("A fourth makes a call, and fills the uplink's queue with an upload.")
    print(f"An alert names the relay's connection to {target}. Which of the three is behind it?")

    question = "--suspect", _PREFIX, "--target", target, "--router", router, "--detector", detector
    status = analyst.type("investigate", *question, "--case", CASE, "--html", REPORT)
    if not (site.folder / CASE).exists():
        return [f"the investigation ended with {status}, and left no case"]
    for name in (CASE, REPORT):
        (results / name).write_bytes((site.folder / name).read_bytes())
    if problems := misjudged(json.loads((results / CASE).read_bytes())["outcome"]["suspects"], source):
        return problems
    if analyst.type("verify", CASE):
        return ["the case does not bear its verdict out"]
    print(f"\nThat is right: the lab had drawn {source}.")
    print(f"The case is in {results / CASE}, and its report in {results / REPORT}.")
    return []
