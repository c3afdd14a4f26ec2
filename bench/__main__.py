"""`scripts/bench`."""

import argparse
import os
import sys

from . import (
    challenges,
    detector,
    embedder,
    forecasts,
    gates,
    lateness,
    picture,
    planning,
    queues,
    reading,
    reasons,
    scan,
    sensitivity,
    soak,
    traces,
    tracing,
    transfers,
    unselected,
    zones,
)
from .field import command as field
from .field.challenges import bystanders
from .field.challenges import command as field_challenges
from .investigations import command as investigations
from .report import Stopwatch, hardware

_WITHOUT_ROOT = {
    "sensitivity": sensitivity.sensitivity,
    "bursts": sensitivity.bursts,
    "traces": traces.traces,
    "queues": queues.queues,
    "reasons": reasons.reasons,
    "proofs": gates.proofs,
    "proof-bound": gates.bound,
    "proof-cost": gates.cost,
    "forecasts": forecasts.forecasts,
    "planning": planning.planning,
    "reading": reading.reading,
    "crowd": reading.crowd,
    "logs": tracing.logs,
    "zones": zones.zones,
}
_BENCHMARKS = _WITHOUT_ROOT | {
    "speed": embedder.speed,
    "lateness": lateness.lateness,
    "unselected": unselected.unselected,
    "on-demand": unselected.on_demand,
    "bulk": transfers.bulk,
    "transfers": transfers.transfers,
    "continuous": transfers.continuous,
    "scan": scan.scan,
    "reordering": transfers.reordering,
    "verdicts": embedder.verdicts,
    "embedder-memory": embedder.memory,
    "challenge-speed": challenges.speed,
    "challenge-recovery": challenges.recovery,
    "challenge-spread": challenges.spread,
    "live": detector.live,
    "detector-memory": detector.memory,
    "clickhouse": tracing.clickhouse,
    "soak": soak.soak,
    "picture": picture.picture,
}
_TRIALS = {
    "field": field.main,
    "challenges": field_challenges.main,
    "bystanders": bystanders.main,
    "investigations": investigations.main,
}


def main() -> int:
    if sys.argv[1:] and sys.argv[1] in _TRIALS:
        return _TRIALS[sys.argv[1]](sys.argv[2:])
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description="Measures ipdmark beside its baselines. All of it takes about an hour and a half.",
        epilog=f"Example: sudo scripts/bench speed lateness. Field trials, each with a --help: {', '.join(_TRIALS)}",
    )
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(_BENCHMARKS)}; by default all but the last"
    )
    parser.add_argument(
        "--repeats", type=int, default=5, choices=range(1, 100), metavar="N", help="for each median (5)"
    )
    arguments = parser.parse_args()
    names = arguments.names or [name for name in _BENCHMARKS if name != "picture"]
    for name in names:
        if name not in _BENCHMARKS:
            parser.error(f"there is no benchmark {name!r}")
        if name not in _WITHOUT_ROOT and os.geteuid():
            parser.error(f"{name} needs root; without it there are {', '.join(_WITHOUT_ROOT)}")
    print(hardware())
    for name in names:
        stopwatch = Stopwatch()
        _BENCHMARKS[name](arguments.repeats)
        print(f"\n`{name}` took {stopwatch.read()}.", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
