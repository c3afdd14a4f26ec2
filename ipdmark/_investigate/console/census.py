"""When the suspects have been counted well enough to begin, and when the target has fallen silent."""

from collections.abc import Sequence

from ..._text.units import MILLISECOND, SECOND
from .posts import RouterPost

_COUNTING = 400 * MILLISECOND  # for which a router looks who sends, before anyone is held
# Nobody is held for a target that has fallen silent: for this long, and for several times its longest pause so far.
_SILENCE, _PAUSES = 15 * SECOND, 3


class Census:
    """Routers are known by their places. Times are the console's."""

    def __init__(self, routers: Sequence[RouterPost]) -> None:
        self._routers = routers
        self._heard_at: int | None = None  # when the target last sent
        self._longest_pause = 0
        self._awake_at: dict[int, int] = {}  # by router: when the target first sent while that one was counting

    def note_target(self, now: int) -> None:
        self._longest_pause = max(self._longest_pause, now - (self._heard_at or now))
        self._heard_at = now

    def is_target_silent(self, now: int) -> bool:
        return not self._heard_at or now - self._heard_at > max(_SILENCE, _PAUSES * self._longest_pause)

    def is_counting(self, router: int, now: int) -> bool:
        return now < (self._routers[router].counting_since or now) + _COUNTING

    def ready(self, now: int) -> list[int]:
        """The routers that have told who was sending when the target was. A carrier is then among those."""
        if self.is_target_silent(now):
            self._awake_at.clear()
            return []
        return [router for router, post in enumerate(self._routers) if post.is_up and self._has_told(router, now)]

    def _has_told(self, router: int, now: int) -> bool:
        post, heard_at = self._routers[router], self._heard_at or 0
        if not self.is_counting(router, now) and heard_at >= (post.counting_since or now):
            self._awake_at.setdefault(router, heard_at)
        return router in self._awake_at and post.last_asked >= self._awake_at[router]

    def begin_anew(self, router: int) -> None:
        self._awake_at.pop(router, None)

    def take_as_done(self, router: int) -> None:
        self._awake_at.setdefault(router, 0)
