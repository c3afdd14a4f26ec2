"""Configs as people write them."""

import tomllib
from ipaddress import ip_address
from pathlib import Path

import pytest

from ipdmark import UsageError
from ipdmark._config.load import as_toml, read_tables, validate
from ipdmark._config.selector import Selector
from ipdmark._flows.flow import Flow
from ipdmark._mark.limits import MAX_EXPECTED
from ipdmark.embedder._setup import read_config
from tests.unit.commands import run

CLEAN = """[mark]
key_file = "key"
step = "12ms"
[embedder]
budget = "100ms"
rule = "auto"
[[embedder.select]]
name = "lab"
source = "192.0.2.0/24"
protocol = "udp"
tag = "0xc0ffee42"
"""


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "c.toml").write_bytes(text.encode(encoding))
        return read_config(str(tmp_path / "c.toml"))

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_any_editors_file_means_the_same(load, encoding):
    assert load(CLEAN.replace("\n", "\r\n"), encoding) == load(CLEAN)


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        *(('"12ms"', typed) for typed in ('"12 ms"', '"12MS"', '"0.012s"', '" 12000 µs"', '"12\u00a0ms"')),
        *(('"udp"', typed) for typed in ('"UDP"', "17", '["Udp"]')),
        *(('"0xc0ffee42"', typed) for typed in ("0xc0ffee42", '"0XC0FFEE42"', "3237998146")),
        ('"12ms"', '["12ms", "0.012s"]'),
        ('"auto"', '" Auto"'),
        ('"192.0.2.0/24"', '["192.0.2.0/255.255.255.0"]'),
    ],
)
def test_any_spelling_means_the_same(load, clean, typed):
    assert load(CLEAN.replace(clean, typed)) == load(CLEAN)


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ("budget", "budgte", "unknown key embedder.budgte; did you mean budget"),
        ("budget", "step", r"it belongs in \[mark\]"),
        ("source", "sorce", "did you mean source"),
        ("[embedder]", "[embeder]", "did you mean embedder"),
        ('"12ms"', "12", "mark.step: '12' is not a duration"),
        ('"12ms"', '["12ms", 96]', "mark.step: '96' is not a duration"),
        ('"12ms"', '"12ms, 96ms"', "not a duration"),
        ('"12ms"', "[]", "from 1 to 16 steps"),
        ('"12ms"', '["12ms", "384ms"]', r"budget of at least one step \(384ms\)"),
        ('"12ms"', "12ms", "not valid TOML.*line 3"),
        ('step = "12ms"', "", "mark.step is missing"),
        ('"100ms"', '"5ms"', "at least one step"),
        ('"100ms"', '"1h"', "at most 10s"),
        ('"auto"', '"fast"', "'packet', 'burst' or 'auto'"),
        ("[[embedder.select]]", "[embedder.select]", r"write each as \[\[embedder.select\]\]"),
        (".0/24", ".7/24", "ambiguous"),
        ('"192.0.2.0/24"', '"example.org"', "not an address"),
        ('"192.0.2.0/24"', "[]", "empty list"),
        ("0xc0ffee42", "0x1c0ffee42", "not a tag"),
        ('protocol = "udp"', 'destination = "2001:db8::1"', "differ in IP version"),
        ('"udp"', '"icmp"\nsource_port = 7', "protocol that has none"),
        ('"udp"', '"udp"\nsource_port = "9-7"', "not a port"),
        ('"udp"', '"udp"\nin_interface = "lan -j DROP"', "not an interface"),
        ('source = "192.0.2.0/24"\nprotocol = "udp"', "", "names no flows"),
        ("tag", '[[embedder.select]]\nname = "lab"\nprotocol = 6\ntag', "two selectors"),
        (
            'tag = "0xc0ffee42"',
            'challenge = "2001ms"',
            "'lab' has a hold of 2.001s, and challenge_budget allows at most 2s",
        ),
        ('tag = "0xc0ffee42"', 'challenge = "59ms"', "from 60ms to 10s"),
        ('tag = "0xc0ffee42"', "challenge = true", "expected one value"),
        ('tag = "0xc0ffee42"', 'per = "host"', "per goes with challenge"),
        ('tag = "0xc0ffee42"', 'challenge = "1s"\nper = "port"', "'host' or 'flow'"),
        ('tag = "0xc0ffee42"', 'challenge = "1s"\nmark_for = "5s"', "a challenge never rests"),
        ("tag", 'challenge = "1s"\ntag', "needs a single source address"),
        ('.0/24"', '.7"\nchallenge = "1s"\nper = "flow"', "needs a single source address"),
        ('rule = "auto"', 'challenge_budget = "11s"', "challenge_budget must be at most 10s"),
        ('rule = "auto"', 'metrics = "19780:x"', "not an address to listen on"),
    ],
)
def test_a_mistake_is_named(load, clean, typed, message):
    with pytest.raises(UsageError, match=message):
        load(CLEAN.replace(clean, typed))


@pytest.mark.parametrize("daemon", ["embedder", "detector"])
def test_the_effective_config_reads_back_the_same(daemon):
    tables = read_tables(str(Path(__file__).parent.parent / "v1/ipdmark.toml"))
    tables["embedder"]["select"][0]["name"] = 'a "b"\\\n\x1b[31m\x7f 日本 🙂'
    tables["mark"]["step"] = ["96ms", "16ms"]
    config = validate(tables, "")
    printed = as_toml(config, daemon)
    assert 'step = ["16ms", "96ms"]' in printed
    assert getattr(validate(tomllib.loads(printed), ""), daemon) == getattr(config, daemon)
    assert "\x1b" not in printed


def test_check_prints_the_rules_and_a_bad_config_gives_one_line(tmp_path, key_file):
    (config := tmp_path / "c.toml").write_text(CLEAN)
    printed = run("ipdmark-embedder", "--config", config, "--check").stdout
    assert "ip saddr 192.0.2.0/24 meta l4proto 17" in printed and "max_flows = 200000" in printed
    config.write_text(CLEAN.replace("[embedder]", "[embedder]\nmanage_firewall = false"))
    printed = run("ipdmark-embedder", "--config", config, "--check").stdout
    assert "#   iptables -t security -A FORWARD -s 192.0.2.0/24 -p 17" in printed
    assert "-A TO-IPDMARK-1978-0 -j NFQUEUE --queue-num 1978 --queue-bypass" in printed
    config.write_text(CLEAN[: CLEAN.index("[[")])
    assert "nothing is marked until" in run("ipdmark-embedder", "--config", config, "--check").stdout
    config.write_text(CLEAN.replace("[embedder]", "[embedder]\nworkers = 0"))
    (line,) = run("ipdmark-embedder", "--config", config, status=2).stderr.splitlines()
    assert "embedder.workers" in line


@pytest.mark.parametrize(
    ("criteria", "named"),
    [
        ({"source": ["2001:db8::/32", "192.0.2.0/24"]}, True),
        ({"source": "::/0"}, False),
        ({"destination": "192.0.2.0/24"}, False),
        ({"destination_port": "400-443"}, True),
        ({"source_port": 443}, False),
        ({"protocol": "udp"}, False),
        ({"in_interface": "lan+", "out_interface": "wan"}, True),
        ({"in_interface": "lan"}, False),
        ({"firewall_mark": "0x10/0xf0"}, True),
        ({"firewall_mark": 0x10}, False),
        ({"protocol": "tcp", "exclude_port": 40000}, False),
        ({"protocol": "tcp", "exclude_source": "192.0.2.1"}, False),
        ({"protocol": "tcp", "exclude_destination": "198.51.100.0/24"}, False),
        ({"protocol": "tcp", "exclude_destination": "192.0.2.1"}, True),
    ],
)
def test_a_selector_names_only_what_it_says(criteria, named):
    flow = Flow(ip_address("192.0.2.1"), 40000, ip_address("198.51.100.7"), 443, 6)
    assert Selector(name="s", **criteria).names(flow, "lan0", "wan", 0x13) is named


@pytest.mark.parametrize(
    ("flags", "line"),
    [
        (["--interface", "eth0"], 'interface = "eth0"'),
        (["--interface", "eth0", "--interface", "eth1"], 'interface = ["eth0", "eth1"]'),
        (["--interface", "any", "--tunnel-port", "GTPU:9", "--filter", "vlan 5"], 'tunnel_ports = ["gtp-u=9"]'),
    ],
)
def test_the_detector_prints_its_interfaces_and_ports(key_file, flags, line):
    assert line in run("ipdmark-detector", "--check", "--key-file", key_file, "--step", "12ms", *flags).stdout


def test_a_number_of_thousands_of_digits_is_refused(load):
    with pytest.raises(UsageError, match="not valid TOML"):
        load(CLEAN.replace('"udp"', "9" * 5000))


def test_challenges_need_no_step_and_cannot_share_a_tag(load):
    text = CLEAN.replace('step = "12ms"\n', "").replace(".0/24", ".7") + 'challenge = "400 MS"\n'
    assert load(text) == load(f'{text}per = " Host"\n')
    second = text[text.index("[[embedder.select]]") :].replace("lab", "other").replace(".7", ".8")
    with pytest.raises(UsageError, match="'lab' and 'other' would share the tag 0xc0ffee42"):
        load(text + second)


def test_the_most_expected_tags_fit_a_config(tmp_path, monkeypatch):
    lines = (f'    "0x{tag:08x}",  # ticket {tag}, a host in the guest network\n' for tag in range(MAX_EXPECTED))
    (path := tmp_path / "ipdmark.toml").write_text(f"[detector]\nexpect = [\n{''.join(lines)}]\n")
    assert validate(read_tables(str(path)), "").detector.expect == tuple(range(MAX_EXPECTED))
    monkeypatch.setattr("ipdmark._config.keys._HANDED_OVER", str(tmp_path))
    with pytest.raises(UsageError, match="all that systemd takes"):
        read_tables(str(path))
