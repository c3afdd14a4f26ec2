"""Prints lines steadily, as a build or a busy log does. It runs alone, in the SSH session: output.py SEED SECONDS"""

import random
import sys
import time

GAP = 0.02  # seconds, on average
LOGNORMAL = -0.1116, 0.4724  # μ and σ, for a mean of 1 and a CV of 0.5


def uneven_gap(rng: random.Random) -> float:
    return GAP * rng.lognormvariate(*LOGNORMAL)


def main(seed: str, seconds: str) -> None:
    rng, due = random.Random(seed), time.monotonic()
    end = due + float(seconds)
    while (due := due + uneven_gap(rng)) < end:
        time.sleep(max(0, due - time.monotonic()))
        print("x" * rng.randint(20, 79), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
