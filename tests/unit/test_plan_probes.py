"""What must not mislead a plan: a few slow probes, lost ones at the ends, the wrong hop, and short flows."""

import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from bench.channels import lognormal_flow
from ipdmark import Error, plan
from ipdmark._cli import ipdmark
from ipdmark._plan.inputs import read_delays
from ipdmark._plan.jitter import MeasuredPath
from tests.unit.captures import MS, T0
from tests.unit.test_plan_inputs import POWERSHELL_7, WITH_LOSS, lines

pytestmark = pytest.mark.usefixtures("in_tmp_path")

SECOND = 1000 * MS
REPLY = "64 bytes from 192.0.2.1: icmp_seq={n} ttl=9 time={t}.0 ms"
WINDOWS = "Reply from 192.0.2.1: bytes=32 time={t}ms TTL=57"
FPING = "h : [{n}], 64 bytes, {t}.0 ms (22.0 avg, 0% loss)"


def delays_of(content):
    Path("delays").write_text(content)
    return read_delays("delays", pytest.fail)


def steady(count):
    return np.random.default_rng(0).normal(20 * MS, MS, count).astype(np.int64)


@pytest.mark.parametrize(("count", "slow"), [(10, 1), (10, 2), (30, 3), (300, 1), (300, 5), (1000, 8), (50_000, 10)])
def test_a_few_very_slow_probes_do_not_set_the_step(count, slow):
    delays, places = steady(count), np.arange(slow) * (count // slow) + 2
    clean = MeasuredPath(delays, None)
    delays[places] += SECOND // np.arange(1, slow + 1)
    path = MeasuredPath(delays, T0 + SECOND * np.arange(count))
    assert list(path.slow) == places.tolist() and not clean.slow
    assert path.floor(0.01) < 1.2 * clean.floor(0.01)


def test_a_tail_that_is_common_does_set_it():
    delays = steady(1000)
    delays[::20] += 100 * MS
    path = MeasuredPath(delays, None)
    assert not path.slow and path.floor(0.01) > 80 * MS


def test_a_slow_probe_is_named_and_the_plan_works():
    delays = steady(300)
    delays[77] += SECOND
    made = plan({"call": lognormal_flow(np.random.default_rng(0), 300)}, delays=delays, rule="burst")
    assert made.works and made.policy.steps[0] <= 18 * MS
    assert any("reply 78 by 1" in note for note in made.notes)


def numbered(form, first=15):
    return "".join(form.format(n=n) + "\n" for n in range(first, first + 5))


ENDS = {
    "ping -O": lines(REPLY, after=numbered("no answer yet for icmp_seq={n}")),
    "at the start": lines(REPLY, first=6, before=numbered("no answer yet for icmp_seq={n}", 1)),
    "a router's errors": lines(REPLY, after=2 * numbered("From 192.0.2.9 icmp_seq={n} Destination Host Unreachable")),
    "bsd": lines(REPLY, after=numbered("Request timeout for icmp_seq {n}")),
    "windows": lines(WINDOWS, "Request timed out.", after=numbered("General failure.") + "Control-C\n^C\n"),
    "windows in german": lines(WINDOWS, "Zeitüberschreitung.", after=numbered("Allgemeiner Fehler.") + "STRG-C\n"),
    "fping": WITH_LOSS["fping -c"] + numbered("h : [{n}], timed out (22.0 avg, 9% loss)"),
    "old fping -c": lines(FPING, after="\nh : xmt/rcv/%loss = 20/12/40%, min/avg/max = 20/22/26\n"),
    "old fping -C": lines(FPING, after="\nh : " + lines("{t}.0", "-").replace("\n", " ") + "- " * 5),
    "fping -C -q": WITH_LOSS["fping -C"] + "- " * 5,
    "mtr": WITH_LOSS["mtr"] + numbered("x 2 {n}"),
    "old mtr": "h 0 192.0.2.1\nh 1 192.0.2.2\n" + lines("p 0 300\np 1 {t}000", "p 0 300") + numbered("p 0 300"),
    "powershell": WITH_LOSS["powershell 7"] + numbered('"{n}","r",,"0","TimedOut"'),
    "csv": WITH_LOSS[" for lost"] + numbered("{n},"),
}


@pytest.mark.parametrize("content", ENDS.values(), ids=ENDS)
def test_probes_with_no_answer_at_an_end_are_lost(content):
    found = delays_of(content)
    assert (len(found.delays), found.lost) == (12, 3 + 5)


def test_a_probe_that_is_answered_late_is_not_lost():
    waits = "no answer yet for icmp_seq={n}\n"
    assert delays_of("".join((waits + REPLY + "\n").format(n=n, t=1500) for n in range(1, 20))).lost == 0


@pytest.mark.parametrize("rule", ['"----","------","-------","-------","------"', "-" * 40, "---,---,---,---,---"])
def test_a_row_of_dashes_is_no_probe(rule):
    found = delays_of(WITH_LOSS["powershell 7"].replace(POWERSHELL_7, f"{POWERSHELL_7}{rule}\n") + rule)
    assert (len(found.delays), found.lost) == (12, 3)


def test_single_dashes_are_no_probe_under_the_header_but_a_lost_one_further_down():
    found = delays_of(lines("{t},1", "-,-", before="rtt_ms,jitter_ms\n-,-\n"))
    assert (len(found.delays), found.lost) == (12, 3)


def test_mtr_names_its_hop_and_is_refused_if_that_is_not_the_destination():
    Path("flow.csv").write_text("time_ms\n" + "\n".join(str(37 * n) for n in range(70)))
    Path("mtr").write_text(WITH_LOSS["mtr"])
    arguments = ["plan", "flow.csv", "--delays", "mtr", "--step", "48ms", "--rule", "burst", "--json"]
    printed = CliRunner().invoke(ipdmark, arguments, catch_exceptions=False).stdout
    assert "hop 3 (198.51.100.7)" in json.loads(printed)["notes"][0]
    with pytest.raises(Error, match=r"never answered: .* beyond hop 1 \(192.0.2.1\)"):
        delays_of("h 0 192.0.2.1\n" + "x 0 1\np 0 400 1\nx 1 2\nx 2 3\n" * 20)


@pytest.mark.parametrize(
    ("starts", "helps"), [(range(0, 600, 30), False), ([0] * 20, False), ([0], True)], ids=["check-ins", "csv", "one"]
)
def test_short_flows_are_pointed_to_a_challenge(starts, helps):
    flows = {n: T0 + start * SECOND + 20 * MS * np.arange(11) for n, start in enumerate(starts)}
    with pytest.raises(Error, match=r"has 10 gaps.*A challenge needs") as refusal:
        plan(flows, jitter=MS)
    assert ("longer" in str(refusal.value)) == helps


def test_slow_flows_are_pointed_to_a_challenge():
    made = plan({"beacon": lognormal_flow(np.random.default_rng(0), 300, 2 * SECOND)}, jitter=MS, rule="burst")
    assert made.works and "These flows are slow" in made.notes[-1] and "A challenge" in made.notes[-1]
