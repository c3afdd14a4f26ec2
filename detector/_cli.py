"""`ipdmark-detector`."""

import os

import click

from ipdmark import __version__
from ipdmark._command.options import CONTEXT, DURATION, TAG, tunnel_port_option
from ipdmark._command.shell import quick_imports, run, warn
from ipdmark._flows.tunnel_ports import TunnelPort
from ipdmark._text.units import format_duration


@click.command(context_settings=CONTEXT)
@click.option("--config", metavar="FILE", help="The TOML config. The options below override it.")
@click.option("--check", is_flag=True, help="Print the effective config, and exit.")
@click.option("--interface", metavar="IF", multiple=True, help="Capture live here, or on `any`. May be repeated.")
@click.option("--read", metavar="CAPTURE", multiple=True, help="Read captures or folders instead; - is standard input.")
@click.option("--key-file", metavar="FILE", multiple=True, help="The embedder's key. May be repeated.")
@click.option("--step", type=DURATION, multiple=True, help="The embedder's step. Repeat it for a ladder.")
@click.option("--challenge", type=DURATION, multiple=True, help="Read challenges with this hold. May be repeated.")
@click.option("--clock-error", type=DURATION, help="For a proof: how far this clock may be behind.  [default: 5ms]")
@click.option("--hastening", type=DURATION, help="For a proof: how far a path may hasten a packet.  [default: 2ms]")
@click.option("--expect", type=TAG, multiple=True, help="A tag that is on the air. May be repeated.")
@click.option("--expect-log", metavar="FILE", multiple=True, help="An embedder's log, for its tags. May be repeated.")
@click.option("--false-alarm", type=float, help="The bound on a wrong report, per flow.  [default: 1e-9]")
@click.option("--window", type=DURATION, help="How far the clocks, with the path's delay, may differ.  [default: 2s]")
@click.option("--filter", "expression", metavar="BPF", help="A capture filter, as for tcpdump. Live only.")
@tunnel_port_option
@click.option("--metrics", metavar="ADDRESS", help='Where to serve metrics, or "off".  [default: 127.0.0.1:19781]')
@click.option("--sensor", metavar="NAME", help="What to call this place in detections.")
@click.option("--events", metavar="FILE", help="Append events to this file, not to standard output.")
@click.argument("more", metavar="[CAPTURE]...", nargs=-1)
@click.version_option(__version__, prog_name="ipdmark-detector")
def detector(
    config: str | None,
    check: bool,
    interface: tuple[str, ...],
    read: tuple[str, ...],
    key_file: tuple[str, ...],
    step: tuple[int, ...],
    challenge: tuple[int, ...],
    clock_error: int | None,
    hastening: int | None,
    expect: tuple[int, ...],
    expect_log: tuple[str, ...],
    false_alarm: float | None,
    window: int | None,
    expression: str | None,
    tunnel_ports: tuple[TunnelPort, ...],
    metrics: str | None,
    sensor: str | None,
    events: str | None,
    more: tuple[str, ...],
) -> None:
    """Report the tags of marked flows, as one JSON event a line. Every key is tried with every step.

    Expected tags are read from fewer packets. Other tags are still searched for, but a challenge is read only if
    its tag is expected. With no key, it only serves `ipdmark investigate`.

    \b
    Examples:
      ipdmark-detector --interface eth0
      ipdmark-detector --interface eth0 --key-file key --step 12ms
      ipdmark-detector --read day.pcap* --key-file key --step 12ms --window 1min
      ipdmark-detector --config ipdmark.toml --challenge 400ms --expect-log router.jsonl
    """
    if more and not read:
        raise click.UsageError("Name capture files with --read.")
    if read and (interface or expression):
        raise click.UsageError("--interface and --filter are for live capture; filter a file with tcpdump first.")
    can_search = key_file and (step or challenge)
    if not (config or can_search or (interface and not (step or challenge))):
        raise click.UsageError("Give --key-file and --step or --challenge, or --config.")

    ladder: dict[str, object] = {"step": [format_duration(each) for each in step]} if step else {}
    first, *also = [{**ladder, "key_file": each} for each in key_file] or [ladder]
    durations = {"window": window, "clock_error": clock_error, "hastening": hastening}
    settings: dict[str, object] = {
        "interface": list(interface) or None,
        "filter": expression,
        "tunnel_ports": list(map(str, tunnel_ports)) or None,
        "false_alarm": false_alarm,
        **{name: format_duration(value) for name, value in durations.items() if value is not None},
        "challenge": list(map(format_duration, challenge)) or None,
        "expect": list(expect) or None,
        "expect_log": list(expect_log) or None,
        "also": also or None,
        "metrics": metrics,
        "sensor": sensor,
        "events": events,
    }
    flags = {"mark": first, "detector": {name: value for name, value in settings.items() if value is not None}}

    if check:
        click.echo(_checked(config, flags))
    elif read:
        with quick_imports():
            from ipdmark._capture import without_folders

            from ._offline import plain_search, read_captures

        captures = without_folders([*read, *more], warn)
        events = flags["detector"]["events"] = events or "-"  # never the config's, which is a service's log
        keys_are_readable = all(os.access(path, os.R_OK) for path in key_file)
        if config or metrics or sensor is not None or not keys_are_readable:
            from ._setup import read_setup

            search = read_setup(config, flags, captures).search
        else:  # click has checked all that is given, so the schema need not be loaded
            limits = {"false_alarm": false_alarm, "challenge": challenge, **durations}
            given = {"expect": expect, "expect_log": expect_log, "tunnel_ports": tunnel_ports, **limits}
            search = plain_search(key_file, step, given, captures, events)
        read_captures(captures, search, events)
    else:
        from ._daemon import Detector

        Detector(config, flags).run()


def _checked(path: str | None, flags: dict[str, dict[str, object]]) -> str:
    from ipdmark._config.keys import NO_KEY, check_key
    from ipdmark._config.load import as_toml

    from ._live.filter import check_filter
    from ._setup import interfaces_of, lack_of, read_config

    config = read_config(path, flags)
    check_filter(config.detector.filter, interfaces_of(config.detector))
    keys = dict.fromkeys(mark.key_file for mark in config.detector_marks())
    comments = list(map(check_key, keys)) or [f"# Note: {NO_KEY}."]
    if lack := lack_of(config):
        comments.append(f"# Note: {lack}.")
    return "\n".join([as_toml(config, "detector"), "", *comments])


def main() -> None:
    run(detector)
