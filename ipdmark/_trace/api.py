"""`ipdmark.trace`."""

import warnings
from typing import Any

from .._source import Paths, distinct_sources, listed
from .._times import FOREVER
from .._units import parse_tag
from .answer import investigate
from .question import Question, parse_host
from .records import as_json


def trace(
    logs: Paths,
    *,
    host: str | None = None,
    tag: int | None = None,
    since: int | None = None,
    until: int | None = None,
    unseen: bool = False,
) -> list[dict[str, Any]]:
    """The findings of `ipdmark trace --json` on these logs. Lines that are skipped give a `UserWarning`."""
    question = Question(
        None if host is None else parse_host(str(host)),
        None if tag is None else parse_tag(tag),
        0 if since is None else since,
        FOREVER if until is None else until,
        unseen,
    )
    sources = distinct_sources(listed(logs), warnings.warn)
    return list(as_json(investigate(sources, question, warnings.warn)))
