"""A case in about twenty lines of Markdown, for a ticket."""

import re
from collections.abc import Iterator

from ..._link.values import Leg
from ..._text.words import printable
from ..case import verdicts
from ..case.record import Case
from . import phrases
from .phrases import Group, Source

_MOST_GROUPS = 2  # of each verdict
_MOST_NAMED = 8  # addresses or runs of them, in one list
_MOST_CAUTIONS = 3

# Letters, a figure, a time, or a name that is already code. These make no markup, link or mention.
_PLAIN = re.compile(r"[A-Za-z'-]+|[0-9][0-9.,/-]*(?:[mun]?s|e-[0-9]+)?|\d\d:\d\d:\d\d|`\w+`", re.ASCII)
_PUNCTUATION = ".,;:?"


def markdown(case: Case, source: Source) -> str:
    outcome = case.outcome
    shown, left = phrases.groups(case, _MOST_GROUPS)
    reason = f" The reason given: {_code(case.question.reason)}" if case.question.reason else ""
    findings = [line for group in shown for line in _group(case, group)]
    paragraphs = [
        f"### Case {_code(case.case)}: {_code(outcome.verdict)}",
        f"**{_text(phrases.finding(case))}**",
        _text(f"{phrases.question(case, _MOST_NAMED)} {phrases.asked(case)}") + reason,
        "\n".join([*findings, *([f"- {_text(phrases.left_over(left))}"] if left else [])]),
        _text(" ".join(f"Caution: {each}" for each in phrases.cautions(case, _MOST_CAUTIONS))),
        _check(source),
    ]
    return "\n\n".join(filter(None, paragraphs)) + "\n"


def _code(text: str) -> str:
    """Escapes would not do: trackers find mentions and links after those are undone, but never within code."""
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    padding = " " if "`" in text else ""
    return f"{fence}{padding}{printable(text)}{padding}{fence}"


def _text(text: str) -> str:
    """For anywhere but the start of a line. Each word that is not plain becomes code."""
    return " ".join(map(_word, printable(text).split()))


def _word(word: str) -> str:
    stem = word.rstrip(_PUNCTUATION)
    return _code(stem) + word[len(stem) :] if stem and not _PLAIN.fullmatch(stem) else word


def _leg(leg: Leg) -> str:
    return f"{_code(str(leg))} (Community ID {_code(leg.community_id)})"


def _group(case: Case, group: Group) -> Iterator[str]:
    first, evidence = group.first, group.first.evidence
    opening = f"- **{_code(first.verdict)}** {_text(group.hosts(_MOST_NAMED))}"
    if not evidence:
        facts = (f"{label.capitalize()}: {text.removesuffix('.')}." for label, text in phrases.details(case, group))
        yield f"{opening}. {_text(' '.join(facts))}"
        return
    where = _text(f"{verdicts.company(evidence)} at {case.detector_at(evidence.place).name}")
    if not evidence.is_proof:
        yield f"{opening}. {phrases.MEANINGS['seen']} What moved: {_leg(evidence.leg)} {where}."
        return
    opened = f", opened by {_code(opener)}" if (opener := phrases.opener(evidence)) else ""
    yield opening
    yield f"  - Inside: {_leg(first.inside) if first.inside else 'not narrowed to a connection'}"
    yield f"  - Outside: {_leg(evidence.leg)} {where}{opened}"
    bound = f"{phrases.bound(evidence)}, given {phrases.assumptions(case, evidence)}"
    yield f"  - It {phrases.hits(evidence)}. The false alarm bound is {bound}."


def _check(source: Source) -> str:
    if not source.path:
        return phrases.NOT_KEPT
    digest = f"The case file has the SHA-256 {_code(source.sha256)}. " if source.sha256 else ""
    return f"{digest}Weigh it again with {_code(phrases.verify_command(source.path))}. {phrases.CHECKS}"
