"""What each kind of finding is worth, and how to make more of it. The table, the page and JSON share these words."""

from collections.abc import Iterable, Iterator

from .._events.challenges import Reading
from .._events.read import Detection
from .._mark.challenge.terms import USUAL_HOLD
from .._text.units import MILLISECOND, format_duration
from .join import Attribution
from .question import without_zone

_HOLD = format_duration(USUAL_HOLD)
_LONG_ENOUGH = "30s"  # for a proof of a typed session, and several times over for a busier flow

NOT_RULED_OUT = "Bystanders are not ruled out."
DETECTOR_NEEDS = (
    f"For a proof, the detector needs --challenge {_HOLD} and the router's log as --expect-log, "
    "or challenge and expect_log in its config."
)
_ACCUSES_NOBODY = {
    "bystander": "This flow only echoes a marked one, as from a shared queue. That accuses nobody.",
    "sighting": "This flow's timing depends on the challenge, as it would from a shared queue. That accuses nobody.",
}


Suspect = tuple[str | None, str]  # a router, and an address behind it


def note(attribution: Attribution) -> str:
    detection = attribution.detection
    if not detection.accuses:
        return _ACCUSES_NOBODY[detection.kind]
    if not detection.challenge:
        return f"{NOT_RULED_OUT} {DETECTOR_NEEDS}"
    subject = "this flow" if detection.connections == 1 else "this group of connections"
    subject += ", in its replies," if attribution.is_reply else ""
    return f"Proven: {subject} carries or waits on the packets of {_whose(attribution)}."


def _whose(attribution: Attribution) -> str:
    if attribution.proven:
        return attribution.origins[0].mark.flow.src_ip
    return "at least one of these origins" if attribution.origins else "a host that these logs do not name"


def suspects(attribution: Attribution) -> tuple[Suspect, ...]:
    """The hosts whose challenge would prove it. Only a detection of the lattice has any."""
    if not attribution.is_open_to_doubt:
        return ()
    found: dict[Suspect, None] = {}
    for span in attribution.origins:
        found[span.mark.flow.host, without_zone(span.mark.flow.src_ip)] = None
    return tuple(found) or ((None, "HOST"),)


def command(source: str) -> str:
    return f"ipdmark select add --source {source} --challenge {_HOLD} --for {_LONG_ENOUGH}"


def by_router(hosts: Iterable[Suspect]) -> dict[str, list[str]]:
    """The commands to run on each."""
    commands: dict[str, list[str]] = {}
    for router, source in hosts:
        commands.setdefault(router or "the suspect's router", []).append(command(source))
    return commands


def particulars(attribution: Attribution) -> list[str]:
    """In which direction it was read. Of a challenge's finding also what was read, and what a proof assumes."""
    lines = ["read in the replies"] if attribution.is_reply else []
    if attribution.reverse:
        lines += dict.fromkeys(_reverse(attribution, each.detection) for each in attribution.reverse)
    if reading := attribution.detection.challenge:
        lines += _of_challenge(attribution, reading)
    return lines


def _reverse(attribution: Attribution, other: Detection) -> str:
    which = "what the client sent" if attribution.is_reply else "the replies"
    where = "" if other.site == attribution.detection.site else f", at {other.place}"
    return f"{'read' if other.accuses else 'echoed'} in {which} too{where}"


def _of_challenge(attribution: Attribution, reading: Reading) -> Iterator[str]:
    if reading.connections > 1:
        service = "" if reading.service_port is None else f" to port {reading.service_port}"
        yield f"{reading.connections:,} connections{service} were read together"
    if reading.client_ports:
        yield f"those that followed a gate include client ports {', '.join(map(str, reading.client_ports))}"
    client = attribution.connection.src_ip
    yield f"opened by its source, {client}" if reading.opened_by else "who opened it was not seen"
    if reading.delay is not None:
        yield f"packets came within {round(reading.delay / MILLISECOND):,}ms of the gates"
    if attribution.detection.accuses:
        clock_error, hastening = map(format_duration, (reading.clock_error, reading.hastening))
        yield f"assumes a clock error of at most {clock_error}, and hastening of at most {hastening}"
