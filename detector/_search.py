"""What to look for. It is apart from the config's schema, which takes as long to load as 300,000 packets to read."""

from collections.abc import Sequence
from dataclasses import dataclass

from ipdmark._config.keys import KEY_REMEDY
from ipdmark._decode.allowance import Reloads
from ipdmark._decode.challenge.terms import Challenges
from ipdmark._decode.decoder import Decoder
from ipdmark._decode.expected import Expected
from ipdmark._flows.flow import Namer
from ipdmark._flows.tunnel_ports import TunnelPort
from ipdmark._mark import limits
from ipdmark._mark.challenge import terms
from ipdmark._mark.key import Key
from ipdmark._mark.rules import MAX_BUDGET, Ladder
from ipdmark._text.errors import UsageError

_LAG = MAX_BUDGET  # beyond the window, for which a mark is expected after its last packet: that may still be held


@dataclass(frozen=True)
class Search:
    """Beside the marks, the fields are the keys of `[detector]`."""

    marks: tuple[tuple[Key, Ladder], ...]
    false_alarm: float = limits.FALSE_ALARM
    window: int = limits.WINDOW
    max_flows: int = limits.MAX_FLOWS
    idle_timeout: int = limits.IDLE
    expect: tuple[int, ...] = ()
    expect_log: tuple[str, ...] = ()
    challenge: tuple[int, ...] = ()
    clock_error: int = terms.CLOCK_ERROR
    hastening: int = terms.HASTENING
    tunnel_ports: tuple[TunnelPort, ...] = ()
    sensor: str | None = None

    def decoder(
        self, namer: Namer, keep: int = 0, expected: Expected | None = None, reloads: Reloads | None = None
    ) -> Decoder:
        expected = Expected(*self.expectation()) if expected is None else expected
        bounds = self.false_alarm, self.window, self.max_flows, self.idle_timeout
        return Decoder(self.marks, *bounds, keep, expected, namer, self.challenges(), reloads)

    def challenges(self) -> Challenges | None:
        return Challenges(self.challenge, self.clock_error, self.hastening) if self.challenge else None

    def check(self, ladders: Sequence[Ladder]) -> None:
        """With a ladder for each key, which need not have been loaded."""
        limits.check_search([step for ladder in ladders for step in ladder], self.false_alarm, self.window)
        if challenges := self.challenges():
            challenges.check_room(len(ladders), len(set(self.expect)))
            if not ladders:
                raise UsageError(f"reading challenges needs a key: {KEY_REMEDY}")

    def lack(self, ladders: Sequence[Ladder]) -> str | None:
        """Why it would not find what it is meant to. A live detector still serves a console."""
        if self.challenge and not (self.expect or self.expect_log):
            return "a challenge is read only if its tag is known: give --expect or --expect-log"
        if not self.challenge and not any(ladders):
            return "nothing to look for: set `step` in [mark], or `challenge` in [detector]"
        return None

    def check_for_files(self, ladders: Sequence[Ladder]) -> None:
        self.check(ladders)
        if lack := self.lack(ladders):
            raise UsageError(lack)

    @property
    def ladders(self) -> list[Ladder]:
        return [ladder for _, ladder in self.marks]

    @property
    def is_idle(self) -> bool:
        return not (self.challenge or any(self.ladders))

    def needs_of_clock(self) -> tuple[list[int], int | None]:
        """The steps that the packets' times must show, and the error that a proof allows them."""
        return [step for ladder in self.ladders for step in ladder], self.clock_error if self.challenge else None

    def expectation(self) -> tuple[tuple[int, ...], int]:
        """The fixed tags, and the margin around a logged mark."""
        return self.expect, self.window + _LAG

    def decodes_as(self, other: "Search") -> bool:
        return self._terms() == other._terms()

    def _terms(self) -> object:
        marks = {(key.id, step) for key, step in self.marks}
        return marks, self.false_alarm, self.window, self.max_flows, self.idle_timeout, self.challenges()
