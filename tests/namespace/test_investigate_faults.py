"""`ipdmark investigate` when something is broken: holding ends, and a fault never passes for a miss."""

import signal
import socket
import threading
import time
from contextlib import suppress

from lab import daemons
from lab.host import wait_for
from lab.relay import relayed
from tests.namespace.cases import Office, host, side_by_side, socket_of, spans_held
from tests.namespace.checks import crash

TARGET, UNUSED = 5001, 5999  # ports
BRIEFLY = "--for", "10s"
LAPSE = 10  # seconds within which holding must end
AT_ONCE = 4  # seconds: too few for a lease to have lapsed

# Recorded from the release 7deff1b: its detector's answer to a console, and what its `ipdmark agent` prints.
OLDER_ANSWER = b'{"error": "this socket is the detector\'s; give the embedder\'s", "usage": true}'
OLDER_COMPLAINT = """\
Usage: ipdmark [OPTIONS] COMMAND [ARGS]...
Try 'ipdmark --help' for help.

Error: No such command 'agent'.
"""


def holding_ends(office, number, stop, seconds):
    """The suspect is innocent, so the console would have gone on holding it."""
    stream = office.datagrams(host(number), 5000 + number)
    case = office.investigate([host(number)], TARGET)
    wait_for(lambda: spans_held(office.embedder, host(number)), "the hold", 60)
    stopped = time.time()
    case.process.send_signal(stop)
    yield
    wait_for(lambda: all(end for _, end in spans_held(office.embedder, host(number))), "the release")
    assert max(end for _, end in spans_held(office.embedder, host(number))) - stopped < seconds
    assert stream.finish().intact
    if stop == signal.SIGINT:
        (suspect,) = case.close()
        assert (suspect["verdict"], suspect["cause"]) == ("inconclusive", "unfinished"), str(case)
        assert case.case["is_interrupted"]


def test_holding_ends_when_the_console_is_killed_or_hangs_or_is_interrupted():
    with Office() as office:
        relayed(office.start(), host(11), TARGET)
        side_by_side(
            holding_ends(office, 12, signal.SIGSTOP, LAPSE),
            holding_ends(office, 13, signal.SIGKILL, LAPSE),
            holding_ends(office, 14, signal.SIGINT, AT_ONCE),
        )
        held = office.embedder.metric("dwell_seconds_count")
        for number in (12, 13, 14):
            office.datagrams(host(number), 5100 + number).go_on(10)
        assert 0 < held == office.embedder.metric("dwell_seconds_count")


def is_inconclusive(case, cause, words):
    yield
    (suspect,) = case.close()
    assert (suspect["verdict"], suspect["cause"]) == ("inconclusive", cause), str(case)
    assert words in suspect["reason"] and suspect["remedy"], str(case)


def detector_that_dies(office):
    detector = daemons.detector(office, host=office.far, metrics="off").keyless().start()
    relayed(office, host(12), 5002)
    case = office.investigate([host(12)], TARGET, detector=socket_of(detector))
    wait_for(lambda: spans_held(office.embedder, host(12)), "the hold", 60)
    crash(detector)
    return case, socket_of(detector)


def unplugged_mirror(office):
    """Its interface is up, and the other end of the cable is not."""
    office.monitor.connect("mirror", office.far, "unplugged")
    office.monitor.configure("mirror")
    return socket_of(daemons.detector(office, interface="mirror").keyless().start())


def older_detector(office):
    path = str(office.folder / "older.sock")
    server = office.far.socket(socket.AF_UNIX, socket.SOCK_STREAM)
    server.bind(path)
    server.listen()
    server.settimeout(60)

    def answer():
        with suppress(OSError), server.accept()[0] as client, client.makefile("rb") as lines:
            lines.readline()
            client.sendall(OLDER_ANSWER)

    threading.Thread(target=answer, daemon=True).start()
    return path


def older_host(office):
    complaint = OLDER_COMPLAINT.replace("\n", r"\n").replace("'", r"\047")
    return office.console.join("older", office.embedder, forced=f"printf '{complaint}' >&2; exit 2")


def host_with_no_sshd(office):
    office.console.ssh.name("gone", office.console.link("gone", office.router))
    return "gone"


def test_a_fault_is_inconclusive_and_names_its_cause():
    """A router takes each suspect for one case at a time."""
    with Office() as office:
        relayed(office.start(), host(11), TARGET)
        for number in range(13, 16):
            relayed(office, host(number), 5000 + number)

        def ask(number, *options, port=TARGET, **where):
            return office.investigate([host(number)], port, *options, **where)

        mirror = unplugged_mirror(office)
        dying, dead = detector_that_dies(office)
        side_by_side(
            is_inconclusive(dying, "no_detector", "was lost"),
            is_inconclusive(ask(11, *BRIEFLY, detector=mirror), "no_traffic", "mirror down"),
            is_inconclusive(ask(19, *BRIEFLY), "silent_suspect", "sent nothing"),
            is_inconclusive(ask(13, *BRIEFLY, port=UNUSED), "silent_target", f":{UNUSED}"),
            is_inconclusive(ask(14, detector=dead), "no_detector", "no detector is running"),
            is_inconclusive(ask(15, detector=older_detector(office)), "no_detector", "older release"),
            is_inconclusive(ask(11, routers=[host_with_no_sshd(office)]), "no_router", "cannot be reached"),
            is_inconclusive(ask(11, routers=[older_host(office)]), "no_router", "older release"),
        )
