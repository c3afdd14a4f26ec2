"""`--read`: the same decoder, fed from capture files."""

import signal
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ipdmark._capture import Reader
from ipdmark._command.shell import warn
from ipdmark._daemon.outlet import open_for_events
from ipdmark._decode.findings import Finding
from ipdmark._files.outputs import refuse_overwrite
from ipdmark._mark.key import Key
from ipdmark._mark.rules import as_ladder

from ._digest import Digest
from ._expect import StoredLogs
from ._reports import finding_event, kind_of, summary_event
from ._search import Search
from ._shortfalls import Shortfalls

_KEEP = 10_000  # flows, so that the summary of a small capture counts each once, however long its pauses


def plain_search(
    key_files: Sequence[str], steps: Sequence[int], given: dict[str, Any], captures: Sequence[str], events: str
) -> Search:
    """From flags alone. `given` has fields of the Search, or None for their defaults."""
    search = Search((), **{name: value for name, value in given.items() if value is not None})
    ladder = as_ladder(steps) if steps else ()
    search.check_for_files([ladder] * len(key_files))
    refuse_overwrite(events, {"the key": key_files, "the capture": captures, "an embedder's log": search.expect_log})
    return replace(search, marks=tuple((Key.load(path), ladder) for path in key_files))


def read_captures(paths: Sequence[str], search: Search, events: str) -> None:
    reader = Reader(paths, warn=warn, progress=True, tunnel_ports=search.tunnel_ports)
    decoder = search.decoder(reader.dissector.flow, _KEEP)
    logs = StoredLogs(search.expect_log, decoder.expected, warn)
    counts = Counter[str]()
    digest = Digest()
    shortfalls = Shortfalls(warn)
    with open(open_for_events(events), "w", buffering=1) as log:

        def write(line: str) -> None:
            log.write(line)
            digest.add(line)

        def report(findings: Iterable[Finding]) -> None:
            for finding in findings:
                counts[kind_of(finding)] += 1
                write(finding_event(finding, search.sensor))

        signal.signal(signal.SIGTERM, signal.default_int_handler)  # a pipe may never end
        with suppress(KeyboardInterrupt):
            for packets in reader:
                if len(packets):
                    logs.cover(int(packets["time"][0]), int(packets["time"][-1]))
                report(decoder.feed(packets))
                shortfalls.check(decoder)
        report(decoder.finish())
        reader.judge_timestamps(*search.needs_of_clock())
        reader.skips.reasons["flow_limit"] = decoder.table.refused
        write(summary_event(time.time_ns(), reader.records, decoder.table.started, reader.skips, counts))
    digest.show(search, decoder.table.longest)
