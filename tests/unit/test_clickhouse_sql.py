"""The shipped schema and `trace`'s queries on a current ClickHouse, which chdb embeds. Debian's is an old one."""

import http.server
import json
import re
import socket
import ssl
import subprocess
import threading
import time
from pathlib import Path

import pytest

from ipdmark import Error
from ipdmark._trace.clickhouse import Store
from tests.unit.commands import trace
from tests.unit.fleet import QUESTIONS, fleet
from tests.unit.logs import challenge_end, challenge_start, detection, end, request, start
from tests.unit.test_trace_capture import MARK, capture

CONFIGS = Path(__file__).parents[2] / "configs"

pytestmark = pytest.mark.usefixtures("in_tmp_path")


@pytest.fixture
def session(tmp_path):
    chdb = pytest.importorskip("chdb.session", reason="chdb is not installed; it comes with the dev extra")
    with chdb.Session(str(tmp_path / "store")) as session:
        session.query((CONFIGS / "clickhouse-schema.sql").read_text())
        session.query("USE ipdmark")
        yield session


def insert(session, lines):
    rows = " ".join(json.dumps({"event": line}) for line in lines)
    session.query(f"INSERT INTO ipdmark.events (event) FORMAT JSONEachRow {rows}")


@pytest.mark.parametrize("seed", range(4))
def test_the_store_gives_the_findings_of_the_files_from_fewer_events(session, seed, monkeypatch):
    def answer(_, sql):
        yield (sent := session.query(sql, "TabSeparatedRaw").bytes())
        many = rb'"(bystander|heartbeat)":'  # for the few flows here
        counts.append(sum(not re.search(many, line) for line in set(sent.splitlines())))

    logs, counts = fleet(seed), []
    lines = "".join(logs).splitlines()
    insert(session, [*lines, "info: not an event", '{"event_type": "summary"}', '{"src_ip": "192.0.'])
    monkeypatch.setattr(Store, "answer", answer)
    for question in QUESTIONS:
        from_store = trace(options=["--json", "--coverage", "--clickhouse", "localhost", *question])
        assert from_store == trace(*logs, options=["--json", "--coverage", *question])
    assert from_store[0]["coverage"]["cautions"] and from_store[0]["coverage"]["undecoded"]
    own = next(each["tag"] for each in trace(*logs)[0] if each["origins"] and each["tag"][2:5] not in ("000", "c0f"))
    trace(options=["--json", "--clickhouse", "localhost", "--tag", own])
    assert counts[-1] <= 10 and counts[0] < len(lines)


def test_the_store_is_asked_for_a_community_id(session, monkeypatch):
    wanted = "1:" + "a/+" * 9 + "="
    insert(session, [start(0), detection(5, community_id=wanted), detection(5, tag="0x00000002")])
    monkeypatch.setattr(Store, "answer", lambda _, sql: (each for each in [session.query(sql).bytes()]))
    (found,), _ = trace(options=["--json", "--clickhouse", "localhost", "--community-id", wanted])
    assert found["status"] == "attributed"


def test_a_case_is_stored_and_its_marks_are_known_for_a_cases(session, monkeypatch):
    asked = request(0, case="c1", origin="203.0.113.9", select={"source": ["192.0.2.0/24"], "per": "host"})
    log = asked + challenge_start(1, case="c1") + challenge_end(1, 9, case="c1")
    insert(session, log.splitlines())
    monkeypatch.setattr(Store, "answer", lambda _, sql: [session.query(sql, "TabSeparatedRaw").bytes()])
    findings, warnings = trace(options=["--json", "--clickhouse", "localhost", "--unseen"])
    assert not findings and "left out 1 mark of case c1" in warnings


def test_a_capture_is_traced_with_the_stores_marks(session, key, key_file, monkeypatch):
    mark = {**MARK, "key_id": key.id}
    insert(session, [start(0, **mark), end(0, 30, **mark), end(400, 500, **mark, src_ip="192.0.2.66")])
    monkeypatch.setattr(Store, "answer", lambda _, sql: (each for each in [session.query(sql).bytes()]))
    capture(key, ahead=420)
    options = "--capture", "complaint.pcap", "--keys", str(key_file), "--clickhouse", "localhost", "--json"
    (found,), _ = trace(options=options)
    assert [origin["src_ip"] for origin in found["origins"]] == ["192.0.2.10"]


def test_https_is_spoken_only_to_a_store_that_is_trusted(monkeypatch):
    class Answer(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.wfile.write(f"HTTP/1.0 200 OK\r\n\r\n{start(0)}{detection(5)}".encode())

    subject = "-subj", "/CN=store", "-addext", "subjectAltName=IP:127.0.0.1"
    made = "-newkey", "rsa:2048", "-nodes", "-keyout", "tls.key", "-out", "tls.crt"
    subprocess.run(["openssl", "req", "-x509", *subject, *made], check=True, capture_output=True)
    (context := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain("tls.crt", "tls.key")
    with http.server.HTTPServer(("127.0.0.1", 0), Answer) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        options = "--json", "--clickhouse", f"https://127.0.0.1:{server.server_port}"
        with pytest.raises(Error, match="certificate verify failed"):
            trace(options=options)
        monkeypatch.setenv("SSL_CERT_FILE", "tls.crt")
        assert trace(options=options)[0][0]["status"] == "attributed"
        server.shutdown()


@pytest.mark.parametrize("statement", [r"^ALTER TABLE .*", r"ALTER TABLE .* TTL .*"])
def test_either_retention_drops_only_old_events(session, statement):
    stamps = (time.strftime("%FT%T+0000", time.gmtime(time.time() - days * 86400)) for days in (91, 89))
    insert(session, [start(0, timestamp=stamp, tag=f"0x{number:08x}") for number, stamp in enumerate(stamps)])
    session.query("SET mutations_sync = 1")
    session.query(re.search(statement, (CONFIGS / "clickhouse-retention.sql").read_text(), re.MULTILINE)[0])
    assert session.query("SELECT tag FROM events").bytes() == b"1\n"


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nab", "broke off its answer"),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\nab", "broke off its answer"),
        (b"HTTP/1.1 302 Found\r\nLocation: /elsewhere\r\nContent-Length: 0\r\n\r\n", "refused: HTTP 302 Found"),
        (b"\x02\x00binary\n", "does not answer in HTTP"),
    ],
)
def test_an_answer_that_is_not_whole_is_an_error(reply, cause):
    def serve():
        with server.accept()[0] as client:
            client.recv(65536)
            client.sendall(reply)

    with socket.create_server(("127.0.0.1", 0)) as server:
        (thread := threading.Thread(target=serve)).start()
        with pytest.raises(Error, match=cause):
            trace(options=["--clickhouse", f"127.0.0.1:{server.getsockname()[1]}"])
        thread.join()
