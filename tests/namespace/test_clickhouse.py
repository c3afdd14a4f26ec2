"""Two routers' and a detector's events, stored in Debian's ClickHouse and asked for again. shipping.py ships some."""

import json
import shutil
import time

import pytest

from lab import daemons
from lab.host import wait_for
from lab.network import INSIDE, MONITOR, ROOT
from lab.store import PASSWORD, USER, ClickHouse
from lab.traffic import Stream
from tests.unit.fleet import QUESTIONS, fleet
from tests.unit.logs import start

REASON = 'ü \\ \t "tag": "0x00000001"'  # what a query might take for a field
DAY = 86400

pytestmark = pytest.mark.skipif(
    not shutil.which("clickhouse-server", path="/usr/sbin:/usr/bin"),
    reason="ClickHouse is missing; run: sudo scripts/test",
)


def trace(lab, store, *words, **options):
    options = {"env": store.environment, **options}
    return lab.monitor.run(daemons.BIN / "ipdmark", "trace", *words, **options)


def real_logs(lab):
    """Of one flow, which a second router takes over."""
    detector, logs = daemons.detector(lab, sensor="tap").start(), []
    for port in (5001, 5002):
        marker = daemons.embedder(lab, []).on_host_named(f"router{port}").start()
        marker.select("add", "--source", INSIDE[4], "--for", "1h", "--reason", REASON)
        stream = Stream(lab, port)
        wait_for(lambda port=port: detector.tags(port), "the tag")
        stream.finish()
        marker.stop()
        logs.append(marker.event_log)
        if port == 5001:
            lab.fail_over()
    detector.stop()
    return [*logs, detector.event_log]


def test_the_store_gives_the_findings_of_the_files(lab):
    store = ClickHouse(lab, lab.monitor, MONITOR[4])
    files = real_logs(lab)
    for log, text in zip(files, fleet(seed=1), strict=True):
        log.write_text(log.read_text() + text)
    done = trace(lab, store, "--clickhouse", store.url, check=False)
    address = store.url.removeprefix("http://")
    assert done.returncode == 1
    assert done.stderr == f"error: no answer from ClickHouse at {address}: Connection refused\n"

    store.start()
    assert "doesn't exist" in trace(lab, store, "--clickhouse", store.url, check=False).stderr
    store.sql((ROOT / "tests/v2/clickhouse-schema.sql").read_text())  # as released, and brought up to date midway
    for log in files:
        store.insert(log.read_text().split("\n")[:-1])
        store.run_shipped("clickhouse-schema.sql")

    for question in [*QUESTIONS, ["--host", INSIDE[4]]]:
        found = trace(lab, store, "--clickhouse", store.url, "--json", *question)
        filed = trace(lab, store, *files, "--json", *question)
        assert (found.stdout, found.stderr) == (filed.stdout, filed.stderr), question
        assert json.loads(found.stdout), question
    assert {each["origins"][0]["request"]["reason"] for each in json.loads(found.stdout)} == {REASON}

    (credentials := lab.folder / "credentials").touch(0o600)
    for secret, status in ((f"{USER}:{PASSWORD}\r\n", 0), (f"{USER}:not-{PASSWORD}", 1)):
        credentials.write_text(secret)
        done = trace(lab, store, "--clickhouse", store.url, "--credentials", credentials, env={"PATH": ""}, check=False)
        assert (done.returncode, done.stderr.count("\n")) == (status, status) and PASSWORD not in done.stderr
    assert "refused" in done.stderr and "password" in done.stderr


def test_retention_drops_only_old_events(lab):
    store = ClickHouse(lab, lab.monitor, MONITOR[4]).start()
    store.run_shipped("clickhouse-schema.sql")
    stamps = (time.strftime("%FT%T+0000", time.gmtime(time.time() - days * DAY)) for days in (91, 89))
    store.insert([start(0, timestamp=stamp, tag=f"0x{number:08x}") for number, stamp in enumerate(stamps)])
    assert store.count() == 2
    store.run_shipped("clickhouse-retention.sql")
    wait_for(lambda: store.sql("SELECT tag FROM ipdmark.events") == "1", "the old event to go")
