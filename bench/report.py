"""Results as Markdown tables, printed as they come."""

import os
import platform
from pathlib import Path


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def heading(*names: str) -> None:
    print()
    row(*names)
    print("|---" * len(names) + "|")


def hardware() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next(
        (line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine()
    )
    return f"{os.cpu_count()} CPUs ({model}), Linux {platform.release()}, Python {platform.python_version()}"


def comparisons() -> None:
    heading("Measure", "Ours", "Baseline", "Result", "Target", "Met")


def compare(measure: str, ours: str, baseline: str, result: str, target: str, met: object) -> None:
    row(measure, ours, baseline, result, target, "yes" if met else "**no**")
