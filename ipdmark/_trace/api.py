"""`ipdmark.trace`."""

import time
import warnings
from collections.abc import Iterable
from operator import itemgetter

from .._files.source import Paths, distinct_sources, listed
from .._text import checks
from .._text.errors import UsageError
from .._text.times import FOREVER
from .._text.units import parse_tag
from .answer import investigate
from .question import Question, parse_community_id, parse_host, parse_sensors
from .records import Record, coverage, records
from .spool import Order

_MAX_PORT = 65535
_LEAST_MOMENT = 10**16  # nanoseconds: in 1970 still, and above today's count of microseconds


def _moment(name: str, value: int) -> int:
    moment = checks.duration(name, value)
    if moment and not _LEAST_MOMENT <= moment <= FOREVER:
        raise UsageError(f"{name} must be nanoseconds since 1970, as from time.time_ns(), not {moment}")
    return moment


class Traced(list[Record]):
    """The findings, and how far they can be taken as whole."""

    coverage: Record


def _port(value: int) -> int:
    if not 0 <= (port := checks.whole("port", value)) <= _MAX_PORT:
        raise UsageError(f"port must be from 0 to {_MAX_PORT}, not {port}")
    return port


def _sensors(value: str | Iterable[str]) -> tuple[str, ...]:
    names = [value] if isinstance(value, str) else checks.several("sensor", value, '["border", "exit"]')
    return parse_sensors(checks.instance("sensor", name, str) for name in names)


def trace(
    logs: Paths,
    *,
    host: str | None = None,
    tag: int | None = None,
    since: int | None = None,
    until: int | None = None,
    unseen: bool = False,
    port: int | None = None,
    community_id: str | None = None,
    sensor: str | Iterable[str] | None = None,
) -> Traced:
    """The findings of `ipdmark trace --json` on these logs, in a list whose `coverage` says who was watching.

    Lines that are skipped give a `UserWarning`.
    """
    question = Question(
        None if host is None else parse_host(str(host)),
        None if tag is None else parse_tag(tag),
        0 if since is None else _moment("since", since),
        FOREVER if until is None else _moment("until", until),
        unseen,
        None if port is None else _port(port),
        None if community_id is None else parse_community_id(str(community_id)),
        () if sensor is None else _sensors(sensor),
    )
    if not (sources := distinct_sources(listed(logs), warnings.warn)):
        raise UsageError("name at least one log")
    found: list[tuple[Order, Record]] = []
    answer = investigate(sources, question, time.time_ns(), [lambda some: found.extend(records(some))], warnings.warn)
    traced = Traced(record for _, record in sorted(found, key=itemgetter(0)))
    traced.coverage = coverage(answer)
    return traced
