"""The README's walk-through, as printed, and what the detector tells a person at a terminal."""

import json
import re
from pathlib import Path

import pytest

from tests.unit.captures import ARP, MS, T0, pcap, tshark, udp
from tests.unit.commands import at_a_terminal, run

README = (Path(__file__).parents[2] / "README.md").read_text()


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    commands, printed = re.search(r"```sh\n(ipdmark sample.*?)```.*?```\n(.*?)```", README, re.DOTALL).groups()
    folder = tmp_path_factory.mktemp("walk")
    return folder, printed, *at_a_terminal(folder, commands)


def test_the_readme_works_as_printed(walk):
    _, printed, output, shown = walk

    def lines(text):  # how many packets a tag takes depends on the key
        return sorted(re.sub(r"after \d+", "", text).strip().splitlines())

    assert lines(shown.rpartition("\n\n")[2]) == lines(printed)
    step = re.search(r"--step (\w+)", README)[1]
    assert f'step = "{step}"' in output
    assert [json.loads(line)["event_type"] for line in output.splitlines()[-4:]] == ["detection"] * 3 + ["summary"]


def test_the_readme_shows_a_real_case():
    shown = re.search(r"\$ ipdmark investigate.*?\n(.*?)\.\.\.\n", README, re.DOTALL)[1]
    assert run("ipdmark", "verify", Path(__file__).parents[1] / "v2" / "case.json").stdout.startswith(shown)


def test_the_sample_is_sound_and_overwrites_nothing_else(walk):
    folder = walk[0]
    rows = tshark(folder / "flows.pcap", "_ws.malformed", "tcp.analysis.flags")
    assert len(rows) == 3000 and not any(row["_ws.malformed"] or row["tcp.analysis.flags"] for row in rows)
    run("ipdmark", "sample", folder / "flows.pcap")
    assert "choose another name" in run("ipdmark", "sample", folder / "marked.pcap", status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "why"),
    [
        ("flows.pcap --key-file key --step 12ms", "No flow kept to the grid of a step of 12ms"),
        ("marked.pcap --key-file other --step 11ms", "check the key"),
        ("marked.pcap --key-file key --step 16ms", "its gaps suggest a step of 11ms"),
        ("short --key-file key --step 12ms", "The longest flow has 20 packets"),
        ("arp --key-file key --step 12ms", "Left out: 1 not_ip.\nFound no mark.\nNo IP packet"),
    ],
)
def test_a_terminal_is_told_why_nothing_was_found(walk, arguments, why):
    folder = walk[0]
    (folder / "short").write_bytes(pcap((T0 + 20 * MS * n, udp(number=n)) for n in range(20)))
    (folder / "arp").write_bytes(pcap([(T0, ARP)]))
    output, shown = at_a_terminal(folder, f"[ -e other ] || ipdmark keygen other; ipdmark-detector --read {arguments}")
    assert "Found no mark." in shown and why in shown
    assert json.loads(output.splitlines()[-1])["event_type"] == "summary"
