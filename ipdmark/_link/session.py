"""A daemon's side of one case."""

from typing import NamedTuple, Protocol

from .messages import Answer, Hold, Tell, Watch


class Caller(NamedTuple):
    """The kernel vouches for `uid`, and so for `user`. The rest is the word of the console or the agent."""

    uid: int
    user: str
    sudo_user: str | None
    origin: str | None
    reason: str | None
    case: str


class Session(Protocol):
    """Its methods are called from the link's own thread, one at a time."""

    def answer(self, request: Hold | Watch | Tell) -> Answer:
        """An `Error` refuses the request, and ends the session."""

    def close(self, is_lapsed: bool) -> None:
        """Ends all that it began. `is_lapsed` says that the console fell silent, rather than left."""
