"""The console's end of its links. There is no thread here, so when the console hangs its leases lapse."""

import os
import select
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from pydantic import ValidationError

from ..._link.lines import CHUNK
from ..._link.messages import (
    Answer,
    Greeting,
    Hello,
    Hold,
    Packets,
    Ping,
    Refusal,
    Request,
    Senders,
    Standing,
    Status,
    Watch,
)
from ..._link.terms import GREETING_PATIENCE, LEASE, LONGEST_ANSWER, Daemon
from ..._text.units import MILLISECOND, SECOND
from ..case.clock import Clock
from ..case.record import Fault, Reading
from . import faults
from .channels import Channel, open_channel

_STAMPS = {"heard", "said", "monotonic"}
_EXIT_POLL = 10 * MILLISECOND  # between looks at an ssh that has closed its output, for its exit status


def _answer_to(request: Request, daemon: Daemon) -> type[Answer]:
    fixed: dict[type, type[Answer]] = {Ping: Answer, Status: Standing, Hold: Senders, Watch: Packets}
    return fixed.get(type(request), Senders if daemon == "embedder" else Packets)


class Link:
    """`now` is the console's clock. Once there is a `fault`, the link is closed."""

    def __init__(self, where: str, hello: Hello, now: Callable[[], int]) -> None:
        self.where = where
        self.greeting: Greeting | None = None
        self.fault: Fault | None = None
        self.clock = Clock()
        self._daemon, self._now = hello.daemon, now
        self._channel: Channel | None = None
        self._awaited: type[Answer] | None = None
        self._unsent = b""
        self._unread = bytearray()
        self._sent = self._received = 0
        self._has_ended = False
        opened = open_channel(where, hello.daemon)
        if isinstance(opened, Fault):
            self.fault = opened
        else:
            self._channel = opened
            self._prepare(hello, Greeting)
            # A lease runs from the greeting, and starting many an ssh can outlast it. So those wait for `exchange`.
            if where.startswith("/"):
                self._write()

    @property
    def is_ready(self) -> bool:
        return self._channel is not None and self._awaited is None

    @property
    def is_prompting(self) -> bool:
        """Whether ssh waits for the user, as for a passphrase."""
        return self._channel is not None and self.greeting is None and self._channel.is_prompting()

    def ask(self, request: Request) -> None:
        """`exchange` brings the answer. A closed link takes no notice."""
        if self._channel is None:
            return
        if self._awaited is not None:
            raise RuntimeError("a link takes one request at a time")
        self._prepare(request, _answer_to(request, self._daemon))
        self._write()

    def close(self) -> None:
        channel, self._channel = self._channel, None
        if channel:
            channel.close(self.greeting is not None)

    def give_up(self, patience: int) -> None:
        """Ends a link that has been waited for this long."""
        if self._channel:
            self._fail(faults.silent(self._daemon, patience, self.greeting is not None, self._channel.last_words()))

    def _fail(self, fault: Fault) -> None:
        self.fault = fault
        self.close()

    def _prepare(self, message: Hello | Request, awaited: type[Answer]) -> None:
        self._unsent, self._awaited = message.model_dump_json().encode() + b"\n", awaited
        self._sent = self._now()

    def _write(self) -> None:
        assert self._channel
        try:
            self._unsent = self._unsent[os.write(self._channel.writer, self._unsent) :]
        except BlockingIOError:
            pass
        except OSError:  # reading will tell why
            self._unsent = b""

    def _read(self) -> None:
        assert self._channel
        try:
            more = os.read(self._channel.reader, CHUNK)
        except BlockingIOError:
            return
        except OSError:
            more = b""
        if more:
            self._received = self._now()
        self._unread += more
        self._has_ended = not more

    def _interests(self) -> list[tuple[int, int, Callable[[], None]]]:
        """Each is a descriptor, the event to wait for, and what to do then."""
        assert self._channel
        wanted = [] if self._has_ended else [(self._channel.reader, select.POLLIN, self._read)]
        if self._unsent:
            wanted.append((self._channel.writer, select.POLLOUT, self._write))
        if self._channel.complaints is not None:
            wanted.append((self._channel.complaints, select.POLLIN, self._channel.hear_complaints))
        return wanted

    @property
    def _patience(self) -> int:
        return LEASE if self.greeting else GREETING_PATIENCE

    def _may_wait(self) -> int:
        """For how long nothing falls due."""
        if self._has_ended:
            return _EXIT_POLL
        if b"\n" in self._unread:
            return 0
        return self._sent + self._patience - self._now() if self._awaited else LEASE

    def _settle(self, was_heard: bool) -> Answer | None:
        """Makes an answer or a fault of what has been read."""
        assert self._channel
        if (end := self._unread.find(b"\n")) >= 0:
            line = bytes(self._unread[:end])
            del self._unread[: end + 1]
            return self._take(line)
        if len(self._unread) >= LONGEST_ANSWER:
            self._fail(faults.garbled(self._daemon, f"a line has more than {LONGEST_ANSWER:,} bytes"))
        elif self._has_ended and (fault := self._channel.why_ended(self.greeting is not None)):
            self._fail(fault)
        elif self._awaited and self._now() - self._sent >= self._patience * (2 if was_heard else 1):
            self.give_up(self._patience)  # later if bytes are coming, since it may be the console that was late
        return None

    def _take(self, line: bytes) -> Answer | None:
        answer = self._parsed(line)
        if answer is None:
            self._fail(self._fault_in(line))
            return None
        self._awaited = None
        self.clock.add(
            Reading(self._sent, answer.heard, answer.said, self._received, answer.monotonic, answer.ntp_error)
        )
        if isinstance(answer, Greeting):
            self.greeting = answer
        return answer

    def _parsed(self, line: bytes) -> Answer | None:
        """A line that came before the request had left cannot be its answer, and would mislead the clock."""
        if self._awaited is None or self._unsent or self._received < self._sent:
            return None
        try:
            answer = self._awaited.model_validate_json(line)
        except ValidationError:
            return None
        is_other_daemon = isinstance(answer, Greeting) and answer.daemon != self._daemon
        return answer if answer.model_fields_set >= _STAMPS and not is_other_daemon else None

    def _fault_in(self, line: bytes) -> Fault:
        with suppress(ValidationError):
            return faults.of_refusal(Refusal.model_validate_json(line), self._daemon)
        if self.greeting is None:
            return faults.chatter(line)
        return faults.garbled(self._daemon, "it sent something other than the answer to a request")


def exchange(links: Sequence[Link], seconds: float) -> list[tuple[Link, Answer]]:
    """Waits at most this long, and returns as soon as any link has an answer or a new fault."""
    deadline = time.monotonic_ns() + round(seconds * SECOND)
    live = [link for link in links if link._channel]
    while True:
        heard = _move_bytes(live, min([deadline - time.monotonic_ns(), *(link._may_wait() for link in live)]))
        answers = [(link, answer) for link in live if (answer := link._settle(link in heard)) is not None]
        if answers or any(link.fault for link in live) or time.monotonic_ns() >= deadline:
            return answers


def _move_bytes(links: Sequence[Link], wait: int) -> set[Link]:
    """Returns those that had any. All are read before any is parsed, so that each is timed well."""
    interests = [(link, *interest) for link in links for interest in link._interests()]
    events: dict[int, int] = {}
    for _, descriptor, event, _ in interests:
        events[descriptor] = events.get(descriptor, 0) | event  # a socket is both read and written
    poll = select.poll()
    for descriptor, event in events.items():
        poll.register(descriptor, event)
    ready = dict(poll.poll(max(wait, 0) / MILLISECOND))
    active = set()
    for link, descriptor, event, act in interests:
        if ready.get(descriptor, 0) & (event | select.POLLHUP | select.POLLERR):
            act()
            active.add(link)
    return active
