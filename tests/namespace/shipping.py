"""The stages of test_systemd.py in which events reach ClickHouse, by the very commands of docs/deploying.md."""

import gzip
import http.server
import json
import re
import textwrap
import threading
from collections import Counter

from lab.host import wait_for
from lab.network import INSIDE, ROOT
from tests.namespace.router import BOTH, EVENT_LOG, UNITS
from tests.unit.logs import start
from tests.unit.odd_lines import ODD_LINES

STORE = "store.example.org"
SHIPPERS_CONFIG = "etc/syslog-ng/conf.d/ipdmark.conf"
EMBEDDERS_LOG = "var/log/ipdmark-embedder/events.jsonl"
REASON = 'ü \\ \t "tag": "0x00000001"'  # what a shipper might mangle
DAC = 0b110  # the capabilities that override a file's permissions
BACKLOG = 12_000  # events: more than syslog-ng would read ahead with no buffer on disk
# Every answer for which syslog-ng 3.38 would drop a batch, one that it does not know, and some that are common.
REFUSALS = 304, 410, 416, 422, 424, 425, 428, 451, 504, 508, 600, 302, 401, 413, 500, 503
TRIES = 4  # one more than syslog-ng makes by itself
_AS_A_USER = r"""
sudo() { "$@"; }
sudoedit() { sed -i "s/password(\"/&$(cat shipper.password)/" "$1"; }
set -o pipefail; cd /root
"""


def follow_the_guide(host, step):
    """Only apt is let online."""
    section = (ROOT / "docs/deploying.md").read_text().partition("## Ship events to ClickHouse")[2]
    script = textwrap.dedent(re.search(rf"(?s)\n{step}\. .*?```sh\n(.*?) *```", section)[1])
    if installing := re.match("sudo apt-get (.*)\n", script):
        host.apt(installing[1])
        script = script[installing.end() :]
    return host.run(_AS_A_USER + script)


def sets_up_the_store(store, address):
    follow_the_guide(store, 1)
    listening = store.host.run("ss", "-Hltn").stdout
    assert set(re.findall(r"(?:0\.0\.0\.0|\*|\[::\]):(\d+)", listening)) <= {"22", "8443"}
    for user in ("default", "readonly"):
        unknown = store.run(f"cd /; HOME=/ clickhouse-client --user {user} --query 'SELECT 1'", check=False)
        assert re.search("Password required|Unknown user", unknown.stderr)

    def ask(user, path, query, *options):
        secret = (store.root / f"root/{user}.password").read_text()
        way = "--noproxy", "*", "--cacert", store.root / "root/store.crt", "--resolve", f"{STORE}:8443:{address}"
        request = "--user", f"{user}:{secret}", "--data-binary", query, *options, f"https://{STORE}:8443{path}"
        return store.lab.inside.run("curl", "--silent", "--show-error", *way, *request).stdout

    row, count = '{"event": "one"}', "SELECT count() FROM ipdmark.events"
    assert (ask("shipper", "/insert", row), ask("analyst", "/", count)) == ("", "1\n")
    for user, path in (("shipper", "/"), ("default", "/"), ("default", "/insert"), ("analyst", "/insert")):
        assert "not allowed to connect" in ask(user, path, row), (user, path)
    for query in (count, "DROP TABLE ipdmark.events"):
        assert "Cannot parse input" in ask("shipper", "/insert", query)
    assert ask("shipper", "/insert?query=SELECT+count()+FROM+ipdmark.events", "") == ""
    for query in (f"INSERT INTO ipdmark.events (event) FORMAT JSONEachRow {row}", "DROP TABLE ipdmark.events"):
        assert "readonly mode" in ask("analyst", "/", query)
    assert "readonly mode" in ask("analyst", "/?readonly=0", count)
    assert ask("analyst", "/", count) == "1\n"


def starts_shipping(router, store, address):
    """The folders begin as an older release left them."""
    for name in ("store.crt", "shipper.password", "analyst.password"):
        (router.root / "root" / name).write_bytes((store.root / "root" / name).read_bytes())
    router.configure(events=f"/{EMBEDDERS_LOG}")
    router.run(f"echo {address} {STORE} >>/etc/hosts; rm -f /{EVENT_LOG}.1; chmod 750 /var/log/ipdmark-*/")
    router.run(f"systemctl restart {BOTH}")
    follow_the_guide(router, 3)
    status = router.run(f"cat /proc/{router.show('syslog-ng', 'MainPID')}/status").stdout
    assert not int(re.search(r"CapEff:\t(\w+)", status)[1], 16) & DAC, "it must be as weak as on a real host"
    assert "Permission denied" in router.run(f"runuser -u nobody stat /{EVENT_LOG}", check=False).stderr


def outlasts_every_refusal(router):
    """One copy of the destination for each answer, so that they all wait at once."""
    tries, received = Counter(), {}

    class Refusing(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            status, body = int(self.path[1:]), self.rfile.read(int(self.headers["Content-Length"]))
            tries[status] += 1
            if tries[status] > TRIES:
                received[status] = json.loads(body)["event"]
            self.wfile.write(f"HTTP/1.0 {200 if status in received else status} X\r\n\r\n".encode())

    with router.host.entered():
        server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Refusing)
    shipped = re.search(r"(?s)\ndestination .*", (router.root / SHIPPERS_CONFIG).read_text())[0]
    shipped = shipped.replace("time-reopen(5)", "time-reopen(1)").replace("batch-timeout(1000)", "batch-timeout(10)")
    config = 'source one_event { file("/root/one" flags(no-parse)); };'
    for status in REFUSALS:
        copy = re.sub('https://[^"]*', f"http://127.0.0.1:{server.server_port}/{status}", shipped)
        config += copy.replace("ipdmark_clickhouse", f"refused{status}").replace("ipdmark_events", "one_event")
    (extra := router.root / "etc/syslog-ng/conf.d/refused.conf").write_text(config)
    with server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            router.run("echo kept >/root/one; systemctl restart syslog-ng")
            wait_for(lambda: len(received) == len(REFUSALS), "every batch to be sent until it is taken")
        finally:
            server.shutdown()
            print("tries:", tries)
    assert set(received.values()) == {"kept"}
    extra.unlink()
    router.run("systemctl restart syslog-ng")


def _logged(router):
    """Every line, of the rotated logs too."""
    files = [path for unit in UNITS for path in (router.root / "var/log" / unit).glob("events.jsonl*")]
    texts = ((gzip.decompress if path.suffix == ".gz" else bytes)(path.read_bytes()) for path in files)
    return {line for text in texts for line in text.decode(errors="backslashreplace").split("\n")[:-1] if line}


def _has_read_all(router):
    """syslog-ng, of the embedder's log."""
    descriptor = "$(find fd -lname '*embedder/events.jsonl' -printf %f)"
    state = router.run(f"cd /proc/{router.show('syslog-ng', 'MainPID')}; cat fdinfo/{descriptor}", check=False).stdout
    return f"pos:\t{(router.root / EMBEDDERS_LOG).stat().st_size}\n" in state


def loses_nothing_to_rotations(router, store):
    """Each is a whole run of logrotate, in which Debian's own rules reload syslog-ng."""

    def append(data):
        with open(router.root / EMBEDDERS_LOG, "ab") as log:
            log.write(data)

    def rotate(number):
        """syslog-ng is half a second behind, as on a busy host."""
        shipper = router.show("syslog-ng", "MainPID")
        router.run(f"""
            kill -STOP {shipper}
            echo last of {number} | tee -a /{EMBEDDERS_LOG} /{EVENT_LOG} /var/log/syslog
            (while grep -qs 'last of' /{EVENT_LOG}; do sleep 0.02; done; sleep 0.5; kill -CONT {shipper}) &
            logrotate --force /etc/logrotate.conf
        """)
        router.run(f"systemctl kill --kill-who main --signal HUP {BOTH}")  # at which each logs a heartbeat
        for log in (router.root / EMBEDDERS_LOG, router.root / EVENT_LOG):
            wait_for(lambda log=log: log.exists() and log.stat().st_size, "a new log")

    def is_all_stored():
        rows = store.run("clickhouse-client --query 'SELECT DISTINCT event FROM ipdmark.events FORMAT JSONEachRow'")
        return lines <= {json.loads(row)["event"] for row in rows.stdout.split("\n")[:-1]}

    stream = router.stream()
    append("".join([*ODD_LINES, start(0, reason=REASON), start(1, reason="long " * 20_000)]).encode() + b"\xff\n")
    rotate(1)
    router.detection(stream)
    assert stream.finish().intact

    store.run("systemctl stop nginx")
    append("".join(start(time) for time in range(BACKLOG)).encode())
    wait_for(lambda: _has_read_all(router), "syslog-ng to read on while the store is down")
    rotate(2)
    router.run("systemctl restart syslog-ng")
    store.run("systemctl start nginx")
    rotate(3)

    lines = _logged(router)
    assert len(lines) > BACKLOG and (router.root / f"{EVENT_LOG}.3.gz").exists()
    wait_for(is_all_stored, "every line of the logs to be stored", 60)
    assert router.journal("syslog-ng").count("Reloaded") >= 3
    assert INSIDE[4] in follow_the_guide(router, 4).stdout
    router.run("systemctl stop syslog-ng")
    store.run("systemctl stop --no-block nginx clickhouse-server")
