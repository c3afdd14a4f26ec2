"""Seeded logs of two routers and their detectors, with everything that real ones have, and questions to ask of them."""

import random

from tests.unit.logs import (
    at,
    challenge_end,
    challenge_start,
    detection,
    end,
    gap,
    heartbeat,
    proof,
    request,
    run_of,
    start,
    undecoded,
)

FIXED = "0xc0ffee42"
QUESTIONS = [
    [],
    ["--tag", FIXED],
    ["--host", "192.0.2.11"],
    ["--host", "203.0.113.0/31", "--since", at(3000), "--until", at(9000)],
    ["--host", "2001:db8::/32"],
    ["--host", "198.51.100.7"],
    ["--port", "61001", "--host", "192.0.2.12", "--sensor", "a"],
    ["--since", at(5000), "--until", at(5400)],
    ["--unseen"],
    ["--unseen", "--sensor", "b", "--port", "40002"],
    ["--unseen", "--host", "198.51.100.7"],
    ["--unseen", "--host", "192.0.2.8/30", "--since", at(4000), "--until", at(6000)],
]


def fleet(seed, flows=150):
    """Tags are flows' own or one fixed one. Some events are lost, twice there, late, or under another key."""
    rng, logs = random.Random(seed), {"east": [], "west": [], "monitor": []}
    for router in ("east", "west"):
        logs[router].append((0, request(-1, host=router, expires=at(5000))))
    for _ in range(flows):
        router, first = rng.choice(["east", "west"]), rng.randrange(10_000) + rng.random()
        last, host, port = first + rng.choice([1, 20, 300]), rng.randrange(10, 14), rng.randrange(40000, 40004)
        address = {"src_ip": f"192.0.2.{host}"} if host < 13 else {"src_ip": "2001:db8::13", "dest_ip": "2001:db8::7"}
        tag = rng.choice([FIXED, f"0x{rng.getrandbits(32):08x}", f"0x{host:04x}{port:04x}"])
        flow = {
            "host": router,
            "src_port": port,
            "tag": tag,
            "key_id": rng.choice(["0123abcd"] * 5 + ["ffffffff"]),
            **address,
        }
        logs[router] += [(first, start(first + rng.choice([0] * 9 + [0.3]), **flow))] * rng.choice([0, *[1] * 12, 2])
        logs[router] += [(last + 60, end(first, last, max_dwell_seconds=0.1, **flow))] * rng.choice([0, *[1] * 30, 2])
        for sensor in rng.sample(["a", "b", "a"], rng.choice([0, 0, 1, 1, 2, 3])):
            offset, time = rng.choice([0, 0.012, 0.5, 100]), rng.choice([first + 1] * 4 + [last + 3.5, last + 500])
            seen = {
                "tag": rng.choice([tag] * 20 + ["0x00000001"]),
                "sensor": sensor,
                "src_port": rng.randrange(61000, 61003),
            }
            kind = rng.choice(["detection"] * 9 + ["bystander"])
            logs["monitor"].append((time, detection(time + offset, kind, clock_offset_seconds=offset, **seen)))
    for _ in range(flows // 3):
        _add_challenge(rng, logs)
    _add_health(rng, logs)
    return ["".join(line for _, line in sorted(lines)) for lines in logs.values()]


def _add_health(rng, logs):
    """One sensor dies and comes back with another key. The other looks for one hold, and stops early."""
    died = rng.randrange(2000, 6000)
    beats = run_of(died - 600, died, sensor="a") + run_of(died + 900, died + 1500, sensor="a", key_ids=["ffffffff"])
    beats += run_of(4500, 5500, stops=True, sensor="b", drops=rng.choice([0, 3]))
    logs["monitor"] += [(0, line) for line in beats.splitlines(True)]
    logs["monitor"] += [
        (time, undecoded(time, sensor="a")) for time in (rng.randrange(10_000), rng.randrange(4000, 6000))
    ]
    logs["east"] += [(died, gap(died, died + 99, host="east")), (60, heartbeat(60, host="east", daemon="embedder"))]


def _add_challenge(rng, logs):
    """Its tag may be one of the lattice's too. A host's end may show another of its flows than its start."""
    router, first, host = rng.choice(["east", "west"]), rng.randrange(10_000) + rng.random(), rng.randrange(10, 13)
    last, per = first + rng.choice([5, 30, 600]), rng.choice(["host", "host", "flow"])
    tag = rng.choice([FIXED, f"0x{host:04x}{40000:04x}", f"0x{rng.getrandbits(32):08x}"])
    code = {"tag": tag, "hold_seconds": rng.choice([0.4, 0.4, 1.5])}
    mark = {"host": router, "src_ip": f"192.0.2.{host}", "per": per, **code}
    other = rng.choice([{}, {"src_port": 9, "dest_ip": "198.51.100.9"}]) if per == "host" else {}
    logs[router] += [(first, challenge_start(first, **mark))] * rng.choice([0, *[1] * 12, 2])
    logs[router] += [(last + 60, challenge_end(first, last, **mark, **other))] * rng.choice([0, *[1] * 30, 2])
    for kind in rng.sample(["sighting", "sighting", "detection", "detection"], rng.randrange(4)):
        time, port = rng.choice([first + 4] * 4 + [last + 500]), rng.randrange(61000, 61003)
        group = rng.choice([{}, {}, {"connections": 2, "service_port": 53, "client_ports": [port, 61002]}])
        logs["monitor"].append((time, proof(time, kind, sensor=rng.choice("ab"), src_port=port, **code, **group)))
