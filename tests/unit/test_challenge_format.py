"""Format version 2. The files in tests/v2 stand for what users have stored: never change them."""

import hashlib
import json
import shutil
import struct
from pathlib import Path

import numpy as np

from ipdmark import Challenge, Key, embed
from ipdmark._mark.challenge.gates import Gates
from tests.unit.commands import events_of, run

V2 = Path(__file__).parent.parent / "v2"
VECTORS = json.loads((V2 / "vectors.json").read_text())
SECRET, HOLD, TAG = bytes.fromhex(VECTORS["key"]), VECTORS["hold_ns"], int(VECTORS["tag"], 16)


def gates_by_the_manual(block):
    guard, length = HOLD // 3, 256 * HOLD
    stream = hashlib.shake_256(SECRET + b"ipdmark/2/gates\0" + struct.pack("<qqI", HOLD, block, TAG)).digest(8192)
    gates, draws = [block * length], struct.iter_unpack("<Q", stream)
    while gates[-1] < (block + 1) * length - HOLD:
        gates.append(gates[-1] + guard + next(draws)[0] % (HOLD - guard))
    return [*gates[:-1], min(gates[-1], (block + 1) * length - guard)]


def test_gates_match_the_vectors_and_the_manual():
    """They cross a block's end, whose last gate was moved."""
    wanted, gates = VECTORS["gates_ns"], Gates(Key(SECRET), TAG, HOLD)
    found = gates.around(wanted[0], wanted[-1])
    assert (found[1:].tolist(), gates.are_drawn(found)[1:].tolist()) == (wanted, VECTORS["bet_on"])
    block = wanted[0] // (256 * HOLD)
    by_manual = gates_by_the_manual(block) + gates_by_the_manual(block + 1)
    assert [gate for gate in by_manual if wanted[0] <= gate <= wanted[-1]] == wanted


def test_releases_match_the_vectors():
    arrivals = np.concatenate([[each["time_ns"]] * each["packets"] for each in VECTORS["arrivals"]])
    releases = embed(arrivals, Key(SECRET), TAG, Challenge(HOLD)).releases
    assert all(releases[each["packet"]] == each["time_ns"] for each in VECTORS["releases"])


def test_a_stored_config_capture_and_logs_still_open(tmp_path):
    shutil.copytree(V2, tmp_path, dirs_exist_ok=True)
    Key(SECRET).save(tmp_path / "key")
    config = tmp_path / "ipdmark.toml"
    for daemon in ("embedder", "detector"):
        assert VECTORS["key_id"] in run(f"ipdmark-{daemon}", "--config", config, "--check").stdout
    done = run("ipdmark-detector", "--config", config, "--read", V2 / "held.pcap.gz")
    assert [event["detection"]["tag"] for event in events_of(done, "detection")] == [VECTORS["tag"]]
    (answer,) = json.loads(run("ipdmark", "trace", "--json", V2 / "router.jsonl", V2 / "monitor.jsonl").stdout)
    assert (answer["status"], answer["scheme"]) == ("attributed", "challenge")
    assert answer["origins"][0]["src_ip"] == "192.0.2.2"
