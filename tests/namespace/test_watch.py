"""A detector's side of a case, seen through a console's link."""

import base64
import os
import signal
import socket
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest

from ipdmark._investigate.reach.link import Link, exchange
from ipdmark._link.messages import Hello, Status, Tell, Watch
from ipdmark._link.values import SEEN, Target
from ipdmark.detector._watch.outages import Outages
from lab import daemons
from lab.host import wait_for
from lab.traffic import Recording
from tests.unit.captures import tshark
from tests.unit.wrappers import UDP, WRAPPERS, datagram, ethernet, ip

TARGET, OTHER = "203.0.113.77", "203.0.113.78"
SO_TIMESTAMPNS = 35

pytestmark = pytest.mark.lab(jitter=None, nat=False)


class Console:
    """It keeps all that it is told, and checks that each answer keeps the word of those before."""

    def __init__(self, stack: ExitStack, detector: daemons.Daemon, case: str, port: int | None = None) -> None:
        hello = Hello(daemon="detector", case=case, reason="a ticket")
        self.link = Link(str(detector.settings["status_socket"]), hello, time.time_ns)
        stack.callback(self.link.close)
        self.greeting = self._answer()
        self.last = self.ask(Watch(target=Target(address=TARGET, port=port)))
        self.flows, self.packets = [], np.empty(0, SEEN)

    def _answer(self):
        answers = exchange([self.link], 30)
        assert answers, self.link.fault
        return answers[0][1]

    def ask(self, request):
        self.link.ask(request)
        return self._answer()

    def tell(self):
        before, self.last = self.last, self.ask(Tell())
        packets = np.frombuffer(base64.b64decode(self.last.packets), SEEN)
        times = [before.through, *packets["time"].tolist(), self.last.through - bool(len(packets)), self.last.said]
        assert times == sorted(times)
        self.flows += self.last.flows
        self.packets = np.append(self.packets, packets)
        return self.last

    def catch_up(self):
        now = time.time_ns()
        wait_for(lambda: self.tell().through > now, "`through` to pass the present")
        return self.last


def frames(number):
    """Three of the target's, and one of another host's."""
    payload = bytes(number)
    out = ip(UDP, datagram(443, 2000 + number % 16, payload), source=TARGET, number=number)
    back = ip(UDP, datagram(1000 + number % 16, 80, payload), destination=TARGET, number=number)
    other = ip(UDP, datagram(1, 443, payload), destination=OTHER, number=number)
    return ethernet(out), ethernet(WRAPPERS["vxlan"].around(back)), ethernet(back), ethernet(other)


def test_a_watch_tells_what_tcpdump_sees_and_owns_up_to_what_it_misses(lab):
    detector = daemons.detector(lab, workers=2, sensor="tap", buffer_mib=1).keyless().start()
    stamped = lab.monitor.socket(socket.AF_INET, socket.SOCK_DGRAM)
    stamped.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)  # or else each capture reads the clock for itself
    sender = lab.router.socket(socket.AF_PACKET, socket.SOCK_RAW)
    recording = Recording(lab, lab.monitor, "eth0", f"udp and not host {OTHER}")
    console, narrow = Console(lab, detector, "all"), Console(lab, detector, "narrow", port=443)
    assert (console.greeting.sensor, console.greeting.interfaces) == ("tap", ("eth0",))

    def send(numbers):
        for number in numbers:
            for frame in frames(number):
                sender.sendto(frame, ("wan", 0))

    for first in range(0, 96, 32):
        send(range(first, first + 32))
        told = console.catch_up()
    narrow.catch_up()
    assert (told.drops, told.left_out, told.outages) == (0, 0, 0)
    assert told.seen >= 4 * 96
    assert sorted(len(leg.tunnels) for leg in console.flows) == [0] * 32 + [1] * 16
    assert (len(narrow.packets), {leg.src_port for leg in narrow.flows}) == (96, {443})
    assert [(each.name, each.count) for each in console.ask(Status()).holding] == [("all", 48), ("narrow", 16)]
    narrow.link.close()
    recording.stop()
    seen = [(moment, size, console.flows[flow].src_port) for moment, flow, size, _ in console.packets.tolist()]

    # A worker that hangs stalls `through`, and its ring overflows.
    children = Path(f"/proc/{detector.process.pid}/task/{detector.process.pid}/children").read_text()
    worker = int(children.split()[0])
    with ExitStack() as hanging:
        os.kill(worker, signal.SIGSTOP)
        hanging.callback(os.kill, worker, signal.SIGCONT)
        wait_for(lambda: ") T " in Path(f"/proc/{worker}/stat").read_text(), "the worker to stop")
        stopped_at = time.time_ns()
        send([*range(1000)] * 4)
        assert console.tell().through < stopped_at
    assert console.catch_up().drops

    # The carrier goes and comes back between two answers, and then the interface itself goes down.
    lab.router.configure("wan", state="down")
    lab.router.configure("wan")
    assert (outages := console.tell().outages)
    lab.monitor.configure("eth0", state="down")
    assert console.catch_up().outages > outages
    assert Console(lab, detector, "late").last.outages == 1
    lab.monitor.configure("eth0")
    before = len(console.packets)
    wait_for(lambda: send([1]) or (console.tell() and len(console.packets) > before), "packets after the outage")

    detector.stop()
    logged = [event["watch"] for event in detector.events("watch") if event["watch"]["case"] == "narrow"]
    assert [(each["action"], each["target"]) for each in logged] == [
        ("start", f"{TARGET}:443"),
        ("end", f"{TARGET}:443"),
    ]
    assert f"case all: start of the watch on {TARGET}, for root: a ticket" in detector.log()
    wire = tshark(recording.path, "ip.len", "udp.srcport", innermost=True)
    assert seen == sorted((each["time"], int(each["ip.len"]), int(each["udp.srcport"])) for each in wire)


def test_outages_of_any_of_a_bridge_s_port_and_of_a_device_that_is_made_again(lab):
    monitor = lab.monitor
    with monitor.netlink() as kernel, ExitStack() as stack:
        kernel.link("add", ifname="br0", kind="bridge")
        for port in ("one", "two"):
            monitor.connect(port, lab.router, port)
            lab.router.configure(port)
            monitor.configure(port, master=monitor.index("br0"))
        monitor.configure("br0")
        wait_for(lambda: "LOWER_UP" in monitor.run("ip", "link", "show", "br0").stdout, "the bridge")
        names = "eth0", "br0", "any", "lo", "absent"
        outages = {name: stack.enter_context(closing(Outages([name]))) for name in names}

        def failed():
            return {name for name, each in outages.items() if each.count()}

        assert failed() == {"absent"}
        lab.router.configure("one", state="down")
        wait_for(lambda: failed() == {"absent", "any", "br0"}, "the port's lost carrier")
        monitor.configure("lo", state="down")  # which has no carrier to lose
        monitor.configure("lo")
        assert outages["lo"].count() == 1
        kernel.link("del", index=monitor.index("eth0"))
        monitor.connect("eth0", lab.router, "wan")
        assert outages["eth0"].count()
