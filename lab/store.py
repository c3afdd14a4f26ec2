"""Debian's ClickHouse on one of a lab's hosts."""

import json
import os
import tempfile
from pathlib import Path

from .host import Host, wait_for
from .network import ROOT, Lab

USER, PASSWORD = "analyst", "s3cret:with a colon"

_HTTP_PORT = 8123
_TIME_TO_START, _TIME_TO_LOAD = 120, 1800  # seconds
_CONFIG = """<yandex>
    <logger><console>true</console><level>warning</level></logger>
    <listen_host>{address}</listen_host><http_port>{port}</http_port><tcp_port>9000</tcp_port>
    <path>{folder}/data/</path><users_config>users.xml</users_config><mark_cache_size>268435456</mark_cache_size>
    <timezone>Asia/Tokyo</timezone>
</yandex>"""
_USERS = """<yandex>
    <profiles><default/></profiles><quotas><default/></quotas>
    <users><{user}>
        <password>{password}</password><networks><ip>::/0</ip></networks><profile>default</profile><quota>default</quota>
    </{user}></users>
</yandex>"""


class ClickHouse:
    """Its zone is not UTC, which must make no difference."""

    def __init__(self, lab: Lab, host: Host, address: str) -> None:
        self._lab, self._host = lab, host
        self._client = "clickhouse-client", "--host", address, "--user", USER, "--password", PASSWORD
        self.url = f"http://{address}:{_HTTP_PORT}"
        self.environment = {**os.environ, "CLICKHOUSE_USER": USER, "CLICKHOUSE_PASSWORD": PASSWORD}
        self._folder = folder = Path(tempfile.mkdtemp(prefix="clickhouse", dir=lab.folder))
        (folder / "config.xml").write_text(_CONFIG.format(address=address, port=_HTTP_PORT, folder=folder))
        (folder / "users.xml").write_text(_USERS.format(user=USER, password=PASSWORD))

    def start(self) -> "ClickHouse":
        with open(self._folder / "log", "a") as log:
            config = f"--config-file={self._folder}/config.xml"
            self.process = self._host.spawn("clickhouse-server", config, stdout=log, stderr=log, cwd=self._folder)
        wait_for(lambda: self.sql("SELECT 1", check=False), "ClickHouse to start", _TIME_TO_START)
        return self

    def sql(self, text: str, check: bool = True) -> str:
        return self._host.run(*self._client, "--multiquery", input=text, check=check).stdout.strip()

    def load(self, log: Path) -> None:
        """A whole log at once. Its lines must have no backslash or tab."""
        with open(log) as lines:
            query = "INSERT INTO ipdmark.events (event) FORMAT TabSeparated"
            self._host.run(*self._client, "--query", query, stdin=lines, timeout=_TIME_TO_LOAD)

    def insert(self, lines: list[str]) -> None:
        """As a shipper does."""
        rows = "\n".join(json.dumps({"event": line}) for line in lines)
        self._host.run(*self._client, "--query", "INSERT INTO ipdmark.events (event) FORMAT JSONEachRow", input=rows)

    def run_shipped(self, name: str) -> None:
        self.sql((ROOT / "configs" / name).read_text())

    def count(self) -> int:
        return int(self.sql("SELECT count() FROM ipdmark.events"))
