"""An upload by curl through NAT to a TLS server on the monitor."""

import socket
import ssl
import subprocess

from lab.network import MONITOR
from lab.site import Site

from . import queue
from .messages import listen
from .passage import Passage
from .run import READ_SIZE, Run

_PATIENCE = 60  # seconds; in a full queue TCP can back off for long


def _receive(run: Run, listener: socket.socket, context: ssl.SSLContext) -> None:
    plain, _ = listener.accept()
    plain.settimeout(_PATIENCE)
    with context.wrap_socket(plain, server_side=True) as client, client.makefile("rb") as request:
        while request.readline().strip():
            pass
        client.sendall(b"HTTP/1.1 100 Continue\r\n\r\n")
        while not run.over and (data := request.read1(READ_SIZE)):
            run.meter.delivered(len(data))


def upload(site: Site, rate: str | None, filler: queue.Filler | None = None) -> Passage:
    """`rate` is in bytes a second, as curl spells it. With a `filler` there is a bottleneck."""
    certificate, key = site.certificate("server", MONITOR[4])
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    if filler:
        site.narrow()

    def start(run: Run) -> None:
        if filler:
            queue.share(site, run, filler)
        listener = listen(run.monitor, MONITOR[4], run.port)
        run.background(lambda: _receive(run, listener, context))
        curl = run.inside.spawn(
            *("curl", "--disable", "--silent", "--show-error", "--noproxy", "*", "--cacert", certificate),
            *(("--limit-rate", rate) if rate else ()),
            *("--max-time", run.seconds, "--upload-file", "/dev/zero", f"https://{MONITOR[4]}:{run.port}/upload"),
            stderr=subprocess.PIPE,
        )
        run.depend_on(curl)
        run.sample_round_trip()

    return Passage(start, site.monitor, MONITOR[4])
