"""A daemon's answer to `ipdmark status`, as text."""

from typing import Any

from rich.console import Console

from .._command.figures import text_table
from .._daemon.status import Report
from .._events.write import flow_in_words
from .._text.advice import ADVICE
from .._text.words import printable, who

_WHY = {
    "new_flow": "being decided",
    "not_selected": "no selector names it",
    "tunnel": "a tunnel's outer flow",
    "no_grid": "no grid seen",
    "too_few_packets": "too few packets to tell",
    "too_much_jitter": "too much jitter for this step",
    "wrong_key_or_clock": "wrong key or clock, or its own timer",
    "other_step": "marked at another step",
    "no_gaps": "no gaps between its packets",
    "faint_mark": "the key fits, faintly",
    "unclear": "a grid, which no key has fitted so far",
}
_ROLES: dict[str | None, str] = {"bystander": ", as a bystander", "undecided": ", not yet told from a bystander"}


def show(report: Report, console: Console) -> None:
    rows = [_cells(report["daemon"], flow) for flow in report["flows"]]
    console.print(f"{report['daemon']} (pid {report['pid']}): {len(rows)} of {report['flow_count']} flows")
    _print_table(rows, console)
    for cause in dict.fromkeys(flow.get("cause") for flow in report["flows"]):
        if cause in ADVICE:
            console.print(f"{_WHY[cause]}: {ADVICE[cause]}")
    cells_of = _held_cells if report["daemon"] == "embedder" else _trial_cells
    _print_table([cells_of(challenge) for challenge in report.get("challenges", ())], console)
    for case in report.get("cases", ()):
        console.print(printable(f"case {case['case']} of {who(case['user'], case['sudo_user'])}: {case['held']} held"))
    if passed := [f"{count} {reason}" for reason, count in report.get("unmarked_packets", {}).items() if count]:
        console.print(f"packets passed unmarked: {', '.join(passed)}")
    for warning in report.get("warnings", ()):
        console.print(f"warning: {printable(warning)}")
    console.print()


def _print_table(rows: list[dict[str, str]], console: Console) -> None:
    if rows:
        headings = max(rows, key=len)  # an unmarked flow has fewer cells
        table = text_table(*headings)
        for row in rows:
            table.add_row(*(printable(row.get(heading, "")) for heading in headings))
        console.print(table)


def _held_cells(challenge: dict[str, Any]) -> dict[str, str]:
    return {
        "challenged": challenge["src_ip"] if challenge["per"] == "host" else flow_in_words(challenge),
        "packets": str(challenge["packets"]),
        "tag": challenge["tag"],
        "selector": challenge["selector"],
        "hold, ms": f"{challenge['hold_seconds'] * 1000:g}",
        **_dwell_cells(challenge),
    }


def _trial_cells(trial: dict[str, Any]) -> dict[str, str]:
    others = f" and {trial['connections'] - 1} more" if trial["connections"] > 1 else ""
    return {
        "against a challenge": flow_in_words(trial) + others,
        "tag": trial["tag"],
        "hold, ms": f"{trial['hold_seconds'] * 1000:g}",
        "so far": "proven" if trial["proven"] else "sighted, not proven" if trial["sighted"] else "being weighed",
        "proof, bits": f"{trial['evidence_bits']:.0f} of {trial['needed_bits']:.0f}",
    }


def _dwell_cells(held: dict[str, Any]) -> dict[str, str]:
    mean, worst = _milliseconds(held["mean_dwell_seconds"]), _milliseconds(held["max_dwell_seconds"])
    return {"mean / worst dwell, ms": f"{mean} / {worst}", "overflows": str(held["overflows"])}


def _cells(daemon: str, flow: dict[str, Any]) -> dict[str, str]:
    """A flow's row, by heading."""
    own = _embedder_cells(flow) if daemon == "embedder" else _detector_cells(flow)
    return {"flow": flow_in_words(flow), "packets": str(flow["packets"]), **own}


def _embedder_cells(flow: dict[str, Any]) -> dict[str, str]:
    if "unmarked" in flow:
        return {"tag": _WHY[flow["unmarked"]]}
    return {
        "tag": flow["tag"],
        "selector": flow["selector"],
        "step, ms": _step(flow),
        "rule": "resting" if flow.get("resting") else flow["rule"],
        "ρ": f"{flow['rho']:.2f}",
        **_dwell_cells(flow),
    }


def _detector_cells(flow: dict[str, Any]) -> dict[str, str]:
    is_on_grid = flow["cause"] != "no_grid" and flow["needed_bits"]
    evidence = f"{flow['evidence_bits']:.0f} of {flow['needed_bits']:.0f}" if is_on_grid else ""
    return {
        "tag": flow["tag"] + _ROLES.get(flow.get("role"), "") if flow["tag"] else _why_undecoded(flow),
        "step, ms": _step(flow) if is_on_grid else "",
        "evidence, bits": evidence,
        "jitter, ms": _milliseconds(flow["jitter_seconds"]),
        "silent, s": f"{silent:.0f}" if (silent := flow.get("silent_seconds", 0)) >= 1 else "",
    }


def _why_undecoded(flow: dict[str, Any]) -> str:
    step = flow.get("suggested_step_seconds")
    return _WHY.get(flow["cause"], str(flow["cause"])) + (f"; its gaps suggest {step * 1000:g} ms" if step else "")


def _step(flow: dict[str, Any]) -> str:
    """A daemon that has run since before an upgrade may not give it."""
    return f"{flow['step_seconds'] * 1000:g}" if "step_seconds" in flow else ""


def _milliseconds(seconds: float | None) -> str:
    return "" if seconds is None else f"{seconds * 1000:.1f}"
