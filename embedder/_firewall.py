"""Puts our rules in the kernel, puts them back when something removes them, and takes them out."""

import os
import re
import shutil
import struct
import subprocess
import threading
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ipdmark._config.schema import Embedder
from ipdmark._daemon.outlet import log
from ipdmark._errors import Error

from . import _queue
from ._chains import HOOKS, PREFIX, TABLE, chain, rules

TOOLS = {4: "iptables", 6: "ip6tables"}
_SECONDS = 1.0  # between checks
_SKIPS = 15  # checks in a row that may trust the ruleset's generation, and not run iptables
_GET_GENERATION = 10 << 8 | 16
_OURS = re.compile(rf"(?::|-A |-A \w+ .*-j )({PREFIX}(\d+)-\d+)(?: |$)")
_COUNTERS = re.compile(r"^\[(\d+):\d+\] | \[\d+:\d+\]$")
_TRACKING = re.compile(r"-m (conntrack|state|connmark)|-j (MASQUERADE|SNAT|DNAT|REDIRECT|NETMAP|CONNMARK)")


def _run(tool: str, *arguments: str, text: str = "") -> str:
    if not (path := shutil.which(tool) or shutil.which(tool, path="/usr/sbin:/sbin")):
        raise Error(f"{tool} is not installed; install iptables, or set manage_firewall = false")
    try:
        # In a session of its own, so that a Ctrl-C meant for us does not cut a change short.
        done = subprocess.run(
            [path, *arguments],
            input=text,
            capture_output=True,
            errors="replace",
            timeout=30,
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise Error(f"{tool} did not run: {error}") from None
    if done.returncode:
        said = " ".join(done.stderr.split())
        if "Permission denied" in said:
            raise Error(f"{tool} failed ({said}); its legacy backend needs CAP_NET_RAW too, see docs/deploying.md")
        raise Error(f"{tool} failed ({said}); the kernel needs the {TABLE} table and the module xt_NFQUEUE")
    return done.stdout


def _versions() -> list[int]:
    return [4, 6] if os.path.exists("/proc/net/if_inet6") else [4]


def _saved(version: int) -> list[str]:
    return _run(f"{TOOLS[version]}-save", "-c", "-t", TABLE).splitlines()


def _replace(version: int, saved: list[str], old: Callable[[int], bool], new: list[str]) -> None:
    """Swaps the rules of the `old` queues for `new` ones in one transaction, so no packet sees neither."""
    chains, jumps = [], []
    for line in (_COUNTERS.sub("", line) for line in saved):
        if (ours := _OURS.match(line)) and old(int(ours[2])):
            chains += [ours[1]] if line[0] == ":" else []
            jumps += ["-D" + line[2:]] if line.split()[1] in HOOKS else []
    unused = [name for name in chains if f":{name} - [0:0]" not in new]
    lines = [*(f":{name} - [0:0]" for name in unused), *new, *jumps, *(f"-X {name}" for name in unused)]
    if lines:
        _run(
            f"{TOOLS[version]}-restore",
            "--noflush",
            "--wait",
            text="\n".join([f"*{TABLE}", *lines, "COMMIT\n"]),
        )


def remove_stale() -> None:
    """Removes the rules of every queue that nobody serves. A running embedder keeps its own."""
    for version in _versions():
        _replace(version, _saved(version), _queue.is_free, [])


def _generation() -> bytes | None:
    """A number that nf_tables changes with every change of its rules."""
    with suppress(OSError), _queue.open_netlink() as channel:
        channel.send(struct.pack("=IHHII4x", 20, _GET_GENERATION, 1, 0, 0))
        answer = channel.recv(4096)
        return answer[24:28] if _queue.error_of(answer) is None else None
    return None


def _has_connections() -> bool:
    with suppress(OSError):
        return int(Path("/proc/sys/net/netfilter/nf_conntrack_count").read_text()) > 0
    return False


def is_tracking() -> bool:
    """Whether conntrack is in use: it has entries, or rules that will make some."""
    with suppress(Error):
        return _has_connections() or any(_TRACKING.search(_run(f"{TOOLS[each]}-save")) for each in _versions())
    return False


class Firewall:
    def __init__(self, settings: Embedder) -> None:
        self.present, self.repairs, self.failures = False, 0, 0
        self._settings, self._tracking = settings, is_tracking()
        self._nft, self._skips = "nf_tables" in _run(TOOLS[4], "--version"), 0
        self._generation: bytes | None = None
        self._expected: dict[int, list[str]] = {}
        self._guarded: dict[int, Counter[str]] = {version: Counter() for version in TOOLS}
        self._guarded_before: Counter[str] = Counter()
        self.guarded: Counter[str] = Counter()  # by selector, packets that passed as a connection's first
        self._lock, self._removed = threading.Lock(), threading.Event()

    def install(self, settings: Embedder) -> None:
        with self._lock:
            old = self._settings
            try:
                self._install(settings)
            except Error:
                if self.present:
                    self._install(old)
                raise

    def recount(self) -> None:
        """Has the next check bring `guarded` up to date."""
        self._skips = _SKIPS

    def watch(self) -> None:
        threading.Thread(target=self._watch, name="firewall", daemon=True).start()

    def remove(self) -> None:
        with self._lock:
            self._removed.set()
            for version in _versions():
                _replace(version, _saved(version), self._settings.queue.__eq__, [])

    def _install(self, settings: Embedder) -> None:
        new = {version: rules(settings, version, self._tracking) for version in _versions()}
        for version, lines in new.items():
            saved = _saved(version)
            self._count(version, saved)
            _replace(version, saved, settings.queue.__eq__, lines)
            self._guarded_before += self._guarded[version]
            self._guarded[version] = Counter()
            self._expected[version] = self._shape(_saved(version))
        self._settings, self.present = settings, True

    def _shape(self, saved: list[str]) -> list[str]:
        """Our rules, and any of the operator's that follow our jump and would be skipped."""
        shape, jumped = [], set()
        for line in (_COUNTERS.sub("", line) for line in saved):
            owner, ours = line.split()[1:2], _OURS.match(line)
            if ours and int(ours[2]) == self._settings.queue:
                shape.append(line)
                jumped.update(owner)
            elif not ours and line.startswith("-A") and owner[0] in jumped:
                shape.append(line)
        return shape

    def _count(self, version: int, saved: list[str]) -> None:
        names = {chain(self._settings, number): each.name for number, each in enumerate(self._settings.select)}
        for line in saved:
            if (counted := _COUNTERS.match(line)) and "CONFIRMED" in line and (name := names.get(line.split()[2])):
                self._guarded[version][name] = max(self._guarded[version][name], int(counted[1]))
        self.guarded = sum(self._guarded.values(), self._guarded_before)

    def _watch(self) -> None:
        while not self._removed.wait(_SECONDS):
            with self._lock:
                try:
                    if not self._removed.is_set():
                        self._check()
                except Error as error:
                    if not self.failures % 60:
                        log.error("cannot check or restore the firewall rules: %s", error)
                    self.failures += 1

    def _check(self) -> None:
        generation = _generation() if self._nft else None
        if not generation or generation != self._generation or self._skips >= _SKIPS:
            self._skips = 0
            for version in filter(self._expected.get, _versions()):
                self._count(version, saved := _saved(version))
                self.present &= self._shape(saved) == self._expected[version]
            self._generation = generation
        self._skips += 1
        if not self.present:
            self._install(self._settings)
            self.repairs += 1
            log.warning("the firewall rules had been removed or changed, and are restored")
        elif not self._tracking and _has_connections():
            self._tracking = True
            self._install(self._settings)
