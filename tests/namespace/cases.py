"""What the live tests of `ipdmark investigate` share: a site with both daemons, and the command while it runs."""

import json
import tempfile
from datetime import datetime
from pathlib import Path

from ipdmark._text.units import MILLISECOND
from lab import daemons
from lab.console import Console
from lab.host import wait_for
from lab.relay import GAP, LOAD_SECONDS, sent_from
from lab.site import FAR, Site
from lab.traffic import Stream

NOTHING_PROVEN = 3  # an exit status
PATIENCE = 180  # seconds: a case's two minutes, on a busy machine


def host(number):
    return f"192.0.2.{number}"


def socket_of(daemon):
    return str(daemon.settings["status_socket"])


def spans_held(embedder, address):
    """From its log, in seconds on its wall clock. The end of a hold that goes on is None."""

    def times(kind):
        events = (each for each in embedder.events(kind) if each["src_ip"] == address)
        return {each[kind]["tag"]: datetime.fromisoformat(each["timestamp"]).timestamp() for each in events}

    ends = times("mark_end")
    return [(start, ends.get(tag)) for tag, start in times("mark_start").items()]


def side_by_side(*stories):
    """Each is a generator that yields once its command has started. One's failure hides no other's."""
    failures = []
    for story in stories:
        next(story)
    for story in stories:
        try:
            next(story, None)
        except (AssertionError, TimeoutError) as failure:
            failures.append(failure)
    if failures:
        raise ExceptionGroup("some of the cases went wrong", failures)


class Office(Site):
    """Its inside host has the addresses 11 to 19. The detector is at the far host, and neither daemon has a key."""

    def __init__(self, beyond=10 * MILLISECOND):
        super().__init__()
        self._beyond = beyond

    def build(self):
        super().build()
        self.lengthen_last_leg(self._beyond)
        self.inside.configure("eth0", *(f"{host(number)}/24" for number in range(11, 20)))
        self.embedder = daemons.embedder(self, []).keyless()
        self.detector = daemons.detector(self, host=self.far).keyless()
        self.console = Console(self)

    def start(self):
        self.embedder.start()
        self.detector.start()
        return self

    def datagrams(self, source, port):
        """These show any loss. TCP would not, since it resends what is only held."""
        return Stream(self, port, gap=GAP, count=round(LOAD_SECONDS / GAP), prepare=sent_from(source))

    def investigate(self, suspects, port, *options, routers=None, detector=None):
        """The target is this port of the far host. By default it asks its own daemons, through their sockets."""
        words = [word for each in suspects for word in ("--suspect", each)]
        words += [word for each in routers or [socket_of(self.embedder)] for word in ("--router", each)]
        words += ["--detector", detector or socket_of(self.detector), "--target", f"{FAR}:{port}", *options]
        return Investigation(self, words)


class Investigation:
    def __init__(self, office, words):
        self._console = office.console
        self.folder = Path(tempfile.mkdtemp(prefix="case", dir=office.folder))
        self.file = self.folder / "case.json"
        with open(self.folder / "answer", "w") as answer, open(self.folder / "progress", "w") as progress:
            words = "investigate", *words, "--case", self.file, "--json"
            self.process = self._console.spawn(*words, stdout=answer, stderr=progress)

    def __repr__(self):
        return (self.folder / "progress").read_text() + (self.folder / "answer").read_text()

    def has_ended(self):
        return self.process.poll() is not None

    def close(self):
        """Waits for its suspects. Whatever their verdicts, the exit status and `ipdmark verify` must agree."""
        wait_for(self.has_ended, "the case to close", PATIENCE)
        assert self.process.returncode in (0, NOTHING_PROVEN), str(self)
        answer = json.loads((self.folder / "answer").read_text())
        status = 0 if answer["verdict"] == "proven" else NOTHING_PROVEN
        verified = self._console.run("verify", self.file, "--json", check=False)
        assert (self.process.returncode, verified.returncode) == (status, status), f"{verified.stderr}{self}"
        assert json.loads(verified.stdout)["suspects"] == answer["suspects"]
        self.case = json.loads(self.file.read_text())
        return answer["suspects"]
