"""What selectors that are added on demand cost."""

import time
from ipaddress import ip_address

import numpy as np

from ipdmark._daemon.status import command
from lab import daemons
from lab.host import wait_for
from lab.network import INSIDE, Lab
from lab.traffic import Stream

from .load import OTHER_PORT, Flood
from .report import heading, row

_FIRST_HOST = ip_address("198.18.0.1")
_APART = 7  # so that no two hosts make a prefix


def _with_hosts(lab: Lab, hosts: int) -> daemons.Daemon:
    embedder = daemons.embedder(lab, []).start()
    for number in range(hosts):
        select = {"source": str(_FIRST_HOST + _APART * number), "tag": number}
        command(str(embedder.settings["status_socket"]), {"action": "add", "select": select, "duration": "1h"})
    return embedder


def _until_marked(lab: Lab, embedder: daemons.Daemon, repeats: int) -> float:
    """Seconds from starting the command until an open flow's mark is logged."""
    stream, samples = Stream(lab, 5001, gap=0.005, count=100_000), list[float]()
    for _ in range(repeats):
        began = time.monotonic()
        embedder.select("add", "--source", INSIDE[4], "--protocol", "udp", "--for", "1min")
        wait_for(lambda: len(embedder.events("mark_start")) > len(samples), "the mark")
        samples.append(time.monotonic() - began)
        embedder.select("remove", INSIDE[4])
    if not stream.finish().intact:
        raise RuntimeError("the flow was harmed")
    return float(np.median(samples))


def on_demand(repeats: int) -> None:
    """As `unselected`: many short runs by turns, in several labs."""
    counts, rates, delays = (0, 10, 1000), [], []
    for _ in range(repeats):
        with Lab(jitter=None) as plain, Lab(jitter=None) as one, Lab(jitter=None) as two, Lab(jitter=None) as three:
            labs = one, two, three
            embedders = [_with_hosts(lab, hosts) for lab, hosts in zip(labs, counts, strict=True)]
            floods = [Flood(lab) for lab in (plain, *labs)]
            for turn in (1, -1) * 16:
                rates.append([flood.send(1000, 0, 0.15, port=OTHER_PORT)[1] for flood in floods[::turn]][::turn])
            delays.append([_until_marked(lab, embedder, 3) for lab, embedder in zip(labs, embedders, strict=True)])
    heading("Single-host selectors", "Other small packets, against no embedder", "From `select add` to the mark")
    ratios = np.median(np.array(rates)[:, 1:] / np.array(rates)[:, :1], axis=0)
    for hosts, ratio, delay in zip(counts, ratios, np.median(delays, axis=0), strict=True):
        row(f"{hosts:,}", f"{ratio:.3f}×", f"{delay:.2f} s")
