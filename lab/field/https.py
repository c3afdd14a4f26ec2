"""An upload by curl through NAT to a TLS server on the monitor."""

import json
import socket
import ssl
import subprocess

from ..host import wait_for
from ..network import MONITOR
from .messages import listen
from .passage import Passage
from .run import Run
from .site import Site

RATE_LIMIT = "1M"  # bytes a second, as curl spells it
BOTTLENECK = "rate 20mbit burst 4kb latency 50ms"


def _receive(run: Run, listener: socket.socket, context: ssl.SSLContext) -> None:
    plain, _ = listener.accept()
    plain.settimeout(10)
    with context.wrap_socket(plain, server_side=True) as client, client.makefile("rb") as request:
        while request.readline().strip():
            pass
        client.sendall(b"HTTP/1.1 100 Continue\r\n\r\n")
        while not run.over and (data := request.read1(1 << 16)):
            run.meter.delivered(len(data))


def _drops(site: Site) -> int:
    return int(json.loads(site.router.run("tc", "-s", "-json", "qdisc", "show", "dev", "wan").stdout)[0]["drops"])


def _saturate(site: Site, run: Run) -> None:
    """Starts an unmarked TCP flow, and waits until it has filled the bottleneck's queue."""
    before = _drops(site)
    port, quiet = run.port + 5000, {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    run.monitor.spawn("iperf3", "--server", "--one-off", "--bind", MONITOR[4], "--port", port, **quiet)
    run.monitor.await_listener(MONITOR[4], port)
    run.depend_on(run.inside.spawn("iperf3", "--client", MONITOR[4], "--port", port, "--time", run.seconds, **quiet))
    wait_for(lambda: _drops(site) > before, "the bottleneck to fill", 10)


def upload(site: Site, limited: bool, bottleneck: bool) -> Passage:
    certificate, key = site.certificate("server", MONITOR[4])
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    if bottleneck:
        site.router.run("tc", "qdisc", "add", "dev", "wan", "root", "tbf", *BOTTLENECK.split())

    def start(run: Run) -> None:
        if bottleneck:
            _saturate(site, run)
        listener = listen(run.monitor, MONITOR[4], run.port)
        run.background(lambda: _receive(run, listener, context))
        curl = run.inside.spawn(
            *("curl", "--disable", "--silent", "--show-error", "--noproxy", "*", "--cacert", certificate),
            *(("--limit-rate", RATE_LIMIT) if limited else ()),
            *("--max-time", run.seconds, "--upload-file", "/dev/zero", f"https://{MONITOR[4]}:{run.port}/upload"),
            stderr=subprocess.PIPE,
        )
        run.depend_on(curl)
        run.sample_round_trip()

    return Passage(start, "monitor")
