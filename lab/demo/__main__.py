"""One investigation in a lab, checked against the truth. The argument is the folder for its case and its report."""

import signal
import sys
from pathlib import Path
from subprocess import SubprocessError

from ..site import Site
from . import incident
from .analyst import Analyst, Interrupted


def main() -> int:
    results = Path(sys.argv[1] if sys.argv[1:] else ".")
    signals: list[int] = []  # an exception could come between starting a process and noting that it must end
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: signals.append(number))
    print("The lab: inside hosts, router with NAT, jittery link, relay, far host.", flush=True)
    try:
        with Site() as site:
            problems = incident.investigate(site, Analyst(site, signals), results)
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
