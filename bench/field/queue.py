"""Unmarked flows that share the bottleneck's queue with the marked one."""

from typing import Literal

from lab.host import wait_for
from lab.network import MONITOR
from lab.site import Site

from .messages import unmarked_voice
from .run import QUIET, Run

Filler = Literal["tcp", "udp", "marked"]  # what keeps the queue full

_FILLING_UDP, _LIGHT_UDP = "16M", "2M"  # bits a second


def iperf(run: Run, source: str, port: int, *options: str) -> None:
    """To the monitor."""
    run.monitor.spawn("iperf3", "--server", "--one-off", "--bind", MONITOR[4], "--port", port, **QUIET)
    run.monitor.await_listener(port, MONITOR[4])
    client = "iperf3", "--client", MONITOR[4], "--bind", source, "--port", str(port), "--time", str(run.seconds)
    run.depend_on(run.inside.spawn(*client, *options, **QUIET))


def share(site: Site, run: Run, filler: Filler) -> None:
    """Starts a voice call and constant-rate UDP, and for "tcp" a bulk flow, which fills the queue first."""
    unmarked_voice(run, run.monitor, MONITOR[4])
    if filler != "marked":
        iperf(
            run,
            run.unmarked_source,
            run.unmarked_port(),
            "--udp",
            "--bitrate",
            _FILLING_UDP if filler == "udp" else _LIGHT_UDP,
        )
    if filler == "tcp":
        before = site.drops()
        iperf(run, run.unmarked_source, run.unmarked_port())
        wait_for(lambda: site.drops() > before, "the bottleneck to fill")
