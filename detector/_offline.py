"""`--read`: the same decoder, fed from capture files."""

import signal
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress

from ipdmark._capture import Reader
from ipdmark._cli.shell import warn
from ipdmark._daemon.outlet import open_for_events
from ipdmark._decode.findings import Bystander, Detected, Finding

from ._expect import StoredLogs
from ._reports import finding_event, summary_event
from ._setup import Setup

_KEEP = 10_000  # flows, so that the summary of a small capture counts each once, however long its pauses


def read_captures(paths: Sequence[str], setup: Setup) -> None:
    reader = Reader(paths, warn=warn, progress=True, tunnel_ports=setup.settings.tunnel_ports)
    decoder = setup.decoder(reader.dissector.flow, _KEEP)
    logs = StoredLogs(setup.settings.expect_log, decoder.expected, warn)
    counts = Counter[type]()
    with open(open_for_events(setup.settings.events), "w", buffering=1) as log:

        def report(findings: Iterable[Finding]) -> None:
            for finding in findings:
                counts[type(finding)] += 1
                log.write(finding_event(finding, setup.settings.sensor))

        signal.signal(signal.SIGTERM, signal.default_int_handler)  # a pipe may never end
        with suppress(KeyboardInterrupt):
            for packets in reader:
                if len(packets):
                    logs.cover(int(packets["time"][0]), int(packets["time"][-1]))
                report(decoder.feed(packets))
        report(decoder.finish())
        reader.skips.reasons["flow_limit"] = decoder.screen.refused
        found = counts[Detected], counts[Bystander]
        log.write(summary_event(time.time_ns(), reader.records, decoder.screen.started, reader.skips, *found))
