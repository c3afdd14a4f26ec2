"""Two investigations, each in a lab of its own."""

import signal
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from subprocess import SubprocessError

from ..site import Site
from . import challenge, lattice
from .analyst import Analyst, Interrupted


def _investigate(report: Path, signals: list[int]) -> list[str]:
    """Returns what went wrong."""
    parts: dict[str, Callable[[Site, Analyst], list[str]]] = {
        "1. Follow a host's traffic, with the lattice": partial(lattice.follow, report=report),
        "2. Prove which host is behind a connection, with a challenge": challenge.prove,
    }
    problems = []
    for title, part in parts.items():
        print(f"\n{title}\n{'=' * len(title)}", flush=True)
        with Site() as site:
            problems += part(site, Analyst(site.folder, signals))
        if signals:
            break
    return problems


def main() -> int:
    report = Path(sys.argv[1] if sys.argv[1:] else "demo-report.html")
    signals: list[int] = []  # an exception could come between starting a process and noting that it must end
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: signals.append(number))
    print("The lab: inside hosts, router with NAT, jittery link, relay, far host.", flush=True)
    try:
        problems = _investigate(report, signals)
    except (OSError, RuntimeError, SubprocessError, Interrupted) as error:
        problems = [str(error)]
    if signals:
        print("Interrupted. The lab is gone.", file=sys.stderr)
        return 128 + signal.SIGINT
    for problem in problems:
        print(f"error: {problem}", file=sys.stderr)
    return bool(problems)


if __name__ == "__main__":
    sys.exit(main())
