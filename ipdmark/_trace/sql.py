"""The query for the events that bear on a question. configs/clickhouse-schema.sql has the table.

No text of a user's enters a query: every value is formatted here from a number or from bytes.
"""

from .._mark.challenge.terms import MAX_HOLD
from .._mark.rules import MAX_BUDGET
from .._text.times import FOREVER
from .._text.units import SECOND
from .question import Question

_LONGEST_DWELL = max(MAX_BUDGET, MAX_HOLD) // SECOND  # that a mark's last packet can stay after its end is logged
_LAST_SECOND = 2**32 - 1  # that the table's times can hold
_MAPPED = bytes(10) + b"\xff\xff"  # what an IPv4 address begins with, as one of IPv6
_MARKS = "event_type IN ('mark_start', 'mark_end')"
_FINDINGS = "event_type IN ('detection', 'bystander', 'sighting')"
_FLOW = """src, dest, extract(event, '"src_port": *([0-9]+)')"""  # near enough, since the join looks again


def query(question: Question) -> str:
    """For all events of the tags in question, those of their selectors, which have tag 0, and their flows' past."""
    tags = _marked_tags(question) if question.unseen else _seen_tags(question)
    of_tags = f"FROM events WHERE tag IN ({tags}) AND event_type != 'selector'"
    requests = f"FROM events WHERE tag = 0 AND event_type = 'selector' AND selector IN (SELECT selector {of_tags})"
    accused = f"SELECT {_FLOW} FROM events WHERE tag IN ({tags}) AND event_type = 'detection'"
    bystanders = f"FROM events PREWHERE event_type = 'bystander' WHERE ({_FLOW}) IN ({accused})"
    # It tells a tag that no router logged from routers that log nothing. Without its end it would seem unseen.
    any_mark = [] if question.unseen else [f"FROM events WHERE {_MARKS} LIMIT 1"]
    parts = (f"SELECT event FROM (SELECT event {each})" for each in (of_tags, requests, bystanders, *any_mark))
    return f"{' UNION ALL '.join(parts)} FORMAT TabSeparatedRaw"


def _marked_tags(question: Question) -> str:
    """A query for the tags of the marks that may have lasted into the question's times."""
    marks = _tags_where(_MARKS, f"began <= {_seconds(question.until):d}", *_has_tag(question), *_has_host(question))
    if not (since := _seconds(question.since)):
        return marks
    lasting = f"max(time) >= {max(since - _LONGEST_DWELL, 0):d} OR countIf(event_type = 'mark_end') = 0"
    return f"{marks} GROUP BY tag, mark HAVING {lasting}"


def _seen_tags(question: Question) -> str:
    """A query for the tags that were seen in the question's times. Its host may be in any event of the tag."""
    conditions = [_FINDINGS]
    if since := _seconds(question.since):
        conditions.append(f"time >= {since:d}")
    if question.until < FOREVER:
        conditions.append(f"time <= {_seconds(question.until):d}")
    conditions += _has_tag(question)
    if question.host:
        conditions.append(f"tag IN ({_tags_where(*_has_tag(question), *_has_host(question))})")
    return _tags_where(*conditions)


def _tags_where(*conditions: str) -> str:
    return f"SELECT tag FROM events WHERE {' AND '.join(conditions)}"


def _seconds(time: int) -> int:
    """The table's times are whole seconds, rounded down."""
    return min(time // SECOND, _LAST_SECOND)


def _has_tag(question: Question) -> list[str]:
    """One condition, or none."""
    return [] if question.tag is None else [f"tag = {question.tag:d}"]


def _has_host(question: Question) -> list[str]:
    """One condition, or none."""
    if not question.host:
        return []
    first, last = (f"toFixedString(unhex('{(_MAPPED + each)[-16:].hex()}'), 16)" for each in question.addresses)
    return [f"((src >= {first} AND src <= {last}) OR (dest >= {first} AND dest <= {last}))"]
