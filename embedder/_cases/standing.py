"""What the router tells a console that asks for the fleet's status."""

from collections.abc import Iterable, Mapping

from ipdmark._link.messages import Holding, Standing
from ipdmark._text.words import who

from .._engine import Counts, Unmarked
from .._marks import Marks
from .case import Case

_MOST_HOLDING = 100  # that a `Standing` has room for
_NO_ROOM = [Unmarked.FLOW_LIMIT, Unmarked.HELD_LIMIT, Unmarked.QUEUE_FULL, Unmarked.CHALLENGE_LIMIT]


def standing_of(
    marks: Marks, counts: Counts, marked_flows: int, cases: Iterable[Case], challenges: Mapping[int, int]
) -> Standing:
    """`challenges` has how many are live, by their selector's number. Cases come first, and then the busiest."""
    holding = [
        Holding(
            name=case.name,
            count=len(case.holds.by_subject),
            hold=case.selector.challenge,
            user=who(case.caller.user, case.caller.sudo_user),
        )
        for case in cases
        if case.holds and case.selector
    ]
    selectors = marks.roster.requested | marks.roster.configured
    for number in sorted(selectors, key=lambda number: -challenges.get(number, 0))[:_MOST_HOLDING]:
        if count := challenges.get(number):
            holding.append(Holding(name=selectors[number].name, count=count, hold=selectors[number].challenge))
    return Standing(
        key_ids=(marks.setup.key.id,) if marks.setup.key else (),
        packets=int(counts.flat[Counts.SEEN]),
        drops=int(counts.unmarked[_NO_ROOM].sum()),
        marked_flows=marked_flows,
        holding=tuple(holding[:_MOST_HOLDING]),
    )
