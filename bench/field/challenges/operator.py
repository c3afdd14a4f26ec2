"""A site's router and detector, as someone who challenges hosts uses them."""

import json
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ipdmark import Key
from lab import daemons
from lab.host import Host
from lab.site import Site
from lab.traffic import Recording

from ..run import Run
from ..verdict import Event

_GRACE = 30  # seconds for an application to start, beyond which and its limit a run's loads stop by themselves


class Operator:
    """The detector has the router's log, and otherwise its defaults. With `keep`, each run leaves a folder there."""

    def __init__(self, site: Site, watched: Host, hold: str, keep: Path | None) -> None:
        self._site, self._watched, self._hold, self._keep = site, watched, hold, keep
        self._embedder = daemons.embedder(site, [], None).start()
        self._detector = daemons.detector(site, None, host=watched, challenge=hold, expect_log=self._embedder.event_log)
        self._detector.giving_way().start()
        self._folders: dict[str, Path] = {}  # by key
        self.key_id = ""  # of the latest run

    @contextmanager
    def run(self, port: int, seed: int, limit: int, unmarked_source: str) -> Iterator[Run]:
        """It has a key of its own, and begins with nobody challenged."""
        self._rekey()
        self._site.reseed(seed)
        with ExitStack() as stack:
            if self._keep:
                recording = Recording(self._site, self._watched.lease(stack), "eth0", "ip", immediate=False)
                stack.callback(recording.path.rename, self._folders[self.key_id] / "far.pcap")
                stack.callback(recording.stop)
            run = stack.enter_context(Run(self._site, port, seed, limit + _GRACE, unmarked_source))
            stack.callback(run.stop_traffic)
            yield run

    def _rekey(self) -> None:
        key = Key.generate()
        self.key_id = key.id
        folder = self._folders[key.id] = self._site.folder / key.id
        folder.mkdir()
        key.save(folder / "key")
        self._embedder.settings["select"] = []
        for daemon in (self._embedder, self._detector):
            daemon.mark["key_file"] = folder / "key"
            daemon.reload()

    def challenge(self, source: str) -> None:
        self._embedder.settings["select"] = [{"name": "field", "source": source, "challenge": self._hold}]
        self._embedder.reload()

    def starts(self, key_id: str) -> list[Event]:
        return [event for event in self._embedder.events("mark_start") if event["mark_start"]["key_id"] == key_id]

    def findings(self, key_id: str) -> list[Event]:
        kinds = "sighting", "detection"
        return [event for kind in kinds for event in self._detector.events(kind) if event[kind]["key_id"] == key_id]

    def stop(self) -> None:
        """The logs are then whole."""
        self._embedder.stop()
        self._detector.stop()

    def save(self, key_id: str, facts: Mapping[str, object]) -> None:
        """Once stopped. The router's log has the site's other runs too, under other keys."""
        if not self._keep:
            return
        folder = self._folders[key_id]
        shutil.copy(self._embedder.event_log, folder / "router.jsonl")
        (folder / "found.jsonl").write_text("".join(f"{json.dumps(event)}\n" for event in self.findings(key_id)))
        (folder / "run.json").write_text(json.dumps({"hold": self._hold, **facts}, indent=2) + "\n")
        self._keep.mkdir(parents=True, exist_ok=True)
        shutil.copytree(folder, tempfile.mkdtemp(prefix="run-", dir=self._keep), dirs_exist_ok=True)
