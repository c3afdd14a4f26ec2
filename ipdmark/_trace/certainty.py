"""The page's account of how sure its findings are."""

from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

from .._command.markup import node
from .._events.read import Detection
from . import phrases, worth

_NOTHING_READ = (
    "That a mark was not read proves nothing. The flow may have been too short, may have passed no detector, "
    "or may have been re-timed on its way."
)
_NO_PROOF_COVERS = (
    "Which of the two it is. A reply waits on the host's packets, and so does whatever waits for a resolver or a file "
    "server. So look at who opened each connection.",
    "Each of several connections that were read together. Every user of one proxy and one far address is among them.",
    "A detector's clock that is behind by more than the stated error, or a path on which held packets bring others "
    "forward by more than the stated hastening.",
)
_NO_LATTICE_COVERS = (
    "A bystander: a flow that only shared a queue with the marked one, and picked up its timing. A separate test, "
    f"which is not proven, looks for these. A challenge rules them out. {worth.DETECTOR_NEEDS}",
)
_NO_BOUND_COVERS = (
    "The logs themselves. One that was left out can hide a second origin, and whoever can write to one can invent one.",
    "Anyone who has the key, who can put this tag on any flow.",
    "Who or what was behind the inside address. A mark names a flow or a host, and no person or program.",
    "Many flows at once. The bound is for each flow, so multiply it by the number that were examined.",
)


def certainty(findings: Sequence[Detection]) -> Iterator[Element]:
    if not findings:
        yield node("p", _NOTHING_READ)
        return
    if proofs := [each for each in findings if each.challenge and each.accuses]:
        innocent = "neither carries nor waits on the challenged host's packets, whatever queues it shares,"
        yield from _bound(innocent, proofs, _NO_PROOF_COVERS)
    if lattice := [each for each in findings if not each.challenge]:
        yield from _bound("has nothing of the lattice's mark", lattice, _NO_LATTICE_COVERS)
    if any(each.kind == "sighting" for each in findings):
        yield node("p", "A sighting's bound says only that the flow's timing depends on the challenge.")
    yield node("p", "No bound covers:")
    yield _list(_NO_BOUND_COVERS)


def _bound(innocent: str, findings: Sequence[Detection], gaps: Sequence[str]) -> Iterator[Element]:
    weakest = max(findings, key=lambda each: each.false_alarm)
    yield node(
        "p",
        f"The chance that a flow which {innocent} gives a reading as strong as the weakest here is at most ",
        node("b", phrases.bound(weakest)),
        ". That bound is proven. It leaves open:",
    )
    yield _list(gaps)


def _list(texts: Sequence[str]) -> Element:
    return node("ul", *(node("li", text) for text in texts))
