"""Reads flows' packet times from captures and CSVs."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._capture import Reader, flow_times, is_capture
from .._errors import UsageError
from .._source import distinct_sources
from .._tunnel_ports import TunnelPort
from .sheet import TIME, Sheet, Warn, read_whole, words

_FLOW = re.compile(
    r"(flow|connection|(tcp |udp )?stream)( id| name)?"
    r"|(ip |ipv6 |tcp |udp )?(src|dst|source|dest|destination|s|d) ?(ip|addr|address|port)?"
)


def read_flows(
    paths: Sequence[str], warn: Warn, tunnel_ports: Sequence[TunnelPort] = ()
) -> dict[str, NDArray[np.int64]]:
    """Captures are read as one, since a flow may go on in the next. Each CSV has flows of its own."""
    paths = [source.path for source in distinct_sources(paths, warn)]
    captures = [path for path in paths if is_capture(path)]
    sheets = [path for path in paths if path not in captures]
    flows = {}
    for path in sheets:
        namesakes = sum(os.path.basename(other) == os.path.basename(path) for other in sheets)
        file = path if namesakes > 1 else os.path.basename(path)
        for label, times in _read_csv(path, warn).items():
            flows[f"{file} {label}".strip() if len(paths) > 1 or not label else label] = times
    if captures:
        reader = Reader(captures, warn=warn, progress=True, tunnel_ports=tunnel_ports)
        flows |= {str(flow): times for flow, times in flow_times(reader).items()}
    if not flows:
        raise UsageError(f"there are no IP packets in {', '.join(paths)}")
    return flows


def _read_csv(path: str, warn: Warn) -> dict[str, NDArray[np.int64]]:
    sheet = Sheet(*read_whole(path), TIME, "time_s")
    times = np.array(sheet.times(sheet.main, warn), np.int64)
    columns = [sheet.cells(n) for n, heading in enumerate(sheet.headings) if _FLOW.fullmatch(words(heading))]
    rows = defaultdict(list)
    for row, labels in enumerate(zip(*columns, strict=True)):
        rows[" ".join(filter(None, labels))].append(row)
    spellings: dict[str, str] = {}
    for label in rows:
        first = spellings.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if first != label:
            warn(f"{path} has the flows {first!a} and {label!a}; if they are one, spell them alike")
            break
    flows = {label: times[members] for label, members in rows.items()} or {"": times}
    if any((flow[1:] < flow[:-1]).any() for flow in flows.values()):
        warn(f'the times in {path} are out of order and were sorted; several flows need a "flow" column')
    return {label: np.sort(flow) - flow.min() for label, flow in flows.items()}
