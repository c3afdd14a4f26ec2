"""No command writes into one of its inputs or into a key, and none lets what was typed steer a terminal."""

import subprocess
from pathlib import Path

import pytest

from ipdmark import Key
from lab.daemons import BIN
from tests.unit.captures import T0, pcap, udp
from tests.unit.commands import run
from tests.unit.logs import start

READ = "ipdmark-detector --read in.pcap --key-file key --step 12ms"


@pytest.mark.parametrize(
    ("line", "what"),
    [
        (f"{READ} --events key", "the key"),
        (f"{READ} --events link.png", "the capture"),
        (f"{READ} --events old-key", "a key"),
        (f"{READ} --expect-log log --events ./log", "an embedder's log"),
        (f"{READ} >> in.pcap", "the capture"),
        ("ipdmark-detector --read - --key-file key --step 12ms --events in.pcap < in.pcap", "the capture"),
        ("ipdmark-detector --config events.toml --interface lo --check", "the key"),
        ("ipdmark-detector --config state.toml --interface lo --events state.toml --check", "the config"),
        ("ipdmark-embedder --config events.toml --check", "the key"),
        ("ipdmark-embedder --config state.toml --check", "the config"),
        ("ipdmark-embedder --config both.toml --check", "the event log"),
        ("ipdmark trace log --html log", "a log"),
        ("ipdmark trace log --json >> log", "a log"),
        ("ipdmark trace log --html old-key", "a key"),
        ("ipdmark trace log --capture in.pcap --keys . --html link.png", "the capture"),
        ("ipdmark mark in.pcap old-key --key-file key --step 12ms", "a key"),
        ("ipdmark plan in.pcap --jitter 1ms --plot link.png", "an input"),
        ("ipdmark reproduce . --traces results.md", "a trace"),
    ],
)
def test_an_output_that_is_an_input_or_a_key_is_refused(in_tmp_path, key_file, line, what):
    Key.generate().save("old-key")
    Path("in.pcap").write_bytes(pcap([(T0, udp())]))
    Path("link.png").hardlink_to("in.pcap")
    Path("log").write_text(start(0))
    Path("results.md").write_text("1\n2\n")
    mark = '[mark]\nkey_file = "key"\nstep = "12ms"\n'
    Path("events.toml").write_text(mark + '[embedder]\nevents = "key"\n[detector]\nevents = "key"')
    Path("state.toml").write_text(mark + '[embedder]\nstate_file = "state.toml"')
    Path("both.toml").write_text(mark + '[embedder]\nstate_file = "new"\nevents = "./new"')
    before = {path: path.read_bytes() for path in Path().iterdir()}
    done = subprocess.run(f"{BIN}/{line}", shell=True, capture_output=True, text=True)
    assert done.returncode == 2 and f"damage or overwrite {what};" in done.stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    "line",
    [
        "ipdmark {}",
        "ipdmark --{}",
        "ipdmark keygen a {}",
        "ipdmark select add --{}=1",
        "ipdmark-embedder -{}",
        "ipdmark-detector --{}",
    ],
)
def test_escape_codes_in_a_mistake_are_spelled_out(line):
    command, *words = line.format("\x1b]0;x\x07\x9b2J").split()
    said = run(command, *words, status=2).stderr
    assert "\\x1b" in said and said.replace("\n", "").isprintable()


def test_a_command_with_no_arguments_shows_its_help():
    assert "\nCommands:\n" in run("ipdmark", status=2).stderr
