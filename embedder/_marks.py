"""Decides which flows the lattice marks and with what tag, and logs each mark's start and end."""

import socket
import time
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ipdmark._events.write import LATTICE, event, flow_fields, timestamp
from ipdmark._flows.flow import Flow
from ipdmark._mark.code import flow_tag
from ipdmark._text.units import SECOND, format_tag

from ._engine import DECLINED, OUTER, RECORD, UNSELECTED, Records, Scheduler, rho_of, steps_of
from ._engine.turns import rest_ends, turns_of
from ._firewall.table import LEASE
from ._mark_log import MarkLog
from ._selectors.roster import Roster
from ._setup import Setup
from ._tunnels import Tunnels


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
    def __init__(self, setup: Setup, roster: Roster, tunnels: Tunnels) -> None:
        self.setup, self.roster, self._tunnels = setup, roster, tunnels
        self._key_id = setup.key.id if setup.key else None
        self.turns = turns_of(roster.selectors)

    def _name(self, number: int) -> str:
        """`status` may meet a flow of a selector that has just ended."""
        return selector.name if (selector := self.roster.selectors.get(number)) else ""

    def _choose(self, row: dict[str, Any], flow: Flow) -> tuple[int, int]:
        """The number of the first selector that names the flow, or else why none does; and the flow's tag."""
        way_in, way_out = (
            _interface(row[way]) if self.roster.by_interface else "" for way in ("in_interface", "out_interface")
        )
        outer = self._is_outer(row, flow)
        refusal = DECLINED
        for number, selector in self.roster.naming(flow, way_in, way_out, row["mark"]):
            if outer and not self._tunnels.may_mark(selector):
                refusal = OUTER
                continue
            if selector.challenge:
                return number, 0
            assert self.setup.key
            tag = flow_tag(self.setup.key, row["flow"]) if selector.tag is None else selector.tag
            return number, tag
        return refusal, 0

    def _is_outer(self, row: dict[str, Any], flow: Flow) -> bool:
        return not row["in_interface"] and self._tunnels.is_outer(flow, row["has_owner"])

    def enter_tunnel(self, records: Records) -> bool:
        """Whether any marked flow does, that is not itself a tunnel's."""
        if not len(marked := records[records["selector"] >= 0]):
            return False
        entering = marked[np.isin(marked["out_interface"], list(self._tunnels.entrances()))]
        return bool(entering["in_interface"].any()) or any(
            not self._is_outer(row, _flow(row)) for row in _rows(entering)
        )

    def _details(self, tag: int, selector: str) -> dict[str, object]:
        steps = [step / SECOND for step in self.setup.steps]
        details: dict[str, object] = {
            "tag": format_tag(tag),
            "selector": selector,
            "key_id": self._key_id,
            "scheme": LATTICE,
            "step_seconds": steps[0],
        }
        return {**details, "ladder_seconds": steps} if len(steps) > 1 else details

    def agrees(self, other: "Marks", records: Records) -> NDArray[np.bool_]:
        """Which new flows the two would mark alike."""
        if not self._has_code_of(other):
            return np.zeros(len(records), bool)
        flows = ((row, _flow(row)) for row in _rows(records))
        return np.array([self._choose(*flow) == other._choose(*flow) for flow in flows], bool)

    def _has_code_of(self, other: "Marks") -> bool:
        return (other._key_id, other.setup.steps) == (self._key_id, self.setup.steps)

    def start(self, records: Records, log: MarkLog) -> NDArray[np.bool_]:
        """Fills in the decisions on new flows. Says which are a challenge's, and so not for the lattice."""
        records["started"] = now = time.time_ns()
        challenged = np.zeros(len(records), bool)
        for at, row in enumerate(_rows(records)):
            flow = _flow(row)
            number, tag = self._choose(row, flow)
            if number >= 0 and self.roster.selectors[number].challenge:
                challenged[at], number = True, DECLINED
            records["selector"][at], records["tag"][at] = number, tag
            if number >= 0:
                log.start(row["flow"], self._start_event(flow, number, tag, now))
        return challenged

    def _start_event(self, flow: Flow, number: int, tag: int, now: int) -> str:
        settings = self.setup.settings
        details = self._details(tag, self._name(number))
        details |= {"budget_seconds": settings.budget / SECOND, "rule": settings.rule}
        mark_for, period = self.turns[number].tolist()
        if period:
            details |= {"mark_for_seconds": mark_for / SECOND, "rest_for_seconds": (period - mark_for) / SECOND}
        return event("mark_start", now, flow, **details)

    def end(self, scheduler: Scheduler, records: Records, before: int, reason: str, wall: int, log: MarkLog) -> None:
        """Ends the flows that released nothing after `before`."""
        ended = records[: scheduler.end(records, before)]
        log.end(ended[ended["selector"] >= 0], partial(self._end_event, reason, wall, time.time_ns()))

    def _end_event(self, reason: str, wall: int, now: int, record: Records) -> str:
        (row,) = _rows(record)
        duration = row["arrival"] - row["first"]
        step = self.setup.steps[0]
        rho = round(step * (row["packets"] - 1) / (4 * duration), 4) if duration else None
        details = self._details(row["tag"], self._name(row["selector"]))
        details |= {
            "reason": reason,
            "start": timestamp(row["started"]),
            "last_packet": timestamp(row["arrival"] + wall),
        }
        return event("mark_end", now, _flow(row), **details, **self._costs(row), rho=rho)

    def may_rest(self, records: Records) -> bool:
        """Whether any of these flows is marked by turns."""
        numbers = records["selector"]
        return bool(self.turns[numbers[numbers >= 0]].any())

    def are_idle(self, records: Records, before: int) -> NDArray[np.bool_]:
        """Which flows have released nothing after this time, and cannot have sent unseen while they rested."""
        unseen_until = np.minimum(rest_ends(records, self.turns), records["arrival"] + LEASE)
        idle: NDArray[np.bool_] = np.maximum(records["release"], unseen_until) <= before
        return idle

    def changed_by(self, new: "Marks", records: Records) -> Records:
        """The flows that `new` would mark in another way."""
        if not self._has_code_of(new):
            return records
        orphaned = np.isin(records["selector"], list(self.roster.selectors.keys() - new.roster.selectors.keys()))
        in_doubt = new.roster.may_differ(self.roster, records) & ~orphaned
        return np.concatenate([records[orphaned], new.outdated(records[in_doubt])])

    def outdated(self, records: Records) -> Records:
        """The flows that would be decided otherwise now."""
        rows = _rows(records)
        return records.compress([self._choose(row, _flow(row)) != (row["selector"], row["tag"]) for row in rows])

    def declined(self, records: Records) -> Records:
        """The flows that no selector names now."""
        return records.compress([self._choose(row, _flow(row))[0] == DECLINED for row in _rows(records)])

    def describe(self, records: Records, wall: int) -> list[dict[str, object]]:
        """For `ipdmark status`."""
        described = []
        steps = steps_of(records, self.setup.steps)
        rhos = rho_of(records, steps).tolist()
        resting = (rest_ends(records, self.turns) > time.monotonic_ns()).tolist()
        for row, step, rho, rests in zip(_rows(records), steps.tolist(), rhos, resting, strict=True):
            fields = flow_fields(_flow(row)) | {
                "packets": row["packets"],
                "last_release_ns": row["release"] + wall,
            }
            if row["selector"] < 0:
                fields["unmarked"] = UNSELECTED[row["selector"]].name.lower()
            else:
                fields |= {
                    "tag": format_tag(row["tag"]),
                    "selector": self._name(row["selector"]),
                    **self._costs(row),
                    "rule": "burst" if row["bursting"] else "packet",
                    "resting": rests,
                    "step_seconds": step / SECOND,
                    "rho": round(rho, 4),
                }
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
