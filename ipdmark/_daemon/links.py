"""The daemon's end of its links to consoles. Each is served in its client's thread."""

import json
import socket
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from threading import Event, Lock
from typing import Annotated, Any, NamedTuple

from pydantic import Field, TypeAdapter, ValidationError

from .._link.lines import Lines, TooLongError
from .._link.messages import Answer, Greeting, Hello, Ping, Refusal, Request, Standing, Status
from .._link.session import Caller, Session
from .._link.terms import LEASE, LONGEST_CASE, LONGEST_REQUEST, PROTOCOL, Refused
from .._text.errors import Error
from .._text.units import SECOND, format_duration
from .access import Peer
from .host import clock_pair, ntp_error
from .outlet import log

_STARTING = 15  # seconds for which a console waits for a daemon that has yet to begin its work
_PARTING = 1  # second that a refusal may take to leave
_STAMPS = {"heard", "said", "monotonic", "ntp_error"}
_REQUEST: TypeAdapter[Request] = TypeAdapter(Annotated[Request, Field(discriminator="ask")])


class Hooks(NamedTuple):
    """What a link needs of its daemon."""

    name: str
    greeting: Callable[[], Greeting]
    standing: Callable[[], Standing]
    open_session: Callable[[Caller], Session]


class _RefusedError(Exception):
    def __init__(self, refused: Refused, detail: str) -> None:
        self.refusal = Refusal(refused=refused, detail=detail)


class Links:
    def __init__(self, hooks: Hooks) -> None:
        self._hooks = hooks
        self._clients: set[socket.socket] = set()
        self._changing = Lock()
        self._started = Event()
        self._is_dismissed = False

    def __len__(self) -> int:
        """Of those whose session may still be open."""
        return len(self._clients)

    def start(self) -> None:
        self._started.set()

    def dismiss(self) -> None:
        """Has every link end soon, and takes no more."""
        with self._changing:
            self._is_dismissed = True
            for client in self._clients:
                with suppress(OSError):
                    client.shutdown(socket.SHUT_RDWR)

    def converse(self, client: socket.socket, lines: Lines, hello: dict[str, Any], peer: Peer) -> None:
        try:
            self._enter(client)
            _Link(self._hooks, client, lines, peer).serve(hello)
        except _RefusedError as error:
            client.settimeout(_PARTING)
            client.sendall(error.refusal.model_dump_json().encode() + b"\n")
        finally:
            with self._changing:
                self._clients.discard(client)

    def _enter(self, client: socket.socket) -> None:
        if not self._started.wait(_STARTING):
            raise _RefusedError("busy", "it is still starting")
        with self._changing:
            if self._is_dismissed:
                raise _RefusedError("no_daemon", f"the {self._hooks.name} is stopping")
            self._clients.add(client)


class _Link:
    def __init__(self, hooks: Hooks, client: socket.socket, lines: Lines, peer: Peer) -> None:
        self._hooks, self._client, self._lines, self._peer = hooks, client, lines, peer
        self._session: Session | None = None
        self._opened = 0  # when the session was
        self._is_lapsed = False

    def serve(self, fields: dict[str, Any]) -> None:
        try:
            hello = self._hello(fields)
            answer: Answer = self._hooks.greeting()
            while line := self._next_request(answer):
                answer = self._answer(_REQUEST.validate_json(line), hello)
        except ValidationError as invalid:
            raise _RefusedError("request", _flaw(invalid)) from None
        except Error as error:
            raise _RefusedError("request", str(error)) from None
        except _RefusedError:
            raise
        except Exception as error:  # its text might quote a key, so only its kind and place are told
            place = traceback.extract_tb(error.__traceback__)[-1]
            log.error("a link failed with %s at %s:%s", type(error).__name__, place.filename, place.lineno)
            raise _RefusedError("request", "the daemon failed; see its log") from None
        finally:
            if self._session is not None:
                self._session.close(self._is_lapsed)

    def _hello(self, fields: dict[str, Any]) -> Hello:
        if fields["protocol"] != PROTOCOL:
            raise _RefusedError("protocol", f"ipdmark {self._hooks.greeting().version} speaks protocol {PROTOCOL}")
        hello = Hello.model_validate(fields)
        if hello.daemon != self._hooks.name:
            raise _RefusedError("other_daemon", f"the daemon there is the {self._hooks.name}")
        return hello

    def _next_request(self, answer: Answer) -> bytes | None:
        """Within one lease, the console must take this answer and send the whole of another request, or leave."""
        deadline = time.monotonic_ns() + LEASE
        try:
            self._client.settimeout(LEASE / SECOND)
            self._client.sendall(_stamped(answer, self._lines.heard))
            line = self._lines.read(LONGEST_REQUEST, deadline)
        except TimeoutError:
            self._is_lapsed = True
            raise _RefusedError("lapsed", f"no request came for {format_duration(LEASE)}") from None
        except TooLongError:
            raise _RefusedError("request", f"a request may have at most {LONGEST_REQUEST:,} bytes") from None
        except OSError:
            return None
        return line if line.endswith(b"\n") else None

    def _answer(self, request: Request, hello: Hello) -> Answer:
        if self._session is not None and time.monotonic_ns() - self._opened > LONGEST_CASE:
            raise Error(f"a case may last at most {LONGEST_CASE // SECOND:,} seconds")
        if isinstance(request, Ping):
            return Answer()
        if isinstance(request, Status):
            return self._hooks.standing()
        if hello.case is None:
            raise Error("a link with no case may only ask for status")
        if self._session is None:
            caller = Caller(self._peer.uid, self._peer.user, hello.sudo_user, hello.origin, hello.reason, hello.case)
            self._session, self._opened = self._hooks.open_session(caller), time.monotonic_ns()
        return self._session.answer(request)


def _flaw(invalid: ValidationError) -> str:
    """The field and the kind of fault. A validator's own message may quote what it was given."""
    error = invalid.errors(include_input=False)[0]
    return f"{'.'.join(map(str, error['loc'])) or 'the request'} is not valid ({error['type'].replace('_', ' ')})"


def _stamped(answer: Answer, heard: int) -> bytes:
    """The stamps go on last, since a large answer takes milliseconds to spell."""
    body = answer.model_dump_json(exclude=_STAMPS).encode()
    opening = b"{" if body == b"{}" else body[:-1] + b","
    error = ntp_error()
    said, monotonic = clock_pair()
    stamps = json.dumps({"heard": heard, "said": said, "monotonic": monotonic, "ntp_error": error})
    return opening + stamps[1:].encode() + b"\n"
