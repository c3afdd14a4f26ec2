"""Asks many daemons at once how they stand. A link that is connected takes one round trip."""

import time
from collections.abc import Iterator, Sequence

from ..._link.messages import Standing, Status
from ..._text.units import SECOND
from .link import Link, exchange

ANSWER_PATIENCE = 2 * SECOND  # for a daemon that has greeted
LOGIN_PATIENCE = 5 * SECOND  # for one that has not, since any other did: many logins at once slow each other
_GLANCE = SECOND // 2  # between looks for a prompt of ssh, during which that patience does not run


def standings(links: Sequence[Link]) -> Iterator[tuple[Link, Standing]]:
    """Yields each as it comes. Those links stay open, and every other one ends with a fault."""
    waiting = [link for link in links if not link.fault]
    asked: dict[Link, int] = {}
    last_progress = time.monotonic_ns()

    def deadline(link: Link) -> int:
        return asked[link] + ANSWER_PATIENCE if link in asked else last_progress + LOGIN_PATIENCE

    while waiting:
        for link in waiting:
            if link.is_ready:
                link.ask(Status())
                asked[link] = last_progress = time.monotonic_ns()
        answers = exchange(waiting, min(min(map(deadline, waiting)) - time.monotonic_ns(), _GLANCE) / SECOND)
        answered = {link: answer for link, answer in answers if isinstance(answer, Standing)}
        now = time.monotonic_ns()
        if not answers and any(link.is_prompting for link in waiting):
            last_progress = now
        for link in waiting:
            if not link.is_ready and now >= deadline(link):
                link.give_up(ANSWER_PATIENCE if link in asked else LOGIN_PATIENCE)
        waiting = [link for link in waiting if link not in answered and not link.fault]
        yield from answered.items()
