"""Lines from a socket or a pipe, each of which must come whole by a deadline."""

import os
import select
import time

from .._text.units import MILLISECOND

CHUNK = 256 << 10  # bytes in one read, which is more than a socket or a pipe has waiting


class TooLongError(ValueError):
    pass


class Lines:
    def __init__(self, descriptor: int) -> None:
        self.unread = bytearray()
        self.heard = 0  # on the wall clock, when the latest bytes had come
        self._descriptor = descriptor
        self._poll = select.poll()
        self._poll.register(descriptor, select.POLLIN)

    def read(self, longest: int, deadline: int) -> bytes:
        """The line with its newline, or else what came before the end. `deadline` is on the monotonic clock."""
        searched = 0
        while (end := self.unread.find(b"\n", searched, longest)) < 0:
            searched = len(self.unread)
            if searched >= longest:
                raise TooLongError
            if not self._take_more(deadline):
                end = searched
                break
        line = bytes(self.unread[: end + 1])
        del self.unread[: end + 1]
        return line

    def _take_more(self, deadline: int) -> bool:
        left = deadline - time.monotonic_ns()
        if left <= 0 or not self._poll.poll(left / MILLISECOND):
            raise TimeoutError
        try:
            more = os.read(self._descriptor, CHUNK)
        except ConnectionResetError:  # the other end closed with something unread
            return False
        self.heard = time.time_ns()
        self.unread += more
        return bool(more)
