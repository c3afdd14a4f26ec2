"""`ipdmark status --router ... --detector ...`: one row for each daemon of a fleet."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import Any

from rich.console import Console

from .._command.figures import rough, seconds, text_table
from .._investigate.reach.channels import check_where
from .._investigate.reach.fleet import standings
from .._investigate.reach.link import Link
from .._link.messages import Hello, Holding, Standing
from .._link.terms import Daemon
from .._text.units import SECOND

Row = dict[str, Any]

_DAEMONS: dict[str, Daemon] = {"router": "embedder", "detector": "detector"}
_HEADINGS = "name", "kind", "version", "key id", "clock offset", "packets lately", "drops", "held or watched"


def ask_fleet(routers: Sequence[str], detectors: Sequence[str]) -> list[Row]:
    named = [*(("router", each) for each in routers), *(("detector", each) for each in detectors)]
    for _, where in named:
        check_where(where)  # before any is reached
    with ExitStack() as stack:
        kinds = {
            stack.enter_context(closing(Link(where, Hello(daemon=_DAEMONS[kind]), time.time_ns))): kind
            for kind, where in dict.fromkeys(named)
        }
        answered = dict(standings(list(kinds)))
    return [_row(link, kind, answered.get(link)) for link, kind in kinds.items()]


def _row(link: Link, kind: str, standing: Standing | None) -> Row:
    row: Row = {"name": link.where, "kind": kind, "fault": link.fault and link.fault.model_dump()}
    if link.greeting:
        row |= {"host": link.greeting.host, "version": link.greeting.version}
    if standing is None:
        return row
    return row | {
        "key_ids": standing.key_ids,
        "clock_offset_seconds": seconds(link.clock.best.middle),
        "clock_error_seconds": seconds(link.clock.best.error),
        "packets": standing.packets,
        "packets_lately": standing.lately,
        "lately_seconds": seconds(standing.lately_span),
        "drops": standing.drops,
        "marked_flows": standing.marked_flows,
        "holding": list(map(_holding, standing.holding)),
    }


def _holding(holding: Holding) -> Row:
    return {"name": holding.name, "count": holding.count, "hold_seconds": seconds(holding.hold), "user": holding.user}


def show_fleet(rows: Sequence[Row], console: Console) -> None:
    """A fault has its words below the table, where they have room. All the text is printable already."""
    table = text_table(*_HEADINGS)
    for row in rows:
        table.add_row(row["name"], row["kind"], *(["FAULT"] if row["fault"] else _cells(row)))
    console.print(table)
    for row in rows:
        if fault := row["fault"]:
            console.print(f"\n{row['name']} ({row['kind']}): {fault['cause']}", soft_wrap=True)
            console.print(f"  remedy: {fault['remedy']}", soft_wrap=True)


def _cells(row: Row) -> list[str]:
    sign = "-" if row["clock_offset_seconds"] < 0 else "+"
    marked = [f"{row['marked_flows']:,} marked by the lattice"] if row["marked_flows"] else []
    return [
        row["version"],
        ", ".join(row["key_ids"]) or "none",
        f"{sign}{_duration(abs(row['clock_offset_seconds']))} ±{_duration(row['clock_error_seconds'])}",
        f"{row['packets_lately']:,} in {row['lately_seconds']:.0f}s",
        f"{row['drops']:,}",
        "\n".join([*(_held(each, row["kind"]) for each in row["holding"]), *marked]) or "nothing",
    ]


def _held(holding: Row, kind: str) -> str:
    what = "held" if kind == "router" else "watched"
    hold = f" at {_duration(holding['hold_seconds'])}" if holding["hold_seconds"] else ""
    user = f", by {holding['user']}" if holding["user"] else ""
    return f"{holding['name']}: {holding['count']:,} {what}{hold}{user}"


def _duration(in_seconds: float) -> str:
    return rough(round(in_seconds * SECOND))
