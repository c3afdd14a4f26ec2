"""The manual's reference pages say what the code does."""

import re
import tomllib
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest

from ipdmark import Key, Policy
from ipdmark._config.load import keys_of
from ipdmark._config.schema import Detector, Embedder, Mark
from ipdmark._config.selector import Selector
from ipdmark._daemon.metrics import Families
from ipdmark._daemon.service import Service
from ipdmark.detector import _daemon as detector_daemon
from ipdmark.detector import _metrics as detector_metrics
from ipdmark.embedder import _daemon as embedder_daemon
from ipdmark.embedder import _metrics as embedder_metrics
from ipdmark.embedder._engine import Counts
from ipdmark.embedder._marks import Marks
from ipdmark.embedder._selectors.roster import Roster
from ipdmark.embedder._setup import Setup
from ipdmark.embedder._tunnels import Tunnels

ROOT = Path(__file__).parent.parent.parent


def section(page, title):
    return re.split(r"\n#+ ", (ROOT / "docs" / page).read_text().partition(f"# {title}\n")[2])[0]


def first_table(text):
    """The cells of each row."""
    return [
        [cell.strip() for cell in row.split("|")[1:-1]] for row in re.search(r"(\|.*\n)+", text)[0].splitlines()[2:]
    ]


@pytest.mark.parametrize(
    ("title", "model"),
    [("`[mark]`", Mark), ("`[embedder]`", Embedder), ("`[[embedder.select]]`", Selector), ("`[detector]`", Detector)],
)
def test_every_config_key_is_listed_with_its_default(title, model):
    rows = {re.search(r"\w+", name)[0]: value for name, value, _ in first_table(section("config.md", title))}
    assert set(rows) == {key for key in keys_of(model) if "." not in key}
    shown = {key: tomllib.loads(f"v = {value.strip('`')}")["v"] for key, value in rows.items() if value[0] == "`"}
    if model is Selector:
        challenge = {key: shown.pop(key) for key in ("challenge", "per")}
        assert Selector(**shown | {"destination": "192.0.2.1"}).name == "lab"
        assert Selector(name="lab", source=shown["source"], **challenge).challenge
    elif model is not Mark:
        assert model(**shown).model_dump() == model().model_dump()
        assert {key for key, value in model().model_dump().items() if value not in (None, ())} == set(shown)


@pytest.mark.parametrize(("title", "daemon"), [("`[embedder]`", embedder_daemon), ("`[detector]`", detector_daemon)])
def test_keys_that_need_a_restart_are_marked(title, daemon):
    marked = {re.search(r"\w+", name)[0] for name, *_ in first_table(section("config.md", title)) if "†" in name}
    assert marked == {"metrics", "events", "status_socket", "workers", *daemon._FIXED}


def families_of(title):
    if title == "Both daemons":
        return Service._collect(
            SimpleNamespace(name="x", _reloaded=True, events=SimpleNamespace(dropped=0), metrics=lambda _: ())
        )
    if title == "Detector":
        return detector_metrics.collect(Families("x"), [detector_metrics.Figures()], 1)
    settings = Embedder(select=[{"name": "s", "protocol": 6}])
    marks = Marks(Setup(settings, Policy(10**6), Key(bytes(32))), Roster(settings.select), Tunnels())
    firewall = SimpleNamespace(present=True, repairs=0, failures=0)
    census, lookout = embedder_metrics.Census(), SimpleNamespace(exposed=0)
    return embedder_metrics.collect(Families("x"), Counts(1), Counter(), marks, census, 0, firewall, lookout)


@pytest.mark.parametrize("title", ["Both daemons", "Embedder", "Detector"])
def test_every_metric_is_listed_with_its_labels_and_reasons(title):
    text, actual = section("metrics-and-events.md", title), {}
    for family in families_of(title):
        name = family.name.removeprefix("ipdmark_x_") + "_total" * (family.type == "counter")
        actual[name] = "".join(set(family.samples[0].labels) - {"le"})
        for sample in family.samples if actual[name] in ("reason", "rule", "state") else ():
            assert f"`{sample.labels[actual[name]]}`" in text
    assert {name.strip("`"): labels.strip("`") for name, labels, _ in first_table(text)} == actual


def test_every_stored_event_field_is_listed():
    text = section("metrics-and-events.md", "Events")
    fields = set(re.findall(r'"(\w+)":', (ROOT / "tests/v1/events.jsonl").read_text()))
    assert not {field for field in fields if f"`{field}`" not in text and f'"{field}"' not in text}


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles], (
                path,
                anchor,
            )
