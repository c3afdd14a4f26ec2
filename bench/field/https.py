"""curl through NAT to a TLS server: on the monitor, or on the far host by way of a CONNECT proxy on the monitor."""

import socket
import ssl
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from io import BufferedReader

from lab.host import Word
from lab.network import MONITOR, OUTSIDE
from lab.site import FAR, Site

from . import queue
from .messages import arrivals, listen
from .passage import Passage
from .run import QUIET, READ_SIZE, Run

_PATIENCE = 60  # seconds; in a full queue TCP can back off for long
_POLL = 0.02  # seconds
_PROXY_PORT = 8888
_NO_ORDERS = b"HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\n{}\n"
_SLEEP = 2, 4  # seconds from the end of a check-in to the next: the least and the most, so always over a hold


def _start_proxy(site: Site) -> str:
    """Returns its URL."""
    config = site.folder / "tinyproxy.conf"
    config.write_text(f"Listen {MONITOR[4]}\nPort {_PROXY_PORT}\nAllow {OUTSIDE[4]}\nLogLevel Critical\n")
    site.monitor.spawn("tinyproxy", "-d", "-c", config, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    site.monitor.await_listener(_PROXY_PORT, MONITOR[4])
    return f"http://{MONITOR[4]}:{_PROXY_PORT}"


class _Service:
    """The server's side of TLS, and the way for curl to reach it."""

    def __init__(self, site: Site, proxied: bool) -> None:
        self.host, self.address = (site.far, FAR) if proxied else (site.monitor, MONITOR[4])
        self._certificate, key = site.certificate("server", self.address)
        self._context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self._context.load_cert_chain(self._certificate, key)
        self._way = ("--noproxy", "", "--proxy", _start_proxy(site)) if proxied else ("--noproxy", "*")

    def listen(self, run: Run) -> socket.socket:
        return listen(self.host.lease(run), self.address, run.port)

    def curl(self, run: Run, path: str) -> list[Word]:
        options = "--disable", "--silent", "--show-error", "--max-time", run.seconds, "--cacert", self._certificate
        return ["curl", *options, *self._way, f"https://{self.address}:{run.port}/{path}"]

    @contextmanager
    def request(self, listener: socket.socket, answer: bytes) -> Iterator[BufferedReader]:
        """Answers the next client's headers, and gives what follows them."""
        plain, _ = listener.accept()
        plain.settimeout(_PATIENCE)
        with self._context.wrap_socket(plain, server_side=True) as client, client.makefile("rb") as request:
            while request.readline().strip():
                pass
            client.sendall(answer)
            yield request


def upload(site: Site, rate: str | None, filler: queue.Filler | None = None, proxied: bool = False) -> Passage:
    """`rate` is in bytes a second, as curl spells it. With a `filler` there is a bottleneck."""
    service = _Service(site, proxied)
    if filler:
        site.narrow()

    def receive(run: Run, listener: socket.socket) -> None:
        with service.request(listener, b"HTTP/1.1 100 Continue\r\n\r\n") as body:
            while not run.over and (data := body.read1(READ_SIZE)):
                run.meter.delivered(len(data))

    def start(run: Run) -> None:
        if filler:
            queue.share(site, run, filler)
        listener = service.listen(run)
        run.background(lambda: receive(run, listener))
        options = "--upload-file", "/dev/zero", *(("--limit-rate", rate) if rate else ())
        run.depend_on(run.inside.spawn(*service.curl(run, "upload"), *options, stderr=subprocess.PIPE))
        run.sample_round_trip()

    return Passage(start, service.host, service.address)


def check_ins(site: Site) -> Passage:
    """One small GET at a time through the proxy, each by a new curl on a new connection."""
    service = _Service(site, proxied=True)

    def serve(run: Run, listener: socket.socket) -> None:
        for _ in arrivals(run, listener):
            with service.request(listener, _NO_ORDERS) as rest:
                rest.read()

    def check_in(run: Run) -> None:
        while not run.over:
            with run.act(), ExitStack() as stack:
                curl = run.inside.lease(stack).spawn(*service.curl(run, "orders"), "--fail", **QUIET)
                while curl.poll() is None and run.pause(_POLL):
                    pass
                if curl.returncode:
                    raise RuntimeError(f"curl failed: {curl.communicate()[1]}")
            run.meter.delivered(len(_NO_ORDERS))
            run.pause(run.random.uniform(*_SLEEP))

    def start(run: Run) -> None:
        listener = service.listen(run)
        run.background(lambda: serve(run, listener))
        run.background(lambda: check_in(run))

    return Passage(start, service.host, service.address)
