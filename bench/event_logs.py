"""Large made-up event logs."""

import base64
import random
from collections import deque
from collections.abc import Iterator
from ipaddress import ip_address

from ipdmark._daemon.heartbeat import INTERVAL, Heartbeat, Vitals, settings_of
from ipdmark._events.write import community_id, event, timestamp
from ipdmark._flows.flow import Flow
from ipdmark._text.units import MILLISECOND, SECOND

from .channels import EPOCH

_FLOW_GAP, _OPEN = 10 * MILLISECOND, 6000  # 100 new flows a second, which each last a minute
_FIXED_TAG = 7
_FIXED_FLOW_GAP, _FIXED_OPEN = 10 * SECOND, 1
_TIME_TO_DETECT = 2 * SECOND
_DIGEST = 20  # bytes of a Community ID
_STEP = 12 * MILLISECOND
_BEHIND_NAT = "203.0.113.1"  # the source, as the detector has it


def _templates() -> list[str]:
    """Of a start, an end and a detection as the daemons write them, for `str.format`."""
    flow = Flow(ip_address("192.0.2.2"), 11111, ip_address("198.51.100.2"), 443, 6)
    mark = {"tag": "TAG", "selector": "lab", "key_id": "0123abcd", "step_seconds": 0.012}
    costs = {
        "packets": 1500,
        "mean_dwell_seconds": 0.006012,
        "max_dwell_seconds": 0.011987,
        "overflows": 0,
        "rho": 0.15,
    }
    read = {"false_alarm": 1.0374e-11, "packets": 104, "start": "BEGAN", "symbols": 98, "symbol_errors": 2}
    read |= {"jitter_seconds": 0.00104, "clock_offset_seconds": 0.012, "expected": False, "cautions": []}
    lines = (
        event("mark_start", 0, flow, **mark, budget_seconds=0.1, rule="auto"),
        event("mark_end", 0, flow, **mark, reason="idle", start="BEGAN", last_packet="NOW", **costs),
        event("detection", 0, flow, **{key: mark[key] for key in ("tag", "key_id", "step_seconds")}, **read),
    )
    fields = {"{": "{{", "}": "}}", timestamp(0): "{now}", "NOW": "{now}", "BEGAN": "{began}", "TAG": "{tag}"}
    fields |= {"192.0.2.2": "{source}", "11111": "{port}", "198.51.100.2": "{destination}"}
    fields |= {community_id(flow): "{community}", "1.0374e-11": "{bound}"}
    templates = []
    for line in lines:
        for old, new in fields.items():
            line = line.replace(old, new)
        templates.append(line)
    return templates


def _community_id(rng: random.Random) -> str:
    return f"1:{base64.b64encode(rng.randbytes(_DIGEST)).decode()}"


def log_lines(count: int, one_seen_in: int, fixed_tag: bool = False) -> Iterator[str]:
    """About this many. With a fixed tag, the flows come one after another."""
    start, end, detection = _templates()
    flow_gap, most_open = (_FIXED_FLOW_GAP, _FIXED_OPEN) if fixed_tag else (_FLOW_GAP, _OPEN)
    beats: list[str] = []
    hearts = [Heartbeat(daemon, beats.append) for daemon in ("embedder", "detector")]
    lines_per_flow = 2 + 1 / one_seen_in + len(hearts) * flow_gap / INTERVAL
    rng, now = random.Random(1), EPOCH
    lasting = deque[dict[str, object]]()
    for number in range(round(count / lines_per_flow)):
        now += flow_gap + rng.randrange(MILLISECOND)
        for heart in (heart for heart in hearts if heart.is_due(now)):
            vitals = Vitals(1500 * number, 0, settings_of(["0123abcd"], [_STEP]))
            heart.beat("running" if number else "start", vitals, now, now)
            yield beats.pop()
        began = timestamp(now)
        flow = {
            "began": began,
            "tag": f"{_FIXED_TAG if fixed_tag else rng.getrandbits(32):#010x}",
            "source": f"10.0.{rng.randrange(100)}.{rng.randrange(100)}",
            "destination": f"198.{rng.randrange(18, 20)}.{rng.randrange(256)}.{rng.randrange(256)}",
            "port": rng.randrange(1024, 65536),
            "community": _community_id(rng),
        }
        lasting.append(flow)
        yield start.format(now=began, **flow)
        if not number % one_seen_in:
            seen = {"source": _BEHIND_NAT, "community": _community_id(rng), "bound": 1e-9 * rng.random()}
            yield detection.format(now=timestamp(now + _TIME_TO_DETECT), **flow | seen)
        if len(lasting) > most_open:
            yield end.format(now=began, **lasting.popleft())
