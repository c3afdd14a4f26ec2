"""The manual's pictures from the lab: a flow's gaps before and after the mark, and the top of a case's report."""

from operator import methodcaller

import numpy as np

from ipdmark._text.units import MILLISECOND
from lab import daemons
from lab.console import Console
from lab.network import ROOT, Lab
from lab.site import FAR, Site
from lab.traffic import Recording, Stream

_STEP, _LONGEST_GAP = 16, 60  # ms
_PORT = 5001
_GAPS, _CASE = "docs/images/gaps.png", "docs/images/case.png"
_SUSPECTS = "192.0.2.11", "192.0.2.12", "192.0.2.13"  # the first is behind the target
_FIRST_RELAY_PORT, _TARGET_PORT = 1080, 443
_BEYOND = 20 * MILLISECOND  # the round trip from the relay to the far host
_WINDOW = "1000,570"  # pixels, which end below the figure


def picture(repeats: int) -> None:
    _gaps()
    _case()


def _gaps() -> None:
    from matplotlib.figure import Figure

    with Lab() as lab:
        daemons.embedder(lab, [{"destination_port": _PORT}], f"{_STEP}ms").start()
        wires = Recording(lab, lab.inside, "eth0", "udp"), Recording(lab, lab.monitor, "eth0", "udp")
        Stream(lab, _PORT, gap=0.02, count=1500).wait()
        gaps = [np.diff(wire.times()[_PORT]) / MILLISECOND for wire in wires]

    figure = Figure(figsize=(8, 2.6), layout="constrained")
    titles = "As sent", f"Marked ({_STEP} ms step), after jitter"
    for axes, each, title in zip(figure.subplots(1, 2, sharey=True), gaps, titles, strict=True):
        axes.hist(each, np.arange(-0.25, _LONGEST_GAP, 0.5), color="#2b6cb0")
        axes.set(title=title, xlabel="gap, ms", xticks=range(0, _LONGEST_GAP, _STEP // 2))
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("packets")
    figure.savefig(ROOT / _GAPS, dpi=110)
    print(f"\nWrote {_GAPS}.")


def _incident(site: Site) -> Console:
    """Each suspect sends through a relay of its own. The console knows the daemons as `edge` and `border`."""
    site.lengthen_last_leg(_BEYOND)
    site.inside.configure("eth0", *(f"{host}/24" for host in _SUSPECTS))
    console = Console(site)
    console.join("edge", daemons.embedder(site, []).keyless().start())
    console.join("border", daemons.detector(site, host=site.far).keyless().start())
    for number, host in enumerate(_SUSPECTS):
        relay, server = _FIRST_RELAY_PORT + number, _TARGET_PORT + number
        site.monitor.spawn("socat", f"TCP-LISTEN:{relay}", f"TCP:{FAR}:{server}")
        site.monitor.await_listener(relay)
        bind = methodcaller("bind", (host, 0))
        Stream(site, server, "tcp", gap=0.05, via=relay, sink=(site.far, FAR), prepare=bind)
    return console


def _case() -> None:
    with Site() as site:
        console, page = _incident(site), site.folder / "case.html"
        question = "--suspect", "192.0.2.0/24", "--target", f"{FAR}:{_TARGET_PORT}"
        print(console.run("investigate", *question, "--router", "edge", "--detector", "border", "--html", page).stdout)
        browser = "chromium", "--headless", "--no-sandbox", "--hide-scrollbars", f"--user-data-dir={site.folder}/web"
        console.host.run(*browser, f"--window-size={_WINDOW}", f"--screenshot={ROOT / _CASE}", page.as_uri())
    print(f"Wrote {_CASE}.")
