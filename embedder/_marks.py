"""Decides which flows are marked and with what tag, and logs each mark's start and end."""

import socket
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ipdmark._code import flow_tag
from ipdmark._config.selector import Selector
from ipdmark._errors import UsageError
from ipdmark._events import event, flow_fields, timestamp
from ipdmark._flow import Flow
from ipdmark._units import SECOND, format_tag

from ._engine import DECLINED, RECORD, SELECTORS, UNDECIDED, Records, Scheduler, steps_of
from ._setup import Setup

_BATCH = 64  # new flows decided at a time: few, since their packets pass unmarked meanwhile


def _rows(records: Records) -> list[dict[str, Any]]:
    return [dict(zip(RECORD.names or (), row, strict=True)) for row in records.tolist()]


def _flow(row: dict[str, Any]) -> Flow:
    return Flow.unpack(row["flow"] + row["icmp"])


def _interface(index: int) -> str:
    try:
        return socket.if_indextoname(index)
    except OSError:
        return ""


class Marks:
    """`numbers` gives each selector's name its row in the engines' counts, and lasts across reloads."""

    def __init__(self, setup: Setup, numbers: dict[str, int]) -> None:
        self.setup, self._key_id = setup, setup.key.id
        self.numbers = dict(numbers)
        for selector in setup.settings.select:
            self.numbers.setdefault(selector.name, len(self.numbers))
        if len(self.numbers) > SELECTORS:
            raise UsageError(f"more than {SELECTORS} selector names have been used since the start; restart")
        self._names = list(self.numbers)
        self._by_interface = any(each.in_interface or each.out_interface for each in setup.settings.select)

    def _choose(self, row: dict[str, Any], flow: Flow) -> tuple[Selector | None, int]:
        """The first selector that names the flow, and the flow's tag."""
        way_in, way_out = (
            _interface(row[way]) if self._by_interface else "" for way in ("in_interface", "out_interface")
        )
        for selector in self.setup.settings.select:
            if selector.names(flow, way_in, way_out, row["mark"]):
                return selector, flow_tag(self.setup.key, row["flow"]) if selector.tag is None else selector.tag
        return None, 0

    def _details(self, tag: int, selector: str) -> dict[str, object]:
        steps = [step / SECOND for step in self.setup.policy.steps]
        details = {"tag": format_tag(tag), "selector": selector, "key_id": self._key_id, "step_seconds": steps[0]}
        return {**details, "ladder_seconds": steps} if len(steps) > 1 else details

    def start(self, scheduler: Scheduler, log: Callable[[str], None]) -> bool:
        """Decides on some new flows, and says whether more may be waiting."""
        records, settings = np.empty(_BATCH, RECORD), self.setup.settings
        records = records[: scheduler.undecided(records)]
        records["started"] = now = time.time_ns()
        for at, row in enumerate(_rows(records)):
            selector, tag = self._choose(row, flow := _flow(row))
            records["tag"][at], records["selector"][at] = (
                tag,
                self.numbers[selector.name] if selector else DECLINED,
            )
            if selector:
                details = self._details(tag, selector.name)
                log(
                    event(
                        "mark_start",
                        now,
                        flow,
                        **details,
                        budget_seconds=settings.budget / SECOND,
                        rule=settings.rule,
                    )
                )
        scheduler.decide(records)
        return len(records) == _BATCH

    def end(
        self,
        scheduler: Scheduler,
        records: Records,
        before: int,
        reason: str,
        wall: int,
        log: Callable[[str], None],
    ) -> None:
        for row in _rows(records[: scheduler.end(records, before)]):
            if row["selector"] >= 0:
                duration, step = row["arrival"] - row["first"], self.setup.policy.steps[0]
                rho = round(step * (row["packets"] - 1) / (4 * duration), 4) if duration else None
                details = self._details(row["tag"], self._names[row["selector"]]) | {"reason": reason}
                details |= {
                    "start": timestamp(row["started"]),
                    "last_packet": timestamp(row["arrival"] + wall),
                }
                log(event("mark_end", time.time_ns(), _flow(row), **details, **self._costs(row), rho=rho))

    def changed_by(self, new: "Marks", records: Records) -> Records:
        """The flows that `new` would mark in another way."""
        if (new._key_id, new.setup.policy.steps) != (self._key_id, self.setup.policy.steps):
            return records
        if new.setup.settings.select == self.setup.settings.select:
            return records[:0]
        changed = []
        for row in _rows(records):
            selector, tag = new._choose(row, _flow(row))
            changed.append((new.numbers[selector.name] if selector else DECLINED, tag) != (row["selector"], row["tag"]))
        return records.compress(changed)

    def describe(self, records: Records, wall: int) -> list[dict[str, object]]:
        """For `ipdmark status`."""
        described = []
        for row, step in zip(_rows(records), steps_of(records, self.setup.policy.steps).tolist(), strict=True):
            fields = flow_fields(_flow(row)) | {
                "packets": row["packets"],
                "last_release_ns": row["release"] + wall,
            }
            if row["selector"] < 0:
                fields["unmarked"] = "new_flow" if row["selector"] == UNDECIDED else "not_selected"
            else:
                fields |= {
                    "tag": format_tag(row["tag"]),
                    "selector": self._names[row["selector"]],
                    **self._costs(row),
                }
                fields["rule"] = "burst" if row["bursting"] else "packet"
                fields["step_seconds"] = step / SECOND
                fields["rho"] = round(step / (4 * max(row["mean_gap"], 1)), 4)
            described.append(fields)
        return described

    @staticmethod
    def _costs(row: dict[str, Any]) -> dict[str, object]:
        return {
            "packets": row["packets"],
            "mean_dwell_seconds": row["dwell"] // row["packets"] / SECOND,
            "max_dwell_seconds": row["max_dwell"] / SECOND,
            "overflows": row["overflows"],
        }
