"""The simulator's backgrounds, its bookkeeping and its command."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from ipdmark import Background, Policy, UsageError, simulate
from ipdmark._cli import ipdmark
from ipdmark._simulate.background import Model, Trace, weibull_cv

MS = 1_000_000


def run(*arguments):
    return CliRunner().invoke(ipdmark, ["simulate", *map(str, arguments)], catch_exceptions=False)


@pytest.mark.parametrize("family", ["lognormal", "weibull", "gamma"])
@pytest.mark.parametrize("cv", [0.2, 1.3])
def test_a_family_has_the_asked_mean_and_spread(family, cv):
    gaps = Model(Background(20 * MS, cv, family)).draw(np.random.default_rng(0), 400_000)
    assert (gaps.mean(), gaps.std()) == pytest.approx((20 * MS, cv * 20 * MS), rel=0.02)


def test_weibull_of_shape_one_is_exponential():
    assert weibull_cv(1) == pytest.approx(1)


def test_markov_states_last_as_asked():
    gaps = Model(Background(20 * MS, 0.01, burst_gap=4 * MS, stay=0.9)).draw(np.random.default_rng(0), 100_000)
    slow = gaps > 20 * MS
    assert (gaps[slow].mean(), gaps[~slow].mean()) == pytest.approx((36 * MS, 4 * MS), rel=0.01)
    assert np.mean(slow[1:] == slow[:-1]) == pytest.approx(0.9, abs=0.005)


def test_a_chain_stays_inside_one_flow_chosen_by_length():
    flows = [np.cumsum(np.arange(start, start + count)) for start, count in ((0, 201), (1000, 601), (5000, 50))]
    trace, rng = Trace(flows, 100, 100), np.random.default_rng(0)
    chains = np.array([trace.draw(rng, 100) for _ in range(2000)])
    assert (np.diff(chains) == 1).all() and chains.max() == 1600
    assert np.mean(chains[:, 0] > 1000) == pytest.approx(0.75, abs=0.03)


def test_a_budget_caps_the_dwell_but_not_the_window_test():
    result = simulate(Policy(100 * MS, 150 * MS, "packet"), Background(20 * MS), chains=5, window_test=True)
    assert result.p99_dwell == 150 * MS
    assert result.overflow_rate > 0.1
    assert result.verdict == "diverging"
    # The backlog grows by 25 − 20 ms a packet, and the measured packets are centred on number 24,000.
    assert result.windows[40_000] == pytest.approx(5 * MS * 24_000, rel=0.05)


def test_the_seed_decides_the_result():
    policy, background = Policy(24 * MS, None, "packet"), Background(20 * MS)
    first, again, other = (simulate(policy, background, chains=2, seed=seed) for seed in (1, 1, 2))
    assert first == again != other


def test_the_command_prints_an_object_or_a_sweep():
    one = json.loads(run("--step", "24ms", "--mean-gap", "20ms", "--cv", 0.5, "--chains", 5, "--json").stdout)
    assert one["mean_dwell_seconds"] == pytest.approx(0.0123, rel=0.01)
    sweep = json.loads(run("--rho", "0.5,1.2", "--chains", 5, "--window-test", "--json").stdout)
    assert [(each["step_seconds"], each["verdict"]) for each in sweep] == [
        (0.04, "bounded"),
        (0.096, "diverging"),
    ]


def test_the_command_filters_a_trace(tmp_path):
    (tmp_path / "t.csv").write_text("time_ms\n" + "".join(f"{20 * n}\n{20 * n}\n" for n in range(300)))
    arguments = "--trace", tmp_path / "t.csv", "--step", "8ms"
    assert json.loads(run(*arguments, "--json").stdout)["rho"] == pytest.approx(0.2, rel=0.01)
    assert "\n0.1 " in run(*arguments, "--keep-gaps", "1ms", "500ms").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "either --step"),
        ("--rho half", "list of numbers"),
        ("--step 8ms --trace x --cv 1", "--cv describes random gaps"),
        ("--step 8ms --stay 0.9", "needs --burst-gap"),
    ],
)
def test_options_that_conflict_are_refused(arguments, message):
    result = run(*arguments.split())
    assert result.exit_code == 2 and message in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--rho nan", "outside the limits"),
        ("--step 8ms --cv nan", "coefficient of variation"),
        ("--step 8ms --burst-gap 30ms", "at most the mean gap"),
        ("--step 8ms --packets 0", "100 to 10,000,000 packets"),
        ("--step 8ms --packets 10000000 --chains 101", "1,000,000,000 packets in all"),
    ],
)
def test_values_out_of_range_are_refused(arguments, message):
    with pytest.raises(UsageError, match=message):
        run(*arguments.split())
