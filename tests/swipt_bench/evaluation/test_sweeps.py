"""`--vary`: a field's values as one benchmark, its table and its figure."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest
from helpers import collect_steps, make_env
from matplotlib.figure import Figure
from scipy import stats

import baselines
from swipt_bench import benchmark, load_results, plot
from swipt_bench.cli.overrides import parse_sweeps
from swipt_env import SwiptError, load_scenario

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

OVERRIDES = {"n_frames": 8}
COMMAND = ("benchmark", "--policy", "round-robin", "--seeds", 2, "--workers", 1, "--out", "out")
COMMAND += ("--set", "n_frames=8")


def run_sweep(vary, scenario="small", policies="round-robin", seeds=2, **options):
    options = {"overrides": OVERRIDES, "workers": 1} | options
    return benchmark(scenario, policies, seeds, vary=vary, **options)


def compute_sum_rate(scenario, seed, **fields):
    env = make_env(scenario, **OVERRIDES | fields)
    steps = collect_steps(env, 8, seed, baselines.make("round-robin", env))
    return np.mean([step[4]["rates"].sum() for step in steps])


@pytest.mark.usefixtures("render_charts")
def test_command_output_matches_manual_rollouts(run_swipt):
    code, out, _ = run_swipt(*COMMAND, "--scenario", "small", "--vary", "n_tx=[8,4]")
    assert code == 0
    assert "vary-n_tx.pdf" in out
    rows = list(csv.DictReader(Path("out/vary-n_tx.csv").read_text().splitlines()))
    assert list(rows[0])[:3] == ["scenario", "policy", "n_tx"]
    assert [(row["scenario"], row["n_tx"]) for row in rows] == [("small", "4"), ("small", "8")]
    for row in rows:
        rates = [compute_sum_rate("small", seed, n_tx=int(row["n_tx"])) for seed in (0, 1)]
        assert float(row["sum_rate"]) == pytest.approx(np.mean(rates))
        half_width = stats.t.ppf(0.975, 1) * stats.sem(rates)
        assert float(row["sum_rate_interval"]) == pytest.approx(half_width)
    scores = [name for name in list(rows[0])[3:] if name != "seeds" and "_interval" not in name]
    assert {f"{name}_interval" for name in scores} <= rows[0].keys()
    pdf = Path("out/vary-n_tx.pdf").read_bytes()
    assert b"/FontFile2" in pdf  # embedded TrueType
    assert b"/Type3" not in pdf
    assert b"/Subtype /Image" not in pdf
    assert Path("out/vary-n_tx.png").read_bytes().startswith(b"\x89PNG")


def test_added_values_reuse_episodes_in_any_notation(run_swipt):
    assert run_swipt(*COMMAND, "--scenario", "room", "--vary", "max_power=[30dBm, 33 dBm]")[0] == 0
    assert run_swipt(*COMMAND, "--scenario", "room", "--vary", "max_power=[30,33,36] dBm")[0] == 0
    results = load_results("out")
    assert results.reused == 4
    assert [row["max_power"] for row in results.varied("max_power")] == [30, 33, 36]


def test_plot_uses_the_first_unit_and_the_given_axes():
    results = run_sweep({"max_power": ["36 dBm", "1 W", "2000 mW"]}, "room")
    axes = Figure().subplots()
    assert plot(results, "max_power", "sum_rate", ax=axes) is axes
    assert axes.get_xlabel() == "Maximum transmit power (dBm)"
    line = next(line for line in axes.lines if line.get_label() == "round-robin")
    np.testing.assert_allclose(line.get_xdata(), [30, 30 + 10 * math.log10(2), 36])
    rates = [
        np.mean([compute_sum_rate("room", s, max_power=p) for s in (0, 1)]) for p in (1, 2, 10**0.6)
    ]
    factor = load_scenario("room").bandwidth / 1e6 if "Mbit" in axes.get_ylabel() else 1
    np.testing.assert_allclose(line.get_ydata(), factor * np.array(rates))
    with pytest.raises(SwiptError, match="Unknown score 'sumrate'"):
        plot(results, "max_power", "sumrate", ax=axes)
    with pytest.raises(SwiptError, match="Unknown varied field"):
        plot(results, "n_tx", ax=axes)


def test_two_fields_give_two_sweeps_around_each_scenario(tmp_path):
    vary = {"n_users": np.array([6, 9]), "precoder": ["rzf", "mrt"]}
    results = run_sweep(vary, ["small", "calibrated"], seeds=1, out=tmp_path)
    assert len(results.rows) == 8
    rows = results.varied("precoder")
    assert [row["precoder"] for row in rows] == ["rzf", "mrt"] * 2
    assert rows[3]["sum_rate"] == pytest.approx(compute_sum_rate("calibrated", 0, precoder="mrt"))
    assert {path.name for path in tmp_path.glob("vary-*.pdf")} == {f"vary-{f}.pdf" for f in vary}
    assert len(plot(results, "n_users", ax=Figure().subplots()).lines) == 2


def test_varying_n_users_repeats_per_user_lists():
    fields = run_sweep({"n_users": [3, 7]}, overrides=OVERRIDES | {"n_rx": [1, 2]}).settings[
        "scenarios"
    ]
    assert [list(scenario["n_rx"]) for scenario in fields.values()] == [
        [1, 2, 1],
        [1, 2, 1, 2, 1, 2, 1],
    ]
    assert len(run_sweep({"n_users": [5, 40]}, "sensors", seeds=1).varied("n_users")) == 2
    with pytest.raises(SwiptError, match="n_users"):
        load_scenario("sensors", n_users=5)


def test_env_factory_receives_each_value():
    rows = run_sweep({"n_tx": [4, 6]}, lambda **fields: make_env("small", **fields), seeds=1).rows
    assert [r["sum_rate"] for r in rows] == pytest.approx(
        [compute_sum_rate("small", 0, n_tx=n) for n in (4, 6)]
    )


@pytest.mark.parametrize(
    ("vary", "cause"),
    [
        ("n_tx=[4,8,0]", "n_tx=0"),
        ("n_tx=[4,8,many]", "n_tx=many"),
        ("ntx=[4,8]", "ntx"),
        ("n_tx=[4,4.0]", "n_tx"),
        ("n_tx=[]", "list its values"),
        ("n_tx=4", "field=[a, b, c]"),
        ("n_tx=[4,,8]", "missing"),
        ("n_frames=[4,8]", "both set and varied"),
        ("max_power=[30 dBm, 2]", "every value a unit"),
        ("max_power=[30 dBm, 1 W]", "repeat"),
        ("max_power=[30 dBm, 3 m]", "3 m"),
        ("max_power=[1,5 W]", "decimal comma"),
    ],
)
def test_invalid_value_is_rejected_before_any_episode(run_swipt, vary, cause):
    code, _, error = run_swipt(*COMMAND, "--scenario", "room", "--vary", vary)
    assert code != 0
    assert cause in " ".join(error.split())
    assert not Path("out").exists()


def test_traces_and_lambdas_are_distinct_values():
    traces = list(np.random.default_rng(0).normal(size=(2, 9, 8, 2, 4)) + 0j)
    rows = run_sweep({"channel": traces}, seeds=1).varied("channel")
    assert [row["channel"] for row in rows] == ["trace (1)", "trace (2)"]
    expected = [compute_sum_rate("small", 0, channel=trace) for trace in traces]
    assert [row["sum_rate"] for row in rows] == pytest.approx(expected)
    rewards = [lambda outcome: 1.0, lambda outcome: 2.0]
    results = run_sweep({"reward": rewards}, lambda **fields: make_env("small", **fields), seeds=1)
    assert [row["reward"] for row in results.rows] == [1, 2]


def test_option_that_a_policy_fixes_is_not_varied():
    vary = {"policy.alpha": [0.01, 0.9]}
    rows = run_sweep(vary, policies=["sus:alpha=0.9", "sus"], seeds=1).rows
    rates = [row["sum_rate"] for row in rows]
    assert rates[0] == rates[2] == rates[3] != rates[1]
    with pytest.raises(SwiptError, match="alpha is both set and varied"):
        run_sweep(vary, policies="sus:alpha=0.9")


def test_ineffective_field_is_rejected():
    linear = load_scenario("small", decoder="linear")
    with pytest.raises(SwiptError, match="decode_c2 has no effect"):
        run_sweep({"decode_c2": [0.5, 0.75]}, linear)


def test_masked_value_is_rejected():
    with pytest.raises(SwiptError, match="masked"):
        run_sweep({"n_tx": np.ma.array([4, 6], mask=[False, True])})


def test_values_may_be_lists():
    assert parse_sweeps(["capacity_range=[[1, 2], (3, 4)]", "decoder=[linear, 'exponential']"]) == {
        "capacity_range": [[1, 2], [3, 4]],
        "decoder": ["linear", "exponential"],
    }


def test_benchmark_without_a_sweep_writes_pdf_figures_and_intervals(run_swipt):
    assert run_swipt(*COMMAND, "--scenario", "small")[0] == 0
    assert sorted(path.name for path in Path("out/figures").iterdir()) == [
        f"small-{name}.pdf" for name in ("charge", "objective", "rate-cdf", "sum-rate")
    ]
    (row,) = csv.DictReader(Path("out/summary.csv").read_text().splitlines())
    harvests = [episode["harvested"] for episode in load_results("out").rows]
    expected = stats.t.ppf(0.975, 1) * stats.sem(harvests)
    assert float(row["harvested_interval"]) == pytest.approx(expected)
