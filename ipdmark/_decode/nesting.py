"""A tunnel shows the timing of the flows inside it, and they show its. This weighs the findings on both."""

from dataclasses import dataclass, field, replace

from .._flows.flow import Flow
from .._text.units import SECOND
from .findings import Detected, Detection, FlowState, LatticeFinding

_TUNNELS, _TAGS = 1024, 64  # that are remembered, and for each
_MEMORY = 300 * SECOND  # after which a tag that shows again is taken for a new mark

# A mark on the tunnel is in all its packets, so the tunnel gives the tag about as soon and as cleanly as any flow
# inside. It only shows an inner flow's mark if it is later by this share of the time that that flow took...
_LATER = 0.25
_NOISIER = 0.08  # ...or has this much more of its symbols wrong.

_Ends = tuple[object, ...]  # two addresses, and the tunnels that they lie in


@dataclass
class _Record:
    """What has been reported between two ends."""

    inner: dict[int, Detection] = field(default_factory=dict)  # the first with each tag
    outer: dict[int, Detection] = field(default_factory=dict)
    inner_undecoded: bool = False

    def note(self, finding: Detected, inside: bool) -> None:
        tags = self.inner if inside else self.outer
        detection = finding.detection
        first = tags.pop(detection.tag, detection)
        tags[detection.tag] = first if detection.time - first.time < _MEMORY else detection
        if len(tags) > _TAGS:
            del tags[next(iter(tags))]

    def explains(self, finding: LatticeFinding) -> bool:
        """For a finding on an outer flow."""
        if isinstance(finding, FlowState):  # a clear grid is the tunnel's own, unless a tag inside accounts for it
            return bool(self.inner) or (self.inner_undecoded and finding.cause != "wrong_key_or_clock")
        detection = finding.detection
        inner = self.inner.get(detection.tag)
        return inner is not None and detection.time - inner.time < _MEMORY and _is_diluted(detection, inner)

    def came_first(self, tag: int) -> bool:
        """Whether an outer flow gave the tag before any inner one, and no less cleanly."""
        outer, inner = self.outer.get(tag), self.inner.get(tag)
        if outer is None:
            return False
        return inner is None or (outer.time < inner.time and not _is_diluted(outer, inner))


def _is_diluted(outer: Detection, inner: Detection) -> bool:
    errors, inner_errors = (each.symbol_errors / max(each.symbols, 1) for each in (outer, inner))
    later = outer.time - inner.time > _LATER * (inner.time - inner.start)
    noisier = errors - inner_errors > _NOISIER
    return later or noisier


class Nesting:
    def __init__(self) -> None:
        self._records: dict[_Ends, _Record] = {}  # the latest last

    def weigh(self, finding: LatticeFinding, wraps: bool) -> LatticeFinding | None:
        """None for one that another explains. `wraps` says that its flow holds others."""
        flow = finding.flow
        own = self._record(ends_of(flow)) if wraps else _Record()
        if own.explains(finding):
            return None
        around = [self._record(ends) for ends in ends_around(flow)]
        if isinstance(finding, FlowState):
            if any(record.came_first(tag) for record in around for tag in record.outer):
                return None  # its grid is that of its marked tunnel
            for record in around:
                record.inner_undecoded = True
        if not isinstance(finding, Detected):
            return finding

        detection = finding.detection
        own.note(finding, inside=False)
        for record in around:
            record.note(finding, inside=True)
        if any(record.came_first(detection.tag) for record in around):
            return replace(finding, detection=replace(detection, cautions=(*detection.cautions, "tunnel_first")))
        return finding

    def _record(self, ends: _Ends) -> _Record:
        record = self._records[ends] = self._records.pop(ends, _Record())
        if len(self._records) > _TUNNELS:
            del self._records[next(iter(self._records))]
        return record


def ends_of(flow: Flow) -> _Ends:
    """Of the tunnel whose outer flow this is."""
    return flow.source, flow.destination, flow.tunnels


def ends_around(flow: Flow) -> list[_Ends]:
    return [(tunnel.source, tunnel.destination, flow.tunnels[:depth]) for depth, tunnel in enumerate(flow.tunnels)]
