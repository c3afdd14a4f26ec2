"""The mark crosses programs that rebuild the packets, and queues. `scripts/bench field` measures these and more."""

import json
from dataclasses import replace

import pytest

from bench.field.rows import ROWS
from bench.field.trial import Marking, Trial
from ipdmark._text.units import MILLISECOND
from lab import daemons
from lab.host import wait_for
from lab.network import INSIDE
from lab.site import FAR, Site
from lab.traffic import Stream

PATIENCE = 120  # seconds. A run ends at its detection, however late.


def one_run(row, marking, least=0):
    with Site() as site:
        trial = Trial(site, replace(ROWS[row], limit=PATIENCE, blind_limit=PATIENCE, least=least), marking)
        trial.run()
        (outcome,) = trial.finish()
    for verdict in (outcome.expected, outcome.blind):
        assert verdict.success and verdict.success.traced, outcome
        # A bystander that ends before it can be told apart is reported, with that caution.
        accused = [each for each in verdict.wrong if "unconfirmed" not in each["detection"].get("cautions", ())]
        assert (accused, verdict.misnamed) == ([], 0)
    return outcome


@pytest.mark.parametrize("row", ["ssh-jump-near", "wireguard"])
def test_the_far_side_reads_the_tag_and_trace_names_the_inside_host(row):
    outcome = one_run(row, Marking())
    assert outcome.expected.success.seconds <= outcome.blind.success.seconds


def test_a_distant_relay_is_crossed_on_a_higher_rung():
    outcome = one_run("ssh-jump-20", Marking())
    assert outcome.expected.success.step > 0.016


def test_a_flow_in_the_same_full_queue_is_a_bystander_and_only_the_carrier_is_detected():
    assert one_run("queue-8", Marking(("96ms",), "burst"), least=20).expected.bystanders > 0


def test_trace_follows_both_schemes_from_one_detector_to_the_next():
    with Site() as site:
        site.lengthen_last_leg(60 * MILLISECOND)
        selectors = [{"destination_port": 5001, "challenge": "400ms"}, {"destination_port": 5002}]
        embedder = daemons.embedder(site, selectors, "24ms").on_host_named("router").start()
        sees = {"filter": "dst portrange 5001-5002", "challenge": "400ms", "expect_log": embedder.event_log}
        detectors = [
            daemons.detector(site, "24ms", host=host, sensor=name, **sees).on_host_named(name).start()
            for name, host in (("border", site.monitor), ("exit", site.far))
        ]
        for port in (5001, 5002):
            site.monitor.spawn("socat", f"TCP-LISTEN:{port}", f"TCP:{FAR}:{port},nodelay")
            site.monitor.await_listener(port)
            Stream(site, port, "tcp", count=10_000, via=port, sink=(site.far, FAR))
        wait_for(lambda: all(each.tags(5001) and each.tags(5002) for each in detectors), "four reports", PATIENCE)
        logs = [each.event_log for each in (embedder, *detectors)]
        traced = json.loads(site.monitor.run(daemons.BIN / "ipdmark", "trace", "--json", *logs).stdout)
    path = {(each["seen"]["dest_port"], each["hop"], each["seen"]["sensor"]) for each in traced}
    assert path == {(port, *hop) for port in (5001, 5002) for hop in ((1, "border"), (2, "exit"))}
    assert {origin["src_ip"] for each in traced for origin in each["origins"]} == {INSIDE[4]}
