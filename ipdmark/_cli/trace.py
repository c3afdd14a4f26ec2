"""`ipdmark trace`."""

import gc
import time
from collections.abc import Iterable
from contextlib import ExitStack, closing
from itertools import islice
from typing import TYPE_CHECKING

import click

from .._command.options import DURATION, OFFSET, SPAN, TAG, tunnel_port_option
from .._command.shell import warn
from .._files.outputs import opened, refuse_overwrite
from .._files.source import distinct_sources
from .._flows.tunnel_ports import TunnelPort
from .._text.times import FOREVER, parse_time
from .._text.words import printable

if TYPE_CHECKING:
    from .._trace.answer import Answer
    from .._trace.digest import Digest

_PRINTED_AT_ONCE = 256  # findings


@click.command()
@click.argument("events", nargs=-1, type=click.Path(allow_dash=True, readable=False))
@click.option("--host", metavar="ADDRESS", help="Only flows from or to this address or prefix, inside or outside.")
@click.option("--port", type=click.IntRange(0, 65535), metavar="PORT", help="Only flows from or to this port.")
@click.option("--community-id", metavar="ID", help="Only the connection that has this, as in Suricata's or Zeek's log.")
@click.option("--sensor", "sensors", metavar="NAME", multiple=True, help="Count only what this sensor or host read.")
@click.option("--tag", type=TAG, help="Only this tag, with its path.")
@click.option("--since", metavar="TIME", help='Such as "2h ago", "yesterday" or "2027-01-15 08:00". UTC by default.')
@click.option("--until", metavar="TIME", help="The same. A day with no time means its end.")
@click.option("--unseen", is_flag=True, help="List instead the marks that no detector saw.")
@click.option("--capture", "captures", metavar="FILE", multiple=True, help="Trace the flows in someone's capture.")
@click.option("--keys", metavar="FOLDER", help="With --capture: where the keys are, old ones too.")
@click.option("--clock-offset", type=OFFSET, help="How far the capture's clock is ahead, such as +2h or -7min.")
@click.option("--all-zones", is_flag=True, help="Or read every time zone in full, which may take minutes.")
@click.option("--window", type=SPAN, help="How far the offset may be wrong.  [default: 16min]")
@click.option("--clock-error", type=DURATION, help="The same, for a challenge's proof.  [default: 5ms]")
@click.option("--hastening", type=DURATION, help="For a proof: how far a path may hasten a packet.  [default: 2ms]")
@tunnel_port_option
@click.option("--clickhouse", metavar="URL", help="Ask this store instead, such as http://localhost:8123.")
@click.option("--credentials", metavar="FILE", help="USER:PASSWORD for it; or set CLICKHOUSE_USER and _PASSWORD.")
@click.option("--json", "wants_json", is_flag=True, help="Print a list with one object for each finding.")
@click.option("--coverage", is_flag=True, help="With --json: print an object that also says who was watching.")
@click.option("--html", metavar="FILE", help="Also write a report, as one self-contained page.")
def trace(
    events: tuple[str, ...],
    host: str | None,
    port: int | None,
    community_id: str | None,
    sensors: tuple[str, ...],
    tag: int | None,
    since: str | None,
    until: str | None,
    unseen: bool,
    captures: tuple[str, ...],
    keys: str | None,
    clock_offset: int | None,
    all_zones: bool,
    window: int | None,
    clock_error: int | None,
    hastening: int | None,
    tunnel_ports: tuple[TunnelPort, ...],
    clickhouse: str | None,
    credentials: str | None,
    wants_json: bool,
    coverage: bool,
    html: str | None,
) -> None:
    """Say which inside flow or host, through which router, each detected flow came from.

    EVENTS are embedder and detector logs in any order. They may be rotated, packed or cut off, and "-" is
    standard input.

    \b
    Examples:
      ipdmark trace router/events.jsonl* monitor/events.jsonl
      ipdmark trace logs/* --host 192.0.2.2 --since "2h ago" --html report.html
      ipdmark trace router/events.jsonl* --capture complaint.pcap --keys /etc/ipdmark
    """
    search_options = (keys, clock_offset, window) != (None, None, None)
    mistakes = {
        "Name event logs, or give --clickhouse.": not (events or clickhouse),
        "Ask either event logs or --clickhouse; ship the logs there to join both.": events and clickhouse,
        "--credentials is for --clickhouse.": credentials and not clickhouse,
        "--capture needs --keys.": captures and not keys,
        "--keys, --clock-offset and --window are for --capture.": search_options and not captures,
        "--clock-error and --hastening are for --capture.": (clock_error, hastening) != (None, None) and not captures,
        "--tunnel-port is for --capture.": tunnel_ports and not captures,
        "--all-zones needs --capture and no --clock-offset.": all_zones and (not captures or clock_offset is not None),
        "--window must be above zero.": window == 0,
        "--unseen asks of the logs alone; leave out --capture.": unseen and captures,
        "Standard input can be a log or the capture, but not both.": "-" in events and "-" in captures,
        "--coverage is for --json; the other forms always have it.": coverage and not wants_json,
        "--html - and --json cannot share standard output.": html == "-" and wants_json,
    }
    if mistake := next((text for text, made in mistakes.items() if made), None):
        raise click.UsageError(mistake)
    if captures:
        from .._capture import without_folders

        captures = tuple(without_folders(captures, warn))
    inputs = {"a log": events, "the capture": captures, "the credentials": [credentials]}
    for output in ["-"] if html is None else ["-", html]:
        refuse_overwrite(output, inputs)

    from .._trace.answer import investigate
    from .._trace.digest import Digest
    from .._trace.question import Question, parse_community_id, parse_host, parse_sensors
    from .._trace.records import Listing
    from .._trace.spool import Sorter, Spool
    from .._trace.table import Table

    now = time.time_ns()
    first = 0 if since is None else parse_time(since, now)
    last = FOREVER if until is None else parse_time(until, now, end_of_day=True)
    hosts = None if host is None else parse_host(host)
    connection = None if community_id is None else parse_community_id(community_id)
    question = Question(hosts, tag, first, last, unseen, port, connection, parse_sensors(sensors))
    files = distinct_sources(events, warn, hashed=html is not None)
    with ExitStack() as stack:
        store = capture = None
        if not captures:  # a large answer is millions of objects with no cycles, and looking for some takes long
            gc.disable()
            stack.callback(gc.enable)
        if clickhouse:
            from .._trace.clickhouse import Store

            store = Store(clickhouse, credentials)
        if keys:
            from .._trace.capture import Timing, opened_capture

            timing = Timing(clock_offset, window, clock_error, hastening, all_zones)
            capture = stack.enter_context(opened_capture(captures, keys, timing, tunnel_ports, warn))
        sorter, digest = Sorter(stack.enter_context(closing(Spool()))), Digest()
        shown = Listing(sorter, coverage) if wants_json else Table(sorter, all_paths=tag is not None)
        listeners = ([] if html == "-" else [shown.add]) + ([] if html is None else [digest.add])
        answer = investigate(files, question, now, listeners, warn, store, capture)
        if html is not None:
            _write_page(answer, digest, html, now)
        if wants_json and not coverage:
            _tell_coverage(answer)
        if html != "-":
            _print(shown.texts(answer))


def _write_page(answer: "Answer", digest: "Digest", path: str, now: int) -> None:
    from .._trace.page import page

    text = page(answer, digest, now).encode()
    with opened(path) as file:
        file.write(text)


def _tell_coverage(answer: "Answer") -> None:
    """On standard error, since a bare list of findings has no place for it."""
    from .._trace import phrases

    if answer.coverage.is_known:
        click.echo(printable(" ".join(phrases.watching(answer))), err=True)
    for doubt in phrases.doubts(answer):
        warn(doubt)


def _print(texts: Iterable[str]) -> None:
    texts = iter(texts)
    while some := "".join(islice(texts, _PRINTED_AT_ONCE)):
        click.echo(some, nl=False, color=True)  # there is none, and looking for some to strip takes long
