"""The query for the events that bear on a question. configs/clickhouse-schema.sql has the table.

No text of a user's enters a query: every value is formatted here from a number or from bytes.
"""

from collections.abc import Iterator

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
_HEARTBEATS = "tag = 0 AND event_type = 'heartbeat'"
_MOMENT = """(time, extract(event, '"timestamp": *"([^"]*)"'))"""  # the column alone has whole seconds
_CODE = """extractAll(event, '"(?:key_id|step_seconds|ladder_seconds|hold_seconds)": *(\\\\[[^]]*|[^,}]*)')"""
_INTERFACES = """extract(event, '"interfaces": *([^]]*)')"""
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
    sources = of_tags, requests, bystanders, *any_mark, *_of_coverage(question)
    parts = [*(f"SELECT event FROM (SELECT event {each})" for each in sources), _heartbeats_around(question)]
    return f"{' UNION ALL '.join(parts)} FORMAT TabSeparatedRaw"


def _of_coverage(question: Question) -> Iterator[str]:
    """The daemons' word on themselves, which has tag 0, and enough marks to tell what the sensors had to look for."""
    yield "FROM events WHERE tag = 0 AND event_type = 'gap'"
    yield f"FROM events WHERE {_HEARTBEATS} AND {_in_time(question)}"
    if not question.unseen:  # which has them all
        yield f"FROM events WHERE tag IN ({_sampled_tags(question)}) AND {_MARKS}"
    if question.names_flows:
        undecoded = f"FROM events WHERE tag = 0 AND event_type = 'undecoded' AND {_in_time(question)}"
        yield undecoded
    if question.host and not question.unseen:
        to_their_ends = _marked_tags(question, f"dest IN (SELECT dest {undecoded})")
        yield f"FROM events WHERE tag IN ({to_their_ends}) AND {_MARKS}"


def _in_time(question: Question) -> str:
    return f"time >= {_seconds(question.since):d} AND time <= {_seconds(question.until):d}"


def _heartbeats_around(question: Question) -> str:
    """Each daemon's first and last before the question's times, and after them."""
    outside = f"FROM events WHERE {_HEARTBEATS} AND NOT ({_in_time(question)})"
    groups = f"{_texts('host', 'daemon', 'sensor')}, {_INTERFACES}, time > {_seconds(question.until):d}"
    ends = f"[argMin(event, {_MOMENT}), argMax(event, {_MOMENT})]"
    return f"SELECT arrayJoin(ends) AS event FROM (SELECT {ends} AS ends {outside} GROUP BY {groups})"


def _sampled_tags(question: Question) -> str:
    """Of the marks in question, for each code: those that began first and last, and the one that lasted longest."""
    since, conditions = _seconds(question.since), " AND ".join(_marks_asked(question))
    lasts = f"if(countIf(event_type = 'mark_end') = 0, {_LAST_SECOND:d}, toUInt32(max(time)))"
    has_no_end = f"FROM events WHERE {conditions} GROUP BY tag, mark HAVING countIf(event_type = 'mark_end') = 0"
    # The text of the events is most of the table, so it is read only for these.
    recent = f"time >= {max(since - _LONGEST_DWELL, 0):d} OR (tag, mark) IN (SELECT tag, mark {has_no_end})"
    marks = (
        f"SELECT tag, min(began) AS first, {lasts} AS last, any(cityHash64(arrayStringConcat({_CODE}, ' '))) AS code "
        f"FROM events PREWHERE {conditions}{f' AND ({recent})' if since else ''} GROUP BY tag, mark"
    )
    picks = f"argMin(tag, first), argMin(tag, (first < {since:d}, first)), argMax(tag, first), argMax(tag, last)"
    return f"SELECT arrayJoin(picks) FROM (SELECT [{picks}] AS picks FROM ({marks}) GROUP BY code)"


def _marks_asked(question: Question) -> list[str]:
    return [_MARKS, f"began <= {_seconds(question.until):d}", *_has_tag(question), *_has_host(question)]


def _texts(*names: str) -> str:
    return ", ".join(f"""extract(event, '"{name}": *"([^"]*)"')""" for name in names)


def _marked_tags(question: Question, *more: str) -> str:
    """A query for the tags of the marks that may have lasted into the question's times."""
    marks = _tags_where(*_marks_asked(question), *more)
    if not (since := _seconds(question.since)):
        return marks
    lasting = f"max(time) >= {max(since - _LONGEST_DWELL, 0):d} OR countIf(event_type = 'mark_end') = 0"
    return f"{marks} GROUP BY tag, mark HAVING {lasting}"


def _seen_tags(question: Question) -> str:
    """A query for the tags that were seen in the question's times. Its flow may be in any event of the tag."""
    conditions = [_FINDINGS]
    if since := _seconds(question.since):
        conditions.append(f"time >= {since:d}")
    if question.until < FOREVER:
        conditions.append(f"time <= {_seconds(question.until):d}")
    conditions += _has_tag(question)
    for condition in (*_has_host(question), *_has_port(question), *_has_community_id(question)):
        conditions.append(f"tag IN ({_tags_where(*_has_tag(question), condition)})")
    return _tags_where(*conditions)


def _tags_where(*conditions: str) -> str:
    return f"SELECT tag FROM events WHERE {' AND '.join(conditions)}"


def _seconds(time: int) -> int:
    """The table's times are whole seconds, rounded down."""
    return min(time // SECOND, _LAST_SECOND)


def _has_tag(question: Question) -> list[str]:
    """One condition, or none."""
    return [] if question.tag is None else [f"tag = {question.tag:d}"]


def _has_port(question: Question) -> list[str]:
    """One condition, or none."""
    return [] if question.port is None else [f"""match(event, '_port": *"?{question.port:d}[^0-9]')"""]


def _has_community_id(question: Question) -> list[str]:
    """One condition, or none."""
    return [f"position(event, unhex('{question.community_id.encode().hex()}')) > 0"] if question.community_id else []


def _has_host(question: Question) -> list[str]:
    """One condition, or none."""
    if not question.host:
        return []
    first, last = (f"toFixedString(unhex('{(_MAPPED + each)[-16:].hex()}'), 16)" for each in question.addresses)
    return [f"((src >= {first} AND src <= {last}) OR (dest >= {first} AND dest <= {last}))"]
