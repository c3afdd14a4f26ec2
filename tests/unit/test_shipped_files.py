"""The files in configs/ and systemd/, checked by the programs that read them, and every command's help."""

import json
import re
import shutil
import subprocess
import sys
from itertools import product
from pathlib import Path

import pytest

from ipdmark._cli import ipdmark

ROOT = Path(__file__).parents[2]
CONFIGS = ROOT / "configs"
BIN = Path(sys.executable).parent
COMMANDS = ["ipdmark", "ipdmark-embedder", "ipdmark-detector", *(f"ipdmark {name}" for name in ipdmark.commands)]
HEAVY = {"matplotlib", "netfilterqueue", "numpy", "prometheus_client", "pydantic", "pyroute2", "rich", "scapy"}


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_and_imports_nothing_heavy(command):
    program, *words = command.split()
    done = run(sys.executable, "-X", "importtime", BIN / program, *words, "--help")
    assert re.search(rf"Examples?:\n +(sudo )?{command}\b", done.stdout)
    imported = set(re.findall(r"\| +(\w+)", done.stderr))
    assert "click" in imported
    assert not imported & HEAVY


@pytest.mark.parametrize("daemon", ["embedder", "detector"])
def test_the_example_config_is_valid(daemon, key_file, tmp_path):
    config = tmp_path / "ipdmark.toml"
    shipped = (CONFIGS / "ipdmark.toml").read_text().replace("/etc/ipdmark/key", str(key_file))
    marking = shipped
    for start in (r"# \[mark\]\n.*?\n.*?\n", r"# \[\[embedder.select.*?\n\n"):
        table = re.search(start, shipped, re.DOTALL)[0]
        marking = marking.replace(table, re.sub(r"(?m)^# ", "", table))
    for text in (shipped, marking):
        config.write_text(text)
        printed = run(BIN / f"ipdmark-{daemon}", "--config", config, "--check").stdout
        assert ("holds key" in printed) == (text == marking) and "\ntag =" not in printed
        assert ("[[embedder.select]]" in printed) == (daemon == "embedder" and text != shipped)


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed (Debian: prometheus)")
def test_promtool_accepts_the_scrape_config_and_the_alerts_pass_their_cases():
    run("promtool", "check", "config", "--lint-fatal", CONFIGS / "prometheus.yml")
    run("promtool", "test", "rules", CONFIGS / "ipdmark-alerts-test.yml")


def test_every_alert_has_a_case_and_a_row_in_the_manual():
    def named_in(path):
        return set(re.findall(r"\bIpdmark[A-Z]\w+", path.read_text()))

    alerts = named_in(CONFIGS / "ipdmark-alerts.yml")
    assert alerts
    assert alerts == named_in(CONFIGS / "ipdmark-alerts-test.yml") == named_in(ROOT / "docs/troubleshooting.md")


def test_the_dashboard_can_be_provisioned():
    text = (CONFIGS / "grafana-dashboard.json").read_text()
    dashboard = json.loads(text)
    assert dashboard["uid"]
    assert not {"id", "__inputs"} & dashboard.keys()  # provisioning fills in neither
    variables = {variable["name"] for variable in dashboard["templating"]["list"]}
    assert set(re.findall(r"\$\{?([a-zA-Z]\w*)", text)) == variables

    panels = dashboard["panels"]
    assert len({panel["id"] for panel in panels}) == len(panels)
    places = [panel["gridPos"] for panel in panels]
    cells = [(at["x"] + x, at["y"] + y) for at in places for x, y in product(range(at["w"]), range(at["h"]))]
    assert len(set(cells)) == len(cells)
    assert max(x for x, _ in cells) < 24
