"""The outcome of one check."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    state: Literal["ok", "fix", "unchecked"]
    subject: str
    text: str
    remedy: str = ""


def needs_root(subject: str, what: str) -> Finding:
    return Finding("unchecked", subject, f"only root can check {what}")
