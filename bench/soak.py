"""Ten minutes of flows coming and going through both daemons."""

from lab import daemons
from lab.network import Lab

from .load import SELECT, Flood, resident_bytes
from .report import heading, row

_FLOWS, _RATE, _LIFE = 200, 10_000, 4  # each set of flows lives for _LIFE seconds


def soak(repeats: int) -> None:
    heading("Minute", "Embedder, MiB", "Detector, MiB", "Flows so far", "Tags read", "Packets lost")
    with Lab(jitter=None, nat=False) as lab:
        flood, flows, sent = Flood(lab), 0, 0
        both = (
            daemons.embedder(lab, SELECT, idle_timeout="5s").start(),
            daemons.detector(lab, idle_timeout="5s").start(),
        )
        for minute in range(1, 11):
            for _ in range(60 // _LIFE):
                sent += flood.send(_FLOWS, _RATE, _LIFE, first=flows)[0]
                flows += _FLOWS
                for daemon in both:
                    daemon.scrape()
                    daemon.status()
            sizes = [f"{resident_bytes(daemon.process.pid) / 2**20:.1f}" for daemon in both]
            row(
                minute,
                *sizes,
                f"{flows:,}",
                f"{both[1].metric('detections_total'):,.0f}",
                max(0, sent - flood.delivered()),
            )
