"""Steady UDP from the inside host to the far host through the bottleneck, of which every datagram is counted."""

import select
import socket
import threading

from lab.site import FAR, Site
from lab.traffic import widen

from .messages import arrivals, datagrams
from .passage import Passage
from .run import Run

_BYTES, _GAP = 1250, 0.002  # and seconds: 5 Mbit/s
_LAST = 1  # seconds of silence after which no more will come: well over a hold and the path


def _send_and_count(run: Run, sender: socket.socket, receiver: socket.socket) -> None:
    sent = received = 0
    counted = threading.Event()

    def send() -> None:
        nonlocal sent
        for _ in run.ticks(lambda: _GAP):
            sender.send(bytes(_BYTES))
            sent += 1

    def receive() -> None:
        nonlocal received
        for _ in arrivals(run, receiver):
            run.meter.delivered(len(receiver.recv(_BYTES)))
            received += 1
        while select.select([receiver], [], [], _LAST)[0]:
            receiver.recv(_BYTES)
            received += 1
        run.lost = sent - received
        counted.set()

    run.background(send)
    run.background(receive)
    run.callback(counted.wait, run.seconds)  # before the sockets close


def steady_udp(site: Site) -> Passage:
    site.narrow()

    def start(run: Run) -> None:
        sender, receiver = datagrams(run, run.far, FAR, run.port)
        widen(receiver)
        _send_and_count(run, sender, receiver)

    return Passage(start, site.far, FAR)
