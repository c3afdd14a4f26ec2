"""The real server and links of a daemon, in the test's process, around a session that only takes notes."""

import socket
import time
from contextlib import ExitStack, closing

from ipdmark._daemon.links import Hooks, Links
from ipdmark._daemon.server import Server
from ipdmark._investigate.reach.link import Link, exchange
from ipdmark._link.messages import Greeting, Hello, Holding, Packets, Senders, Standing

PATIENCE = 30  # seconds


class Stage(ExitStack):
    def __init__(self, path, name="embedder"):
        super().__init__()
        self.path, self.name = str(path), name
        self.callers, self.requests, self.closings, self.commands, self.listings = [], [], [], [], []
        self.failure = None
        self.reply = Senders() if name == "embedder" else Packets(through=1, seen=2, drops=3)
        self.links = Links(Hooks(name, self._greeting, self._standing, self._open))
        self.links.start()
        self.enter_context(Server(self._report, self._obey, self.links.converse).listening(self.path))

    def _greeting(self):
        return Greeting(daemon=self.name, version="9.9", host="here")

    def _standing(self):
        holding = Holding(name="case", count=3, hold=400_000_000, user="ann")
        return Standing(key_ids=["0badcafe"], packets=5000, lately=1234, drops=7, holding=[holding])

    def _report(self, limit):
        self.listings.append(limit)
        return {"daemon": self.name, "limit": limit}

    def _obey(self, command, uid):
        self.commands.append(command)
        return {"obeyed": command}

    def _open(self, caller):
        self.callers.append(caller)
        return self

    def answer(self, request):
        self.requests.append(request)
        if self.failure:
            raise self.failure
        return self.reply

    def close(self, is_lapsed):
        self.closings.append(is_lapsed)

    def client(self, sending=b""):
        client = self.enter_context(socket.socket(socket.AF_UNIX))
        client.settimeout(PATIENCE)
        client.connect(self.path)
        if sending:
            client.sendall(sending)
        return client

    def link(self, where=None, now=time.time_ns, **hello):
        """Once it has been greeted, or has failed."""
        link = Link(where or self.path, Hello(**{"daemon": self.name, "case": "c1", **hello}), now)
        settle(self.enter_context(closing(link)))
        return link


def settle(link):
    """Its next answer, or None if it has failed."""
    answers = [] if link.fault else exchange([link], PATIENCE)
    assert answers or link.fault
    return answers[0][1] if answers else None


def asked(link, request):
    link.ask(request)
    return settle(link)


def line_of(message):
    return message.model_dump_json().encode() + b"\n"
