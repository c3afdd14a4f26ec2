"""A closed case as a page, a summary, a line for a SIEM and verdicts at a terminal."""

import functools
import hashlib
import io
import json
import re
from datetime import datetime
from html import unescape
from html.parser import HTMLParser
from ipaddress import ip_address
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt
from rich.console import Console

from ipdmark._investigate.case import file
from ipdmark._investigate.case.record import Facts, Fault
from ipdmark._investigate.report import phrases
from ipdmark._investigate.report.ecs import ecs
from ipdmark._investigate.report.markdown import markdown
from ipdmark._investigate.report.page import page
from ipdmark._investigate.report.phrases import Source
from ipdmark._investigate.report.terminal import show
from ipdmark._text.units import MILLISECOND, SECOND
from ipdmark._text.words import printable
from tests.simulation.world import TARGET, World, office
from tests.unit.commands import run

SOURCE, INNOCENTS = "192.0.2.10", "192.0.2.16/28"
KEPT = Source("case.json", "ab" * 32)
HOSTILE = (
    "</title><script>x</script> | `a`` @all #1 [b](http://c.example) www.d.example **e** :+1: &lt; [red]\x1b[2J\n# f"
)

# The fields that we use, as in version 9.4.0 of the schema (ecs_flat, in Elastic's package @elastic/ecs).
# A tuple has all the values that it allows, or for a category and a type those of its values that go together.
ECS = {
    **dict.fromkeys(["@timestamp", "event.start", "event.end"], "date"),
    **dict.fromkeys(["event.duration", "source.port", "destination.port"], "long"),
    **dict.fromkeys(["source.ip", "destination.ip", "related.ip"], "ip"),
    **dict.fromkeys(["ecs.version", "event.action", "event.id", "event.module", "event.dataset"], "keyword"),
    **dict.fromkeys(["observer.product", "observer.version", "observer.hostname"], "keyword"),
    **dict.fromkeys(["network.community_id", "network.iana_number", "network.transport", "network.type"], "keyword"),
    "message": "match_only_text",
    "event.kind": ("alert", "asset", "enrichment", "event", "metric", "state", "pipeline_error", "signal"),
    "event.outcome": ("failure", "success", "unknown"),
    "event.category": ("network", "intrusion_detection"),
    "event.type": ("allowed", "denied", "info"),
}
ECS_ARRAYS = {"event.category", "event.type", "related.ip"}


def proven(**source):
    world = office(**source)
    world.routers[0].offset = 5 * SECOND
    return world.investigate()


def chain():
    world = World()
    branch, edge = world.router("branch"), world.router("edge")
    world.detector()
    world.send((branch, SOURCE), (edge, "192.0.2.50"), to=TARGET)
    return world.investigate()


def seen():
    world = office(to="203.0.113.77")
    router = world.routers[0]
    world.send((router, "10.0.0.1"), to=TARGET, behind=(router, SOURCE), rate=100)
    return world.investigate()


def dead():
    world = office()
    world.detectors[0].dies_at = 0
    return world.investigate()


def crowd():
    """No two of its 200 suspects have addresses in a row."""
    world = office(innocents=0)
    for number in range(199):
        world.send((world.routers[0], f"10.0.{number}.1"), rate=3)
    return world.investigate(SOURCE, "10.0.0.0/16")


def fleet():
    """Each of its routers has something else to say."""
    world = office()
    for number in range(100):
        world.router(f"branch{number}").dies_at = 0
    return world.investigate()


MAKERS = {
    "proven": proven,
    "far": lambda: proven(delay=250 * MILLISECOND, jitter=30 * MILLISECOND, rate=100),
    "sparse": lambda: office(rate=1, reconnects=True, innocents=0).investigate(seconds=400),
    "chain": chain,
    "seen": seen,
    "not_seen": lambda: office().investigate(INNOCENTS),
    "too_little": lambda: office(rate=1).investigate(INNOCENTS, seconds=12),
    "interrupted": lambda: office().investigate(interrupted_at=0.7),
    "dead": dead,
    "crowd": crowd,
    "fleet": fleet,
}


@functools.cache
def case_of(name):
    return MAKERS[name]()


def with_text(case, text):
    """In every place that has text from a user or a daemon."""
    parts = case.model_dump(mode="json")
    parts |= {"user": text, "host": text, "version": text}
    parts["question"]["reason"] = text
    for sensor in (*parts["routers"], *parts["detectors"]):
        sensor |= {"name": text, "host": text, "version": text, "interfaces": [text]}
    parts["detectors"].append({"name": text, "fault": Fault(cause=text, remedy=text)})
    return file.close(Facts.model_validate(parts))


def terminal(case, source=KEPT):
    console = Console(file=io.StringIO(), width=80, markup=False, emoji=False, highlight=False)
    show(case, source, console)
    return console.file.getvalue()


def words(html):
    return unescape(re.sub("<.*?>", "", html.partition("<body>")[2]))


def lanes(html):
    """Of the first figure, in the order of the page: where each gate is, and the height of the bar at each place."""
    figure = re.search("<figure>.*?</figure>", html)[0]
    for lane in figure.split('role="img"')[1:]:
        bins = int(re.search(r'viewBox="0 0 (\d+)', lane)[1])
        bars = re.findall(r"M(\d+) 100v-(\d+)", re.search('class="packets" d="(.*?)"', lane)[1])
        gates = [float(each) for each in re.findall(r'class="gate" x1="([\d.]+)%', lane)]
        yield gates, {100 * (int(place) + 0.5) / bins: int(height) for place, height in bars}


def following(gates, bars, within):
    """The share of the bars' height that is at most this many percent of the axis after a gate."""
    close = (height for at, height in bars.items() if any(-0.5 <= at - gate <= within for gate in gates))
    return sum(close) / sum(bars.values())


@pytest.mark.parametrize(("name", "within"), [("proven", 1.5), ("far", 3), ("sparse", 1.5), ("chain", 1.5)])
def test_the_picture_has_the_packets_just_after_the_proven_hosts_gates_and_not_after_others(name, within):
    html = page(case_of(name), KEPT)
    own, other, own_folded, other_folded = lanes(html)
    assert own[1] == other[1] and 6 <= len(own[0]) <= 50
    assert following(*own, within) > 0.85 and following(*other, within) < 0.6
    (gate,), bars = own_folded
    assert max(bars, key=bars.get) > gate and max(bars.values()) > 2 * max(other_folded[1].values(), default=0)
    shares = re.search(r"(\d+)% of packets just after a gate.*?For contrast: (\d+)%", words(html))
    assert int(shares[1]) > 90 and int(shares[2]) < 50


def test_the_picture_of_a_miss_is_flat_beside_what_a_carrier_would_have_sent():
    html = page(case_of("not_seen"), KEPT)
    own, carrier, own_folded, carrier_folded = lanes(html)
    assert following(*own, 0.5) < 0.3 and following(*carrier, 0.5) == 1
    assert 3 * max(own_folded[1].values()) < max(carrier_folded[1].values())
    assert "computed, not observed" in words(html)


def test_the_page_has_both_legs_and_what_each_verdict_rests_on():
    case = case_of("proven")
    text, (host, cleared, *_) = words(page(case, KEPT)), case.outcome.suspects
    assert text.startswith(f"Investigationproven {case.outcome.reason}")
    assert f"{host.inside} at edgeCommunity ID {host.inside.community_id}" in text
    assert f"{host.evidence.leg} at borderCommunity ID {host.evidence.leg.community_id}" in text
    assert f"{cleared.clearance.packets} packets at border, enough to tell" in text
    assert f"dropped 0 of {cleared.clearance.seen} packets" in text and "a relay that re-times" in text
    assert re.search(r"edgeborder\+(4,999|5,000)\.\dms", text) and "at most 1e-09" in text
    assert KEPT.sha256 in text and "not that the recording is honest" in text
    assert "other users'" in words(page(case_of("sparse"), KEPT)) and "other users'" not in text
    assert "RemedyStart it." in words(page(case_of("dead"), Source()))


def flattened(fields, prefix=""):
    for name, value in fields.items():
        yield from flattened(value, f"{prefix}{name}.") if isinstance(value, dict) else [(prefix + name, value)]


def fits(kind, value):
    match kind:
        case "date":
            return datetime.fromisoformat(value).tzinfo
        case "ip":
            return ip_address(value)
        case "long":
            return type(value) is int
    return value in kind if isinstance(kind, tuple) else isinstance(value, str)


@pytest.mark.parametrize("name", MAKERS)
def test_every_form_is_bounded_keeps_the_secret_and_says_no_more_than_the_verdict(name):
    case = case_of(name)
    verdict = case.outcome.verdict
    html, summary, line, screen = (form(case, KEPT) for form in (page, markdown, ecs, terminal))
    assert len(html) < 100_000 and len(line) < 15_000 and len(summary) < 4000
    assert summary.count("\n") <= 22 and screen.count("\n") <= 50 and max(map(len, screen.splitlines())) <= 80
    for text in words(html), summary, line, " ".join(screen.split()):
        assert verdict in text and ("carries or waits on the packets of" in text) == (verdict == "proven")
        assert ("clears nobody" in text or "not an all-clear" in text) or verdict != "inconclusive"
        assert "accuses nobody" in text or verdict != "seen"
    assert case.secret[:16] not in html + summary + line + screen

    fields = dict(flattened(json.loads(line)))
    for field, value in fields.items():
        if not field.startswith("ipdmark."):
            assert isinstance(value, list) == (field in ECS_ARRAYS), field
            assert all(fits(ECS[field], each) for each in (value if field in ECS_ARRAYS else [value])), field
    assert line.count("\n") == 1 and fields["ipdmark.verdict"] == verdict
    assert (fields["event.kind"] == "alert") == ("source.ip" in fields) == (verdict == "proven")
    assert (fields["event.outcome"] == "success") == (verdict in ("proven", "not_seen"))
    suspects = case.outcome.suspects
    assert all((each.address in fields["related.ip"]) == (each.verdict == "proven") for each in suspects)
    assert sum(json.loads(line)["ipdmark"]["counts"].values()) == len(suspects)


def test_a_list_that_is_cut_says_so():
    assert all(
        "and 191 more behind edge" in " ".join(form(case_of("crowd"), KEPT).split()) for form in (terminal, markdown)
    )
    assert "Not shown: 96 inconclusive." in terminal(case_of("fleet"))
    assert "not_seen      192.0.2.20-22 behind edge" in terminal(case_of("fleet"))
    text = words(page(case_of("fleet"), KEPT))
    assert "Not shown: 80 inconclusive." in text and "Only the first 60 of 102 rows" in text


def test_a_range_has_only_addresses_in_a_row():
    hosts = [f"10.0.0.{each}" for each in (255, 9, 10, 11, 13, 14, 254)] + ["10.0.1.0", "::1", "10.1.0.0/16"]
    spelled = "10.0.0.9-11, 10.0.0.13, 10.0.0.14, 10.0.0.254, 10.0.0.255, 10.0.1.0, ::1, 10.1.0.0/16"
    assert phrases.addresses(hosts, 8) == spelled and phrases.addresses(hosts, 1) == "10.0.0.9-11 and 7 more"


def tags(html):
    found, parser = [], HTMLParser()
    parser.handle_starttag = lambda name, attributes: found.append((name, attributes))
    parser.feed(html)
    return found


def prose_and_markup(summary):
    """Markup other than code."""
    blocks = MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(summary)
    tokens = [each for block in blocks for each in (block, *(block.children or ()))]
    prose = " ".join(each.content for each in tokens if each.type == "text")
    return prose, [each.type for each in tokens if each.type not in ("text", "code_inline")]


@pytest.mark.parametrize("name", ["proven", "seen", "dead"])
def test_text_stays_text(name):
    tame, hostile = with_text(case_of(name), "tame"), with_text(case_of(name), HOSTILE)
    source = Source(HOSTILE + "\udcff", KEPT.sha256)
    assert tags(page(hostile, source)) == tags(page(tame, KEPT))
    assert printable(HOSTILE) in words(page(hostile, source))
    prose, markup = prose_and_markup(markdown(hostile, source))
    assert markup == prose_and_markup(markdown(tame, KEPT))[1] and not re.search(r"[@#|<&+]|example", prose)
    for form in page, markdown, ecs, terminal:
        assert form(hostile, source).replace("\n", "").isprintable()
    assert "[red]" in terminal(hostile, source)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.text("`*_\\[]()<>!@#|~&:.- \na1", min_size=1, max_size=12))
def test_no_text_changes_the_summarys_markup(text):
    prose, markup = prose_and_markup(markdown(with_text(case_of("dead"), text), Source(text)))
    assert markup == prose_and_markup(markdown(with_text(case_of("dead"), "tame"), KEPT))[1]
    assert not set(prose) & set("`*_\\[<@#|~&")


@pytest.fixture
def saved(in_tmp_path):
    file.write(case_of("proven"), "case.json")
    return Path("case.json")


def test_verify_writes_each_form_from_the_outcome_that_it_has_found(saved):
    saved.write_text(saved.read_text().replace("carries or waits on", "was made up to blame"))
    done = run("ipdmark", "verify", saved, "--html", "page", "--markdown", "summary", "--ecs", "-")
    assert json.loads(done.stdout)["source"]["ip"] == SOURCE and "bear this out" in done.stderr
    for text in done.stdout, Path("page").read_text(), Path("summary").read_text():
        assert hashlib.sha256(saved.read_bytes()).hexdigest() in text and "made up to blame" not in text


def test_a_case_that_does_not_hold_gets_no_report(saved):
    saved.write_text(saved.read_text().replace('"not_seen"', '"proven"'))
    assert not run("ipdmark", "verify", saved, "--html", "page", "--ecs", "-", status=1).stdout
    assert not Path("page").exists()


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--html - --ecs -", "--html and --ecs cannot share standard output"),
        ("--markdown - --json", "--markdown and --json cannot share standard output"),
        ("--html same --ecs ./same", "overwrite the file of --html"),
        ("--ecs case.json", "overwrite the case"),
        ("--markdown nowhere/summary", "no such folder"),
    ],
)
def test_outputs_are_checked_before_any_work(saved, options, complaint):
    before = saved.read_bytes()
    for command in ["verify", saved], [*asking(), "--case", saved]:
        assert complaint in run("ipdmark", *command, *options.split(), status=2).stderr
    assert saved.read_bytes() == before and list(Path().iterdir()) == [saved]


def asking():
    """Of daemons that are not there, which makes a short case."""
    places = "--router", Path("router.sock").absolute(), "--detector", Path("detector.sock").absolute()
    return "investigate", "--suspect", SOURCE, "--target", TARGET, *places


def test_an_output_that_fails_takes_no_other_with_it(in_tmp_path):
    done = run("ipdmark", *asking(), "--case", "case.json", "--html", "/dev/full", "--ecs", "line", "--json", status=1)
    assert "cannot write /dev/full: No space left on device" in done.stderr
    assert json.loads(done.stdout)["verdict"] == file.read("case.json").outcome.verdict == "inconclusive"
    assert json.loads(Path("line").read_text())["ipdmark"]["causes"] == ["no_router"]

    done = run("ipdmark", *asking(), "--case", "/dev/full", "--html", "/dev/full", "--markdown", "-", status=1)
    assert "the case is not kept" in done.stderr and done.stderr.count("No space left") == 2
    assert "not an all-clear" in done.stdout and "The case file was not kept" in done.stdout
