"""`trace --capture` ranks the time zones, reads few of them, and pays for all."""

import itertools
from pathlib import Path

import numpy as np
import pytest

from bench.channels import EPOCH, STEP, Channel, lognormal_flow
from ipdmark import Key, Policy, embed
from ipdmark._decode.decoder import Decoder
from ipdmark._trace import capture as tracer
from ipdmark._trace import effort
from ipdmark._trace.excerpts import clearest_excerpts
from ipdmark._trace.zones import STANDS_OUT, WINDOW, ZONES, Ranking, shares
from tests.unit.captures import MS, T0, pcap, udp
from tests.unit.commands import at_a_terminal, run, trace
from tests.unit.logs import challenge_start, start
from tests.unit.test_trace_capture import challenged_capture

pytestmark = pytest.mark.usefixtures("in_tmp_path")

TAG, HOUR, SECOND = 0x5EED1E55, 3600, 10**9
OTHER_KEY = Key(bytes(32))
COARSE = 384 * MS  # at which a zone has few offsets, so that these tests are quick


def ranking_of(*flows):
    times, numbers = np.concatenate(flows), np.repeat(np.arange(len(flows), dtype=np.uint32), list(map(len, flows)))
    order = np.argsort(times, kind="stable")
    return Ranking(clearest_excerpts([(times[order], numbers[order])], [STEP]))


@pytest.mark.parametrize(
    ("channel", "gap", "rule"),
    [
        (Channel(), 20 * MS, "auto"),
        (Channel(10.3, 0.1, 0.1, "packet"), 20 * MS, "auto"),
        (Channel(20, per="packet"), 4 * MS, "packet"),
        (Channel(20, per="packet"), 4 * MS, "burst"),
    ],
)
def test_only_the_right_zone_and_key_stand_out(key, channel, gap, rule):
    rng = np.random.default_rng(1)
    marked = channel.carry(rng, embed(lognormal_flow(rng, 1500, gap), key, TAG, Policy(STEP, rule=rule)).releases)
    periodic = EPOCH + 18 * MS * np.arange(5000)
    ranking = ranking_of(lognormal_flow(rng, 3000), periodic, marked + ZONES[5] + 420 * SECOND)
    assert ranking.fit([(key, STEP)], ZONES[5], WINDOW) > STANDS_OUT > ranking.fit([(key, STEP)], ZONES[7], WINDOW)
    assert ranking.fit([(Key(bytes(32)), STEP)], ZONES[5], WINDOW) < STANDS_OUT
    assert not ranking.may_miss_a_mark


def test_a_brief_mark_is_known_to_be_too_faint_for_the_ranking(key):
    brief = embed(lognormal_flow(np.random.default_rng(0), 100), key, TAG, Policy(STEP)).releases
    assert ranking_of(brief).may_miss_a_mark


def test_the_shares_of_all_zones_sum_to_one():
    assert sum(1 / shares(zone, len(ZONES)) for zone in ZONES) == pytest.approx(1)


@pytest.fixture
def tries(monkeypatch):
    """For each decoder, its allowance and whether it reads the lattice. No zone is read on spec but the first."""

    def noting_decoder(marks, false_alarm, *given, **more):
        noted.append((false_alarm, any(steps for _, steps in marks)))
        return Decoder(marks, false_alarm, *given, **more)

    noted = []
    monkeypatch.setattr(tracer, "Decoder", noting_decoder)
    monkeypatch.setattr(effort, "_PATIENCE", 0)
    return noted


def save_marked(key, ahead):
    times = lognormal_flow(np.random.default_rng(0), 400, 600 * MS)
    times = embed(times - times[0] + T0, key, TAG, Policy(COARSE, 400 * MS)).releases + ahead * SECOND
    Path("complaint.pcap").write_bytes(pcap((time, udp()) for time in times.tolist()))


def lasting(key):
    return start(-30 * HOUR, tag=hex(TAG), key_id=key.id, step_seconds=COARSE / SECOND)


def asked(key_file, *logs, words=()):
    return trace(*logs, options=["--json", "--capture", "complaint.pcap", "--keys", str(key_file), *words])


def test_the_zone_that_stands_out_is_read_first_at_its_own_share(key, key_file, tries):
    save_marked(key, 9 * HOUR + 37 * 60)
    (found,), warnings = asked(key_file, lasting(key))
    assert (found["status"], warnings, tries) == ("attributed", "", [(1e-9 / 112, True)])


def test_zones_that_were_only_ranked_are_told_of(key, key_file, tries):
    save_marked(Key(bytes(32)), 0)
    found, warnings = asked(key_file, lasting(key))
    assert (found, tries) == ([], [(1e-9 / 2, True)]) and "in 56 other time zones by a quick test" in warnings


@pytest.fixture
def search(key, key_file, tries, monkeypatch):
    """Traces flows of these keys and lengths, an hour ahead. No zone stands out, so the nearest come first."""

    def searched(flows, *words):
        rng, packets = np.random.default_rng(0), []
        for port, (marked_with, count) in enumerate(flows):
            times = lognormal_flow(rng, count)
            times = embed(times - times[0] + T0, marked_with, TAG, Policy(STEP)).releases + HOUR * SECOND
            packets += [(time, udp(port)) for time in times.tolist()]
        Path("complaint.pcap").write_bytes(pcap(sorted(packets)))
        log = start(-30 * HOUR, tag=hex(TAG), key_id=key.id, step_seconds=STEP / SECOND)
        found, warnings = asked(key_file, log, words=["--window", "2s", *words])
        return [(each["status"], each["seen"]["src_port"]) for each in found], warnings

    monkeypatch.setattr(Ranking, "fit", lambda *_: 0)
    return searched


def test_all_zones_are_read_when_asked_for_as_the_warning_says(key, search):
    found, warnings = search([(key, 400)])
    assert found == [] and "--all-zones" in warnings
    assert search([(key, 400)], "--all-zones")[0] == [("attributed", 0)]


def test_a_slow_machine_reads_as_many_zones(search, tries, monkeypatch):
    monkeypatch.setattr(effort, "_PATIENCE", 6 * 10**7)
    answer = search([(OTHER_KEY, 400)])
    assert 1 < len(tries) < len(ZONES)
    monkeypatch.setattr("time.process_time", itertools.count(step=100).__next__)
    assert search([(OTHER_KEY, 400)]) == answer


def test_a_mark_that_gives_no_excerpt_has_the_long_patience(key, search, monkeypatch):
    monkeypatch.setattr(tracer, "clearest_excerpts", lambda *_: [])
    assert search([(key, 400)])[0] == [("attributed", 0)]


def test_a_mark_that_clearer_flows_crowd_out_has_the_long_patience(key, search):
    assert search([(key, 400), *[(OTHER_KEY, 600)] * 6])[0] == [("attributed", 0)]


def test_a_challenge_is_read_in_every_zone_at_the_share_that_it_has_beside_the_lattice(key, key_file, tries):
    challenges = challenged_capture(key, -HOUR)
    (proven, _), _ = asked(key_file, lasting(key), challenges)
    assert proven["status"] == "attributed" and tries[-1] == (1e-9 / 112 / 2, False)


def test_a_challenge_that_the_offset_missed_is_told_of_even_beside_a_tag(key, key_file):
    save_marked(key, 420)
    (found,), warnings = asked(key_file, lasting(key), challenge_start(0, tag=1, key_id=key.id))
    assert found["status"] == "attributed" and "off by exactly a whole number of half hours" in warnings


def test_a_terminal_is_shown_progress(key, key_file, tmp_path):
    save_marked(key, 9 * HOUR)
    Path("log").write_text(lasting(key))
    table, shown = at_a_terminal(tmp_path, f"TERM=xterm ipdmark trace log --capture complaint.pcap --keys {key_file}")
    assert "ranking time zones" in shown and "192.0.2.10" in table


@pytest.mark.parametrize("words", [[], ["--capture", "in", "--keys", "keys", "--clock-offset", "0"]])
def test_all_zones_is_refused_where_it_would_do_nothing(words):
    done = run("ipdmark", "trace", "log", "--all-zones", *words, status=2)
    assert "--all-zones needs --capture and no --clock-offset" in done.stderr
