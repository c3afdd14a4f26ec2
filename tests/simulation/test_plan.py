"""The planner's window, its choice, and whether its forecasts come true."""

import json
import sys
import tomllib

import numpy as np
import pytest
from click.testing import CliRunner
from scapy.layers.inet import IP, UDP
from scapy.utils import RawPcapWriter

from bench.forecasts import checks
from ipdmark import Error, Policy, UsageError, decode, embed, plan
from ipdmark._cli import ipdmark
from ipdmark._plan.gaps import describe
from ipdmark._plan.inputs import read_delays, read_flows
from ipdmark._plan.jitter import MeasuredPath
from ipdmark._text.units import parse_duration

MS = 1_000_000
EPOCH = 1_700_000_000 * 10**9


def flow(mean_gap, packets=3000, seed=0):
    """Lognormal gaps with a CV of 0.5 and exactly this mean, in milliseconds."""
    sigma = 0.4724  # the root of ln(1 + CV²)
    gaps = np.random.default_rng(seed).lognormal(0, sigma, packets - 1)
    return EPOCH + np.rint(np.cumsum([0, *gaps]) * mean_gap * MS / gaps.mean()).astype(np.int64)


def run(*arguments):
    return CliRunner().invoke(ipdmark, ["plan", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture
def sheet(tmp_path):
    (tmp_path / "call.csv").write_text("time_ns\n" + "\n".join(map(str, flow(20, 600))))
    return tmp_path / "call.csv"


def config_in(text):
    return tomllib.loads(text[text.index("# For the config") :])


def test_gap_statistics():
    gaps = describe(np.array([1, 3, 1, 3, 1, 3, 1, 3]) * MS)
    assert (gaps.gaps, gaps.mean_gap, gaps.median_gap) == (8, 2 * MS, 2 * MS)
    assert (gaps.cv, gaps.kurtosis, gaps.autocorrelation) == pytest.approx((0.5, 1, -7 / 8))
    assert describe(np.array([1, 3]), np.array([3, 1])).autocorrelation == -0.5
    assert describe(np.array([5, 5, 5])).kurtosis is None


def test_the_papers_window():
    result = plan({"call": flow(20)}, jitter=2 * MS)
    assert (round(result.floor / MS, 1), result.ceiling, result.window_empty) == (20.6, 80 * MS, False)
    assert (result.policy.step, result.policy.rule) == (21 * MS, "packet")
    assert result.flows[0].rho == 21 / 80
    assert result.forecast.detections == result.forecast.trials == 5


def test_the_forecast_comes_true_on_more_of_the_same_traffic(key):
    result = plan({"call": flow(20, 20_000)}, jitter=2 * MS, step=48 * MS, overflow_rate=0.01, rule="packet")
    forecast, later = result.forecast, embed(flow(20, 50_000, seed=1), key, 7, result.policy)
    assert 0.007 < forecast.overflow_rate <= 0.01
    assert later.overflows.mean() == pytest.approx(forecast.overflow_rate, rel=0.25)
    assert later.dwells.mean() == pytest.approx(forecast.mean_dwell, rel=0.03)
    assert np.quantile(later.dwells, 0.99) == pytest.approx(forecast.p99_dwell, rel=0.05)
    (found,) = decode(later.releases[:2000], key, 48 * MS, first=True)
    assert found.packets == pytest.approx(forecast.packets_to_detection, rel=0.5)
    assert forecast.time_to_detection == pytest.approx(20 * MS * forecast.packets_to_detection, rel=0.2)


def test_the_budget_serves_each_flow_not_their_pool():
    result = plan({"small": flow(8, 300), "large": flow(90, 60_000)}, jitter=2 * MS, rule="packet")
    assert all(each.overflow_rate <= 0.001 for each in result.flows)
    assert result.policy.budget > 2 * result.policy.step


def test_the_ceiling_is_the_densest_flows_or_a_quantiles():
    flows = {f"{gap}ms": flow(gap, 201) for gap in (50, 10, 30, 20, 40)} | {"tiny": flow(0.01, 5)}
    result = plan(flows, jitter=MS, rule="packet")
    assert (result.ceiling_flow, result.ceiling, result.ceiling_with_margin) == ("10ms", 40 * MS, 32 * MS)
    assert (result.pooled_ceiling, result.short_flows) == (120 * MS, 1)
    assert plan(flows, jitter=MS, rule="packet", quantile=0.25).ceiling_flow == "20ms"
    assert plan(flows, jitter=MS, rule="packet", min_gaps=1).ceiling_flow == "tiny"


def test_the_filter_changes_the_statistics_but_not_the_replay():
    pairs = {"pairs": np.repeat(flow(20, 300), 2)}
    every, kept = (plan(pairs, jitter=MS, rule="packet", keep_gaps=keep) for keep in (None, (MS, 500 * MS)))
    assert (every.ceiling, kept.ceiling) == pytest.approx((40 * MS, 80 * MS), rel=0.01)
    assert every.forecast == kept.forecast


def test_an_empty_window_gets_a_rule_without_a_ceiling():
    result = plan({"bulk": flow(1, 10_000)}, jitter=MS)
    assert result.window_empty and result.policy == Policy(11 * MS, 11 * MS, "burst")
    assert result.forecast.p99_dwell < 11 * MS and result.forecast.detections == 5
    others = {policy.rule: forecast for policy, forecast in result.alternatives.items()}
    assert others["packet"].overflow_rate > 0.3 and others["auto"].overflow_rate == 0
    assert plan({"bulk": flow(1), "call": flow(20, 400)}, jitter=MS).policy.rule == "auto"


def test_a_step_far_under_the_floor_is_not_detected():
    result = plan({"call": flow(20, 500)}, jitter=5 * MS, step=4 * MS, rule="packet")
    assert (result.forecast.detections, result.forecast.time_to_detection) == (0, None)
    assert "under the floor" in result.notes[0]


def test_the_floor_follows_the_measured_tail():
    delays = np.cumsum(np.random.default_rng(0).laplace(0, MS / 2**0.5, 200_000)).astype(np.int64)
    assert MeasuredPath(delays, None).floor(0.01) == pytest.approx(13.0 * MS, rel=0.02)
    bounded = np.arange(2000) % 2 * MS
    assert MeasuredPath(bounded, None).floor(0.01) == pytest.approx(4 * MS, rel=0.01)
    assert MeasuredPath(bounded[:51], None).floor(0.01) == pytest.approx(10.3 * MS, rel=0.01)


def test_sparse_probes_still_disturb_every_gap():
    path = MeasuredPath(np.arange(100) % 2 * MS, np.arange(100) * 1000 * MS)
    seen = path.carry(np.arange(50) * 20 * MS, 10 * MS, np.random.default_rng(0))
    assert set(np.diff(seen).tolist()) == {19 * MS, 21 * MS}


@pytest.mark.parametrize("name", ["starlink_uplink_owd.csv", "5g_public_rtt.csv"])
def test_a_measured_path_gives_a_step_that_decodes(data, name):
    delays, times, *_ = read_delays(str(data / "jitter" / name), pytest.fail)
    result = plan({"game": flow(50)}, delays=delays, delay_times=times, rule="packet")
    assert 0.9 < result.floor / (4 * np.quantile(abs(np.diff(delays)), 0.99)) < 1.01
    assert result.error_rate <= 0.01
    assert result.forecast.detections == 5


def test_a_capture_of_many_flows_names_those_decoded(tmp_path):
    flows = {port: flow(10 + port, 200 if port <= 30 else 3, seed=port) for port in range(1, 400)}
    frames = {port: bytes(IP(src="192.0.2.1", dst="192.0.2.2") / UDP(sport=port, dport=9)) for port in flows}
    with RawPcapWriter(str(tmp_path / "in.pcap"), linktype=101, nano=True) as capture:
        capture.write_header(None)
        for time, port in sorted((int(time), port) for port, times in flows.items() for time in times):
            capture.write_packet(frames[port], *divmod(time, 10**9))
    arguments = tmp_path / "in.pcap", "--jitter", "1ms", "--rule", "auto"
    report = json.loads(run(*arguments, "--json").stdout)
    assert (len(report["flows"]), report["short_flows"]) == (30, 369)
    assert sum(each["trials"] for each in report["flows"]) == report["trials"] == 12
    assert (report["ceiling_flow"], report["ceiling_seconds"]) == ("UDP 192.0.2.1:1 > 192.0.2.2:9", 0.044)
    text = run(*arguments).stdout
    assert all(each["name"] in text for each in report["flows"] if each["trials"])


def test_the_text_ends_in_the_config_and_a_plot_is_drawn(sheet, tmp_path):
    pytest.importorskip("matplotlib")
    text = run(sheet, "--jitter", "2ms", "--plot", tmp_path / "window.svg").stdout
    config = config_in(text)
    assert config["mark"] == {"key_file": "/etc/ipdmark/key", "step": "21ms"}
    assert config["embedder"]["rule"] == "packet" and parse_duration(config["embedder"]["budget"]) > 21 * MS
    assert "[20.6ms, 80ms)" in text and "Window [20.6ms, 80ms)" in (tmp_path / "window.svg").read_text()


def test_a_given_policy_is_predicted_as_it_is(sheet):
    given = "--step", "40ms", "--budget", "30ms", "--rule", "packet"
    report = json.loads(run(sheet, "--jitter", "0s", *given, "--json").stdout)
    assert (report["step_seconds"], report["budget_seconds"], report["rule"]) == (0.04, 0.03, "packet")
    assert report["p99_dwell_seconds"] == 0.03 and report["overflow_rate"] > 0.1
    assert report["alternatives"] == []


def test_a_flows_name_cannot_steer_the_terminal(tmp_path):
    rows = "".join(f"[bold]\x1b[2J,{time}\n" for time in flow(20, 100))
    (tmp_path / "t.csv").write_text("flow,time_ns\n" + rows)
    assert r"[bold]\x1b[2J" in run(tmp_path / "t.csv", "--jitter", "1ms", "--rule", "packet").stdout


def test_a_plot_without_matplotlib_names_the_extra(sheet, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(Error, match=r"ipdmark\[plot\]"):
        run(sheet, "--jitter", "2ms", "--plot", "window.png")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delays": [1] * 20}, "either"),
        ({"jitter": None, "delays": [1, 2, 3]}, "too few"),
        ({"jitter": None, "delays": [0.5] * 20}, "integer nanoseconds"),
        ({"jitter": 2000 * MS}, "above the limit of 10s"),
        ({"error_rate": float("nan")}, "error rate"),
        ({"margin": 20}, "margin"),
        ({"min_gaps": 5000}, "the longest flow has 99 gaps"),
        ({"keep_gaps": (500 * MS, MS)}, "shortest gap to keep first"),
        ({"budget": 11_000 * MS}, "at most 10s"),
        ({"budget": MS, "rule": "auto"}, "at least one step"),
    ],
)
def test_bad_arguments_name_the_cause(options, message):
    with pytest.raises(UsageError, match=message):
        plan({"call": flow(20, 100)}, **{"jitter": MS} | options)


def test_detection_decides_the_rule(data):
    result = plan(read_flows([str(data / "formats/snaplen_tcp.pcap")], pytest.fail), jitter=MS)
    bearable = [its.detections for other, its in result.alternatives.items() if other.budget <= 200 * MS]
    assert result.works and result.forecast.detections >= max(bearable) and 0 in bearable
    assert "--budget" in result.notes[-1]


def test_when_nothing_will_work_there_is_no_config(tmp_path):
    (tmp_path / "short.csv").write_text("time_ns\n" + "\n".join(map(str, flow(200, 80))))
    text = run(tmp_path / "short.csv", "--jitter", "1ms").stdout
    assert "NOTHING HERE WILL WORK" in text and "expects the tag read it" in text and "[mark]" not in text
    done = run(tmp_path / "short.csv", "--jitter", "1ms", "--json")
    assert json.loads(done.stdout)["works"] is False and "NOTHING HERE" in done.stderr
    assert json.loads(run(tmp_path / "short.csv", "--jitter", "1ms", "--json", "--expected").stdout)["works"]


def test_loss_comes_from_the_probes_unless_it_is_given(sheet, tmp_path):
    replies = (f"64 bytes from ::1: icmp_seq={n} ttl=9 time=2{n % 2}.0 ms\n" for n in range(1, 101) if n % 5 != 2)
    (tmp_path / "ping").write_text("".join(replies))
    counted, given = (
        json.loads(run(sheet, "--delays", tmp_path / "ping", "--json", *more).stdout) for more in ((), ("--loss", "0%"))
    )
    assert (counted["loss"], given["loss"]) == (0.2, 0)
    assert "20 of 100 probes were lost" in counted["notes"][0] and "counts 20% loss" in " ".join(counted["notes"])
    assert counted["time_to_detection_seconds"] > 1.3 * given["time_to_detection_seconds"]


def test_a_relay_raises_the_floor_and_a_ladder_spans_up_to_it():
    flows = {"shell": flow(20, 5000)}
    result = plan(flows, jitter=MS, relay_rtt=20 * MS)
    assert (result.policy, result.forecast.detections) == (Policy(96 * MS, 96 * MS, "burst"), 5)
    assert not plan(flows, jitter=MS, relay_rtt=20 * MS, step=11 * MS, rule="auto").works
    ladder = plan(flows, jitter=MS, relay_rtt=80 * MS, ladder=True)
    assert (ladder.policy.steps, ladder.forecast.detections) == ((11 * MS, 66 * MS, 390 * MS), 5)


def test_with_nothing_known_the_plan_is_the_default_ladder(sheet):
    text = run(sheet).stdout
    config = config_in(text)
    assert (config["mark"]["step"], config["embedder"]["budget"]) == (["16ms", "96ms", "384ms"], "400ms")
    far = plan({"shell": flow(20, 5000)}).beyond_relays
    assert [each.detections for each in far.values()] == [5, 5, 5]
    assert plan({"shell": flow(20)}, budget=100 * MS).policy.steps == (16 * MS, 96 * MS)


def test_forecasts_are_near_the_field_trials_rows_of_one_kind_of_relay():
    rows = list(checks("socat relays|Voice, WireGuard"))
    assert len(rows) == 10
    for each in rows:
        assert each.forecast.detections == 5 and 0.6 < each.seconds / each.measured < 1.3, each
