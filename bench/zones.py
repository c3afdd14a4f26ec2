"""`trace --capture` on a capture whose time zone is not known, against a log with marks at every hour."""

import json
from ipaddress import ip_address
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from ipdmark import Flow, Key, Policy, embed
from ipdmark._events.write import event
from ipdmark._text.units import MILLISECOND, MINUTE, SECOND, format_tag
from lab.daemons import BIN

from .captures import write_capture
from .channels import EPOCH, STEP, Channel, lognormal_flow
from .processes import usage_of
from .report import Figure, heading, row

_KEY, _OTHER_KEY = Key(bytes(32)), Key(bytes(range(32)))
_TAG = 0x5EED1E55
_PACKETS = 1500
_AHEAD = 577 * MINUTE  # Adelaide's zone, and a clock that is seven minutes fast
_LOGGED_FROM = EPOCH - 20 * 60 * MINUTE
_LADDER = Policy([16 * MILLISECOND, 96 * MILLISECOND, 384 * MILLISECOND], 400 * MILLISECOND)
_MOST_REPEATS = 3


class Case(NamedTuple):
    title: str
    key: Key | None  # with which the flow was marked
    policy: Policy = Policy(STEP)
    channel: Channel = Channel(per="packet")


_CASES = [
    Case("Marked at 12 ms", _KEY),
    Case("The same, with 10% loss and 10% extra packets", _KEY, channel=Channel(10.3, 0.1, 0.1, "packet")),
    Case("Marked with the default ladder", _KEY, _LADDER),
    Case("Marked at 12 ms with another key", _OTHER_KEY),
    Case("Marked with the ladder and another key", _OTHER_KEY, _LADDER),
    Case("Not marked", None),
]


def write_case(folder: Path, case: Case, seed: int = 0, packets: int = _PACKETS) -> list[str]:
    """Gives the arguments of the `ipdmark` that traces it."""
    rng = np.random.default_rng(seed)
    sent = lognormal_flow(rng, packets)
    if case.key:
        sent = embed(sent, case.key, _TAG, case.policy).releases
    write_capture(folder / "complaint.pcap", [case.channel.carry(rng, sent) + _AHEAD])
    _KEY.save(folder / "key")
    steps = [step / SECOND for step in case.policy.steps]
    mark = {"tag": format_tag(_TAG), "key_id": _KEY.id, "step_seconds": steps[0], "ladder_seconds": steps}
    flow = Flow(ip_address("192.0.2.10"), 40000, ip_address("198.51.100.2"), 9000, 17)
    (folder / "router.jsonl").write_text(event("mark_start", _LOGGED_FROM, flow, **mark))
    return ["trace", f"{folder}/router.jsonl", f"--capture={folder}/complaint.pcap", f"--keys={folder}/key", "--json"]


def zones(repeats: int) -> None:
    heading(f"A flow of {_PACKETS:,} packets, 9 h 37 min ahead, on one core", "Seconds", "Found")
    for case in _CASES:
        with TemporaryDirectory(prefix="ipdmark-bench-") as folder:
            arguments, output = write_case(Path(folder), case), Path(folder, "findings.json")
            runs = range(min(repeats, _MOST_REPEATS))
            seconds = [usage_of(BIN / "ipdmark", *arguments, one_core=True, output=output).seconds for _ in runs]
            found = [each["status"] for each in json.loads(output.read_text())]
        row(case.title, Figure(median(seconds), 1), ", ".join(found) or "nothing")
