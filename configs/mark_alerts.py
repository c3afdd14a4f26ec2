#!/usr/bin/env python3
"""Marks the inside hosts that Suricata's alerts or Zeek's notices name. A recipe, to copy and adapt.

    tail -F -n +1 /var/log/suricata/eve.json | sudo python3 mark_alerts.py --inside 192.0.2.0/24

It reads EVE, and Zeek's notice.log as JSON or with tabs. What follows `--` goes to `ipdmark select add`.

With --investigate FOLDER it runs `ipdmark investigate` instead, which then gets what follows `--`.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from pathlib import Path
from threading import Thread
from typing import Any, NamedTuple

FRESH = 300  # seconds; an older alert is history, such as a log holds when it is first read
MAX_REASON = 500  # characters that ipdmark takes
MINUTE = 60
HOUR = 60 * MINUTE
MAX_MINUTES = 24 * 60  # for which `select add` marks
SAME_TARGET = 6 * HOUR  # within which no address is investigated twice
MILLISECONDS_FROM = 1e11  # as seconds, that is the year 5138
LAST_PORT = 65535
STAMP = "%Y%m%dT%H%M%SZ"
NOTHING_PROVEN = 3  # an exit status of `investigate`

skipped: Counter[str] = Counter()  # by what they were


class Alert(NamedTuple):
    time: float
    addresses: list[str]
    reason: str


def records(lines: Iterable[str]) -> Iterator[dict[str, Any]]:
    columns: list[str] = []
    for line in lines:
        cells = line.rstrip("\r\n").split("\t")
        if cells[0] == "#fields":
            columns = cells[1:]
        if line.startswith("#") or not line.strip():
            continue
        try:
            if line.lstrip().startswith("{"):
                yield json.loads(line)
            else:
                yield {name: cell for name, cell in zip(columns, cells, strict=True) if cell != "-"}
        except (ValueError, RecursionError):
            skip("lines that are not JSON, and fit no #fields line before them")


def skip(what: str) -> None:
    """Says so the first time, and then whenever the count has doubled."""
    skipped[what] += 1
    if skipped[what].bit_count() == 1:
        print(f"warning: passed over {what}, so far: {skipped[what]}", file=sys.stderr)


def is_fresh(alert: Alert, now: float) -> bool:
    if not (fresh := abs(now - alert.time) <= FRESH):
        skip(f"alerts whose time is not within {FRESH} s of now")
    return fresh


def seconds(stamp: Any) -> float:
    """Zeek counts seconds or milliseconds from 1970, or writes the date as Suricata does."""
    with suppress(ValueError):
        return float(stamp) / (1000 if float(stamp) > MILLISECONDS_FROM else 1)
    return datetime.fromisoformat(stamp).timestamp()


def alert_of(record: dict[str, Any], severity: int) -> Alert | None:
    """Its reason has the Community ID, if there is one, for `ipdmark trace --community-id` and other joins."""
    flow = f" ({record['community_id']})" if record.get("community_id") else ""
    if record.get("event_type") == "alert":
        if record["alert"]["severity"] <= severity:
            reason = f"Suricata {record['alert']['signature_id']}{flow}: {record['alert']['signature']}"
            return Alert(seconds(record["timestamp"]), [record["src_ip"], record["dest_ip"]], reason)
        skip("alerts for --severity")
    elif "note" in record:
        addresses = [record[name] for name in ("src", "id.orig_h", "dst", "id.resp_h") if name in record]
        return Alert(seconds(record["ts"]), addresses, f"Zeek {record['note']}{flow}: {record.get('msg', '')}")
    elif "event_type" not in record:
        skip("records that are neither Suricata's events nor Zeek's notices")
    return None


def server_of(record: dict[str, Any]) -> tuple[str, int] | None:
    """The end that was connected to, and its port or 0. Without a direction, that is the one with the lower port."""
    if "note" in record:
        name, port = ("id.resp_h", "id.resp_p") if "id.resp_h" in record else ("dst", "p")
    else:
        is_lower = int(record.get("src_port", 0)) < int(record.get("dest_port", 0))
        is_reply = record["direction"] == "to_client" if "direction" in record else is_lower
        name, port = ("src_ip", "src_port") if is_reply else ("dest_ip", "dest_port")
    if name not in record:
        return None
    has_ports = str(record.get("proto", "tcp")).lower() in ("tcp", "udp", "sctp")
    if not 0 <= (number := int(record.get(port, 0)) if has_ports else 0) <= LAST_PORT:
        raise ValueError(f"{number} is not a port")
    return str(ip_address(str(record[name]))), number


def command(*words: str) -> list[bytes]:
    return [word.encode(errors="surrogateescape") for word in ("ipdmark", *words)]


def reason_option(alert: Alert) -> str:
    return "--reason=" + "".join(char if char.isprintable() else " " for char in alert.reason[:MAX_REASON])


class Marker:
    """Whoever can cause an alert can cause a mark, so marks are few, and only of the operator's own hosts."""

    def __init__(self, inside: list[IPv4Network | IPv6Network], minutes: int, per_minute: int) -> None:
        self._inside, self._minutes = inside, minutes
        self._asked: deque[float] = deque([-MINUTE] * per_minute, per_minute)  # the latest times
        self._renew_at: dict[str, float] = {}  # by host

    def host_to_mark(self, alert: Alert, now: float) -> str | None:
        """The first of the alert's addresses that is inside, unless it was marked lately or the rate is used up."""
        addresses = [ip_address(str(each)) for each in alert.addresses]
        hosts = [each for each in addresses if any(each in network for network in self._inside)]
        if not is_fresh(alert, now):
            return None
        if not hosts:
            skip("alerts that name no host --inside")
            return None
        host = str(hosts[0])
        if now < self._renew_at.get(host, 0):
            skip("alerts of hosts that are marked already")
            return None
        if now - self._asked[0] < MINUTE:
            skip("alerts for --per-minute")
            return None
        self._asked.append(now)
        self._renew_at = {each: time for each, time in self._renew_at.items() if time > now}
        self._renew_at[host] = now + self._minutes * MINUTE / 2
        return host

    def forget(self, host: str) -> None:
        del self._renew_at[host]


class Question(NamedTuple):
    name: str  # of its files: when it was asked, and of which address
    suspects: list[str]
    target: str


class Investigator:
    """Whoever can cause an alert can cause a hold, so cases are few, and one at a time.

    The folder's logs tell what was asked before, so a restart does not renew the allowance.
    """

    def __init__(self, inside: list[IPv4Network | IPv6Network], folder: Path, per_hour: int) -> None:
        self._inside, self._folder, self._per_hour = inside, folder, per_hour
        self._asked: list[tuple[float, str]] = []  # when, and of which address
        self._running = Thread()
        for path in folder.iterdir():
            if match := re.fullmatch(r"([0-9]{8}T[0-9]{6}Z)-([0-9a-f._]+)\.log", path.name):
                self._asked.append((seconds(match[1]), match[2].replace("_", ":")))

    def question_to_ask(self, alert: Alert, server: tuple[str, int] | None, now: float) -> Question | None:
        """The target is the server if that is outside, and else the first address that is."""
        addresses = [ip_address(str(each)) for each in alert.addresses]
        if any("%" in str(each) for each in addresses):
            raise ValueError("an address has a scope")
        hosts = [each for each in addresses if any(each in network for network in self._inside)]
        outside = [str(each) for each in addresses if not (each in hosts or each.is_multicast or each.is_unspecified)]
        if not is_fresh(alert, now):
            return None
        if not outside:
            skip("alerts that name no outside address")
            return None
        address, port = server if server and server[0] in outside else (outside[0], 0)
        if not self._admit(address, now):
            return None
        name = f"{datetime.fromtimestamp(now, UTC):{STAMP}}-{address.replace(':', '_')}"
        target = (f"[{address}]:{port}" if ":" in address else f"{address}:{port}") if port else address
        return Question(name, list(map(str, hosts[:1] or self._inside)), target)

    def _admit(self, address: str, now: float) -> bool:
        self._asked = [(time, each) for time, each in self._asked if now - time < SAME_TARGET]
        if any(each == address for _, each in self._asked):
            skip("alerts of addresses that were investigated lately")
            return False
        if self._running.is_alive() or sum(now - time < HOUR for time, _ in self._asked) >= self._per_hour:
            skip("alerts during a case or for --per-hour")
            return False
        self._asked.append((now, address))
        return True

    def start(self, question: Question, more: list[str]) -> None:
        """In a thread, so that alerts are still read. The program waits for it at its end."""
        self._running = Thread(target=self._run, args=(question, more))
        self._running.start()

    def _run(self, question: Question, more: list[str]) -> None:
        stem = self._folder / question.name
        asked = [*(f"--suspect={each}" for each in question.suspects), f"--target={question.target}"]
        outputs = f"--case={stem}.json", f"--markdown={stem}.md", f"--html={stem}.html"
        words = command("investigate", *asked, *outputs, *more)
        try:
            with open(f"{stem}.log", "wb") as log:
                done = subprocess.run(words, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        except OSError as error:
            print(f"warning: cannot investigate {question.target}: {error}", file=sys.stderr)
            return
        if done.returncode in (0, NOTHING_PROVEN):
            print(f"{question.target}: {'nothing is ' if done.returncode else ''}proven; see {stem}.md", flush=True)
        else:
            print(f"warning: the case of {question.target} failed; see {stem}.log", file=sys.stderr)


def positive(text: str) -> int:
    if not 0 < int(text) <= MAX_MINUTES:
        raise ValueError
    return int(text)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--inside", type=ip_network, action="append", required=True, help="a prefix; may be repeated")
    parser.add_argument("--minutes", type=positive, default=10, help="how long to mark (10)")
    parser.add_argument("--per-minute", type=positive, default=6, help="the most hosts to mark in any minute (6)")
    parser.add_argument("--severity", type=int, default=2, help="Suricata's, where 1 is the gravest: up to this (2)")
    parser.add_argument("--investigate", type=Path, metavar="FOLDER", help="investigate, and keep the cases here")
    parser.add_argument("--per-hour", type=positive, default=3, help="the most cases in any hour (3)")
    parser.add_argument("more", nargs="*", help="options for `ipdmark select add`, or for `ipdmark investigate`")
    options = parser.parse_args()
    if options.investigate and not (options.investigate.is_dir() and os.access(options.investigate, os.R_OK | os.W_OK)):
        parser.error(f"--investigate: {options.investigate} is not a folder that can be read and written")
    return options


def main() -> None:
    options = parse_options()
    marker = Marker(options.inside, options.minutes, options.per_minute)
    investigator = options.investigate and Investigator(options.inside, options.investigate, options.per_hour)
    for record in records(line.decode("utf-8-sig", "replace") for line in sys.stdin.buffer):
        try:
            if not (alert := alert_of(record, options.severity)):
                continue
            question = investigator and investigator.question_to_ask(alert, server_of(record), time.time())
            host = None if investigator else marker.host_to_mark(alert, time.time())
        except (LookupError, TypeError, ValueError, OverflowError) as error:
            print(f"warning: skipped an alert that lacks a valid field: {ascii(error)[:200]}", file=sys.stderr)
            continue
        if question:
            investigator.start(question, [reason_option(alert), *options.more])
        elif host:
            words = f"--source={host}", f"--for={options.minutes}min", reason_option(alert), *options.more
            if subprocess.run(command("select", "add", *words), stdin=subprocess.DEVNULL).returncode:
                marker.forget(host)


if __name__ == "__main__":
    main()
