"""Counts the times that an interface goes down, loses its carrier or is removed, however briefly."""

import errno
import socket
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ipdmark._daemon.devices import IFF_UP
from ipdmark._daemon.host import feeding
from ipdmark._text.errors import Error

from .._live.interfaces import ANY

# From linux/netlink.h, rtnetlink.h, if_link.h and if.h.
_HEADER = struct.Struct("IHHII")  # a message's length, type, flags, sequence number and port
_LINK = struct.Struct("BxHiII")  # a device's family, type, index, flags, and a mask
_ATTRIBUTE = struct.Struct("HH")  # its length and type
_COUNT = struct.Struct("I")
_NEW_LINK, _DELETED_LINK, _GET_LINK = 16, 17, 18
_REQUEST = _LINK_GROUP = 1
_NAME, _CARRIER_LOSSES = 3, 48
_NAME_BYTES, _ALIGNMENT = 16, 4
_WORKING = IFF_UP | 1 << 16  # with IFF_LOWER_UP, which is the carrier

_LONGEST_MESSAGE = 1 << 16  # bytes


class _State(NamedTuple):
    number: int = 0  # the kernel's index; 0 while there is no such device
    works: bool = False
    carrier_losses: int = 0

    def has_failed_since(self, old: "_State") -> bool:
        if self.number != old.number:
            return old.works
        return (old.works and not self.works) or self.carrier_losses != old.carrier_losses


def _attributes(message: bytes) -> Iterator[tuple[int, bytes]]:
    at = _HEADER.size + _LINK.size
    while at + _ATTRIBUTE.size <= len(message):
        length, kind = _ATTRIBUTE.unpack_from(message, at)
        yield kind, message[at + _ATTRIBUTE.size : at + length]
        at += max(length + -length % _ALIGNMENT, _ATTRIBUTE.size)


def _state(message: bytes) -> _State:
    _, _, number, flags, _ = _LINK.unpack_from(message, _HEADER.size)
    losses = (_COUNT.unpack(value)[0] for kind, value in _attributes(message) if kind == _CARRIER_LOSSES)
    return _State(number, flags & _WORKING == _WORKING, next(losses, 0))


class Outages:
    """A named interface counts also if it is down at the start.

    Others count only when they fail: the ports of a named bridge or bond, a VLAN's parent, and for `any` all that are
    up at the start.
    """

    def __init__(self, interfaces: Sequence[str]) -> None:
        named = [name for name in dict.fromkeys(interfaces) if name != ANY]
        self._names = list(dict.fromkeys([*named, *feeding(None if ANY in interfaces else named)]))
        self._named = range(len(named))
        self._states: dict[int, _State] = {}  # by the place of the name
        self._count = 0
        try:
            self._channel = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
            self._channel.bind((0, _LINK_GROUP))
        except OSError as error:
            raise Error(f"the detector cannot follow its interfaces: {error.strerror}; allow it AF_NETLINK") from None
        for place in range(len(self._names)):
            self._ask(place)
        self._count += sum(not self._states.get(place, _State()).works for place in self._named)

    def count(self) -> int:
        """The kernel may take a second to announce a lost carrier, so it is asked about the named ones."""
        self._listen()
        for place in self._named:
            self._ask(place)
        return self._count

    def close(self) -> None:
        self._channel.close()

    def _ask(self, place: int) -> None:
        """The kernel has answered by the time that the question is sent."""
        name = _ATTRIBUTE.pack(_ATTRIBUTE.size + _NAME_BYTES, _NAME)
        body = bytes(_LINK.size) + name + self._names[place].encode()[:_NAME_BYTES].ljust(_NAME_BYTES, b"\0")
        self._channel.send(_HEADER.pack(_HEADER.size + len(body), _GET_LINK, _REQUEST, place, 0) + body)
        self._listen()

    def _listen(self) -> None:
        while True:
            try:
                message, (_, groups) = self._channel.recvfrom(_LONGEST_MESSAGE)
            except BlockingIOError:
                return
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                self._count += 1  # announcements were lost, and any of them may have told of an outage
                continue
            _, kind, _, place, _ = _HEADER.unpack_from(message)
            if not groups:
                self._note(place, _state(message) if kind == _NEW_LINK else _State())
            elif message[_HEADER.size] == socket.AF_UNSPEC:  # a bridge announces its ports under a family of its own
                self._note_announced(_state(message), is_removed=kind == _DELETED_LINK)

    def _note_announced(self, state: _State, is_removed: bool) -> None:
        for place in [place for place, old in self._states.items() if old.number == state.number]:
            self._note(place, _State() if is_removed else state)

    def _note(self, place: int, state: _State) -> None:
        self._count += state.has_failed_since(self._states.get(place, state))
        self._states[place] = state
