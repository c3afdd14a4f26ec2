"""Says when challenges go unread, or the reading is behind for lack of room."""

import time
from collections.abc import Iterator

from ipdmark._decode.challenge.terms import MAX_CHALLENGES
from ipdmark._decode.decoder import Decoder
from ipdmark._text.errors import Warn

_REMEMBERED = 60  # seconds for which a trouble that has passed still counts as present
_NOT_SET = "the log names a challenge, but none is read: give --challenge, or set `challenge` in [detector]"
_UNREAD = (
    f"some challenges are not read: more than {MAX_CHALLENGES:,} are on the air,"
    " or a hold is not over three times `clock_error`"
)
_BEHIND = "reading challenges is behind, with no room for more {}; challenge fewer hosts at once, or set a filter"


class Shortfalls:
    """It warns of each trouble when that begins."""

    def __init__(self, warn: Warn) -> None:
        self._warn = warn
        self._shed: dict[str, int] = {}
        self._seen_at: dict[str, float] = {}

    @property
    def present(self) -> list[str]:
        return [trouble for trouble, seen in self._seen_at.items() if time.monotonic() - seen < _REMEMBERED]

    def check(self, decoder: Decoder) -> None:
        for trouble in self._troubles(decoder):
            if trouble not in self.present:
                self._warn(trouble)
            self._seen_at[trouble] = time.monotonic()

    def _troubles(self, decoder: Decoder) -> Iterator[str]:
        if decoder.unread_challenges:
            yield _UNREAD if decoder.challenges else _NOT_SET
        before, self._shed = self._shed, decoder.challenges.shed() if decoder.challenges else {}
        yield from (_BEHIND.format(what) for what, count in self._shed.items() if count > before.get(what, 0))
