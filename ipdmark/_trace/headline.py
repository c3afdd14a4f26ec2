"""An answer in a sentence for each scheme, for the top of the page."""

from collections.abc import Sequence

from .._flows.flow import endpoint
from .._text.words import counted
from . import phrases, worth
from .answer import Answer
from .digest import Digest
from .join import Attribution

_NOT_ACCUSED = (
    "No flow was found to carry a mark. Those below may only have shared a queue with one, and are not accused."
)


def headlines(answer: Answer, digest: Digest) -> list[str]:
    """What the lattice found goes unsaid where a challenge has proven it."""
    if unseen := answer.statuses["unseen"]:
        return [f"{counted(unseen, 'mark')} reached no detector in a form that it could read."]
    if not digest.attributions:
        return [phrases.nothing_found(answer, with_advice=False)]
    if answer.statuses.total() > len(digest.attributions):
        return [f"These logs hold {answer.statuses.total():,} findings: {phrases.totals(answer)}."]
    carriers = [each for each in digest.attributions if each.detection.accuses]
    sentences = []
    if proofs := [each for each in carriers if each.detection.challenge]:
        sentences.append(_untraced(proofs, "proof") or _proven(proofs) + _caveat(proofs))
    proven = {_claim(each) for each in proofs if each.proven}
    if others := [each for each in carriers if each.is_open_to_doubt and _claim(each) not in proven]:
        found = _untraced(others, "detection") or _whence(others) + _caveat(others)
        sentences.append(f"{found} {worth.NOT_RULED_OUT}")
    return sentences or [_NOT_ACCUSED]


def _claim(carrier: Attribution) -> object:
    """Equal for findings that put one flow down to the same hosts."""
    hosts = tuple((span.mark.flow.host, span.mark.flow.src_ip) for span in carrier.origins)
    return carrier.detection.vantage, carrier.connection, hosts


def _caveat(carriers: Sequence[Attribution]) -> str:
    return ", but read the cautions below." if any(each.cautions for each in carriers) else "."


def _untraced(carriers: Sequence[Attribution], noun: str) -> str | None:
    """None if each has its one origin."""
    count = counted(len(carriers), noun)
    named = sum(each.status == "attributed" for each in carriers)
    if named == len(carriers):
        return None
    if named:
        return f"Of {count}, {named:,} could be traced to one origin, and the others could not{_caveat(carriers)}"
    if any(each.origins for each in carriers):
        return f"A mark was read in {count}, but several flows carried its tag, so no one origin can be named."
    return f"A mark was read in {count}, but these logs do not say where it came from."


def _hosts(carriers: Sequence[Attribution]) -> list[str]:
    origins = (each.origins[0] for each in carriers)
    return sorted({f"{span.mark.flow.src_ip}, behind {phrases.router(span)}" for span in origins})


def _proven(proofs: Sequence[Attribution]) -> str:
    hosts = _hosts(proofs)
    whose = hosts[0] if len(hosts) == 1 else f"{len(hosts):,} inside hosts"
    if len(proofs) > 1:
        return f"Proven: {len(proofs):,} flows carry or wait on the packets of {whose}"
    return f"Proven: the {_traffic(proofs[0])} carries or waits on the packets of {whose}"


def _whence(carriers: Sequence[Attribution]) -> str:
    host, *others = _hosts(carriers)
    if others:
        return f"{counted(len(carriers), 'detection')} came from {len(others) + 1:,} inside hosts"
    if (flows := len({each.origins[0].name for each in carriers})) > 1:
        return f"{flows:,} flows from {host}, were seen downstream"
    farthest = max(carriers, key=lambda each: each.hop or 0)
    return f"The {_traffic(farthest)} {'had the mark of' if farthest.is_reply else 'came from'} {host}"


def _traffic(carrier: Attribution) -> str:
    """From client to server, whichever way it was read."""
    ends, detection = carrier.connection, carrier.detection
    seen = f"seen at {detection.place}" + (" in its replies" if carrier.is_reply else "")
    if (count := detection.connections) > 1:
        return f"group of {count:,} connections from {ends.src_ip} to {ends.dest_ip}, {seen},"
    source, destination = endpoint(ends.src_ip, ends.src_port or 0), endpoint(ends.dest_ip, ends.dest_port or 0)
    return f"{'connection' if carrier.is_reply else 'traffic'} from {source} to {destination}, {seen},"
