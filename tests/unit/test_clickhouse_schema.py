"""The table takes any line, on a current ClickHouse, which is stricter than Debian's."""

import ipaddress
import json
import random
from pathlib import Path

import pytest

from tests.unit.logs import start
from tests.unit.odd_lines import NO_ADDRESSES, ODD_LINES

ROOT = Path(__file__).parents[2]
SHIPPED, RELEASED = ((ROOT / folder / "clickhouse-schema.sql").read_text() for folder in ("configs", "tests/v2"))


@pytest.fixture
def session(tmp_path):
    chdb = pytest.importorskip("chdb.session", reason="chdb is not installed; it comes with the dev extra")
    with chdb.Session(str(tmp_path / "store")) as session:
        yield session


def insert(session, lines):
    rows = " ".join(json.dumps({"event": line}) for line in lines)
    session.query(f"INSERT INTO ipdmark.events (event) FORMAT JSONEachRow {rows}")


def stored(session):
    """Each event's two addresses."""
    rows = session.query("SELECT event, hex(src) AS a, hex(dest) AS b FROM ipdmark.events", "JSONEachRow").bytes()
    return {row["event"]: (int(row["a"], 16), int(row["b"], 16)) for row in map(json.loads, rows.splitlines())}


def test_the_schema_mends_a_released_table_and_keeps_its_events(session):
    session.query(RELEASED)
    insert(session, [start(0)])
    before = stored(session)
    with pytest.raises(RuntimeError, match="Invalid IPv6"):
        insert(session, ODD_LINES)
    for _ in range(2):
        session.query(SHIPPED)
    insert(session, ODD_LINES)
    assert stored(session).keys() == {start(0), *ODD_LINES} and stored(session)[start(0)] == before[start(0)]


def test_every_address_is_read_and_anything_else_is_none(session):
    rng, numbers = random.Random(1), dict.fromkeys(NO_ADDRESSES, 0)
    for _ in range(1000):
        six = ipaddress.IPv6Address(b"".join(rng.choice([bytes(2), rng.randbytes(2)]) for _ in range(8)))
        four = ipaddress.IPv4Address(rng.randbytes(4))
        numbers |= {str(six): int(six)} | dict.fromkeys([str(four), f"::ffff:{four}"], 0xFFFF << 32 | int(four))
    pieces = ":", ":", "::", ".", "0", "1", "255", "256", "ffff"
    noise = {"".join(rng.choices(pieces, k=rng.randrange(1, 18))) for _ in range(5000)}
    session.query(SHIPPED)
    insert(session, [start(0, src_ip=text, dest_ip=text) for text in {*numbers, *noise}])
    found = stored(session)
    for text, number in numbers.items():
        assert found[start(0, src_ip=text, dest_ip=text)] == (number, number), text
