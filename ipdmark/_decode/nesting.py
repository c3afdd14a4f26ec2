"""A tunnel shows the timing of the flows inside it, and they show its. This weighs the findings on both."""

from dataclasses import dataclass, field, replace

from .._flow import Flow
from .findings import Detected, Detection, Finding, FlowState

_TUNNELS, _TAGS = 1024, 64  # that are remembered, and for each

# A mark on the tunnel is in all its packets, so the tunnel gives the tag about as soon as any flow inside. If it is
# later by more than this share of the time that the inner flow took, it only shows that flow's mark.
_DILUTED = 0.25

_Ends = tuple[object, ...]  # two addresses, and the tunnels that they lie in


@dataclass
class _Record:
    """What has been reported between two ends."""

    inner: dict[int, Detection] = field(default_factory=dict)  # by tag, the latest last
    outer: dict[int, Detection] = field(default_factory=dict)
    inner_undecoded: bool = False

    def explains(self, finding: Finding) -> bool:
        """For a finding on an outer flow."""
        if isinstance(finding, FlowState):  # a clear grid is the tunnel's own, unless a tag inside accounts for it
            return bool(self.inner) or (self.inner_undecoded and finding.cause != "wrong_key_or_clock")
        inner = self.inner.get(finding.detection.tag)
        return inner is not None and finding.detection.time - inner.time > _DILUTED * (inner.time - inner.start)


class Nesting:
    def __init__(self) -> None:
        self._records: dict[_Ends, _Record] = {}  # the latest last

    def weigh(self, finding: Finding, wraps: bool) -> Finding | None:
        """None for one that an inner flow's explains. `wraps` says that its flow holds others."""
        flow = finding.flow
        own = self._record((flow.source, flow.destination, flow.tunnels)) if wraps else _Record()
        if own.explains(finding):
            return None
        around = [self._record(ends) for ends in _ends_around(flow)]
        if not isinstance(finding, Detected):
            for record in around:
                record.inner_undecoded |= isinstance(finding, FlowState)
            return finding

        detection = finding.detection
        for tags in (own.outer, *(record.inner for record in around)):
            tags.pop(detection.tag, None)
            tags[detection.tag] = detection
            if len(tags) > _TAGS:
                del tags[next(iter(tags))]
        if any(record.outer.get(detection.tag, detection).time < detection.time for record in around):
            return replace(finding, detection=replace(detection, cautions=(*detection.cautions, "tunnel_first")))
        return finding

    def _record(self, ends: _Ends) -> _Record:
        record = self._records[ends] = self._records.pop(ends, None) or _Record()
        if len(self._records) > _TUNNELS:
            del self._records[next(iter(self._records))]
        return record


def _ends_around(flow: Flow) -> list[_Ends]:
    return [(tunnel.source, tunnel.destination, flow.tunnels[:depth]) for depth, tunnel in enumerate(flow.tunnels)]
