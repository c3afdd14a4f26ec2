"""Seeded fuzzing of the readers of text. Each gives a result or the project's own error, and nothing else.

IPDMARK_FUZZ_RUNS and IPDMARK_FUZZ_SEED work as in test_fuzz.py, with fewer runs.
"""

import json
import random
import re
import tomllib
from pathlib import Path

import pytest

from ipdmark import Error
from ipdmark._config.load import as_toml, validate
from ipdmark._files.source import Source
from ipdmark._plan.inputs import read_delays, read_flows
from ipdmark._plan.route import route_of
from ipdmark._trace.answer import investigate
from ipdmark._trace.digest import Digest
from ipdmark._trace.page import page
from ipdmark._trace.question import Question
from ipdmark._trace.records import Listing
from ipdmark._trace.spool import Sorter, Spool
from ipdmark._trace.table import Table
from ipdmark.detector import _setup
from tests.fuzz.test_fuzz import ROOT, RUNS, SEED
from tests.unit import logs
from tests.unit.test_plan_inputs import WITH_LOSS

pytestmark = pytest.mark.usefixtures("in_tmp_path")

SLOWER = 200  # so many times fewer runs than the C parsers get
TOKEN = re.compile(rb'"[^"\n]*"|[\w.:+-]+|\s|.', re.DOTALL)
TEXTS = "", " ", "-", "\\u0000", "\\ud800", "::", "fe80::1%a", "0s", "1e9h", "-1ms", "0xffffffff"
AWKWARD = [
    *("0", "-1", "-0.0", "1e308", "1e-320", "1e999", "nan", "inf", "NaN", "4294967296", "9" * 20, "0x" + "f" * 5000),
    *("0x10", "1,5", "1.2.3", "١٢", "²", "true", "null", "[]", "{}", "[[]]", "[1,2]", "[{}]"),
    *("1979-05-27T07:32:00", "0001-01-01T00:00:00+2359", "9999-12-31T23:59:59-2359"),
    *(f'"{text}"' for text in TEXTS),
    *('"', "\n", "\r", "\t", "\0", "\x1b[2J", "\ufeff", ",", ";", "#", "9" * 5000, "[" * 2000),
]


def mutated(rng, seeds):
    tokens = TOKEN.findall(rng.choice(seeds))
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, kind = rng.randrange(len(tokens)), rng.randrange(8)
        if kind < 4:  # half of the time, a number or a string becomes an awkward one
            values = [n for n, token in enumerate(tokens) if token[:1].isdigit() or token[:1] == b'"']
            tokens[rng.choice(values or [at])] = rng.choice(AWKWARD).encode()
        elif kind == 4:  # a token of any seed
            tokens[at] = rng.choice(TOKEN.findall(rng.choice(seeds)))
        elif kind == 5:  # noise
            tokens[at] = rng.randbytes(rng.randrange(3))
        elif kind == 6:  # a stretch twice
            tokens[at:at] = tokens[at : at + rng.randrange(40)]
        else:  # a stretch left out
            del tokens[at + 1 : at + rng.randrange(40)]
    return b"".join(tokens)


def config_seeds():
    shipped = re.sub(r"\s*#.*", "", (ROOT / "configs/ipdmark.toml").read_text())
    detector = """
        [mark]
        key_file = "key"
        step = ["16ms", "96ms"]
        [detector]
        interface = ["eth0", "eth1"]
        tunnel_ports = ["vxlan=1"]
        expect = [1, "0x2"]
        false_alarm = 1e-9
        window = "2s"
        metrics = "[::1]:9"
        [[detector.also]]
        key_file = "old"
        step = "12ms"
        [[embedder.select]]
        name = "a"
        source = ["192.0.2.0/24"]
        destination_port = "1-2"
        mark_for = "4s"
        rest_for = "36s"
    """
    return [shipped, re.sub(r"(?m)^ +", "", detector)]


def read_config():
    config = _setup.read_config("input", {})
    for daemon in ("embedder", "detector"):
        printed = validate(tomllib.loads(as_toml(config, daemon)), "what --check prints")
        assert getattr(printed, daemon) == getattr(config, daemon)


def log_seeds():
    tunnel = '"vlan": [5], "tunnel": {"type": "GRE", "src_ip": "::1", "dest_ip": "::2", "id": 1}, "proto"'
    seen = logs.detection(5, symbols=9, symbol_errors=1, cautions=["unconfirmed"]).replace('"proto"', tunnel)
    ended = logs.end(0, 9, ladder_seconds=[0.012, 0.1], max_dwell_seconds=0.1)
    proofs = logs.proof(4, "sighting") + logs.proof(5, connections=2, service_port=53, client_ports=[1, 2])
    return [
        logs.heartbeat(60) + logs.heartbeat(200, holds_seconds=[]) + logs.gap(1, 5) + logs.start(0, key_id="ff"),
        f"[{logs.start(0)},{seen}]",
        logs.request(-1) + logs.start(0) + seen,
        "x ipdmark[1]: " + ended + seen + logs.detection(6, "bystander"),
        logs.challenge_start(0) + logs.challenge_end(0, 9) + logs.challenge_start(1, per="flow") + proofs,
    ]


def read_log():
    listing, table, digest = Listing(Sorter(Spool()), with_coverage=True), Table(Sorter(Spool()), True), Digest()
    listeners = listing.add, table.add, digest.add
    answer = investigate([Source("input", hashed=True)], Question(), logs.T0, listeners, lambda _: None)
    json.dumps(json.loads("".join(listing.texts(answer))), allow_nan=False)
    assert all(line.isprintable() for line in "".join(table.texts(answer)).split("\n"))
    page(answer, digest, logs.T0).encode()


def delay_seeds():
    trip = '{"delay": {"send": 1%d000, "rtt": 2}, "timestamps": {"client": {"send": {"wall": %d000000}}}}'
    return [
        "time_s,rtt (ms)\n" + "".join(f"{n}.5,2{n % 3}.25\n" for n in range(24)),
        "Time;Delay\ns;us\n" + "".join(f"2027-01-15 08:00:{n:02};1.2{n % 3}0,5\n" for n in range(24)),
        "".join(f"[1800000{n:03}.1] 64 bytes from ::1: icmp_seq={n} ttl=64 time=1.{n} ms\n" for n in range(24)),
        *(text for text in WITH_LOSS.values() if isinstance(text, str)),
        WITH_LOSS["powershell 7 as a table"].decode("utf-16"),
        '{"round_trips": [' + ", ".join(trip % (n, n) for n in range(1, 24)) + "]}",
    ]


def read_path():
    delays = read_delays("input", lambda _: None)
    route_of(None, delays.delays, delays.times, delays.loss if len(delays.delays) else 0)


def time_seeds():
    return [
        "flow,time_s\na,0.1\nb,0.2\na,0.35\n",
        '"No."\t"Time"\t"Source"\n"1"\t"1800000000.5"\t"::1"\n"2"\t"1800000001,5"\t"::1"\n',
        "# title\n1800000000000\n1800000000020\n",
    ]


def read_times():
    for times in read_flows(["input"], lambda _: None).values():
        assert times[0] == 0 and (times[1:] >= times[:-1]).all()


@pytest.mark.parametrize(
    ("seeds", "read"),
    [(config_seeds, read_config), (log_seeds, read_log), (delay_seeds, read_path), (time_seeds, read_times)],
)
def test_a_reader_survives(seeds, read):
    rng, texts, outcomes = random.Random(SEED), [seed.encode() for seed in seeds()], set()
    for _ in range(int(RUNS) // SLOWER):
        Path("input").write_bytes(content := mutated(rng, texts))
        try:
            read()
            outcomes.add("read")
        except Error:
            outcomes.add("refused")
        except Exception as fault:
            raise AssertionError(f"{fault!r} on {content[:2000]!r}") from fault
    assert outcomes == {"read", "refused"}
