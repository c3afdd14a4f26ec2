"""Names what a test has found, and sees that one thing is said once."""

import struct
from collections.abc import Hashable, Iterator

from ..._flows.flow import Flow
from ..findings import Connections, Opener
from ..nesting import ends_around, ends_of
from ._rounds import Standing

SIGHTING, PROOF = 0, 1  # as in trial.h
_OPENERS: tuple[Opener | None, ...] = None, "source", "destination"  # as in subjects.h
_LISTED_PORTS = 32
_REMEMBERED = 16_384  # names, for each challenge


def connections_of(subject: Flow, standing: Standing) -> tuple[Flow, Connections]:
    """A group is named by the connection that hit most often, and of those the latest."""
    opened_by = _OPENERS[standing.opened_by]
    if not standing.is_group:
        return subject, Connections(opened_by)
    sent, hit = (dict(struct.iter_unpack("HH", ports)) for ports in (standing.sent_ports, standing.hit_ports))
    times = hit or sent
    port = max(reversed(times), key=times.__getitem__, default=0)
    if subject.source_port:
        flow, service_port = subject._replace(destination_port=port), subject.source_port
    else:
        flow, service_port = subject._replace(source_port=port), subject.destination_port
    if len(sent) <= 1:
        return flow, Connections(opened_by)
    return flow, Connections(opened_by, len(sent), service_port, tuple(hit)[-_LISTED_PORTS:])


class Reported:
    """For one challenge. A finding says nothing new if it is of a connection that has been named, of a group that has
    such a connection, or of a tunnel that holds one."""

    def __init__(self) -> None:
        self._covered: dict[tuple[int, Hashable], None] = {}  # by test, the latest last

    def is_new(self, test: int, flow: Flow, connections: Connections, wraps: bool) -> bool:
        """If so, it is remembered."""
        names: list[Hashable] = [flow]
        if connections.count > 1:
            names += (group for group in _groups_of(flow) if connections.service_port in _ports(group))
        if wraps:
            names.append(ends_of(flow))
        if any((test, name) in self._covered for name in names):
            return False
        for name in (flow, *_groups_of(flow), *ends_around(flow)):
            self._covered[test, name] = None
        while len(self._covered) > _REMEMBERED:
            del self._covered[next(iter(self._covered))]
        return True


def _ports(flow: Flow) -> tuple[int, int]:
    return flow.source_port, flow.destination_port


def _groups_of(flow: Flow) -> Iterator[Flow]:
    """Whichever of its ports is the service's."""
    yield flow._replace(source_port=0)
    yield flow._replace(destination_port=0)
